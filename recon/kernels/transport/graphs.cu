// The twin of graphs.py.
#include "common.cuh"

// `index` has a rim, and `plane` and `line` are its strides.
__device__ int neighbour(const int* index, Int plane, Int line, const Point* places, Int node, int side) {
    const Point other = places[node] + Point{1, 1, 1} + along(side >> 1, 2 * (side & 1) - 1);
    return index[other.z * plane + other.y * line + other.x];
}

extern "C" __global__ void count_links(const int* index, Int plane, Int line, const Point* places, Word* out, Int lo, Int hi) {
    IN_RANGE(node, lo, hi) {
        int count = 0;
        for (int side = 0; side < 6; ++side) count += neighbour(index, plane, line, places, node, side) >= 0;
        out[node] = count;
    }
}

extern "C" __global__ void fill_links(const int* index, Int plane, Int line, const Point* places, const float* conductances,
                                      Int width, double along_z, double along_y, double along_x, const Word* starts,
                                      unsigned* columns, float* weights, double* diagonal, Int lo, Int hi) {
    IN_RANGE(node, lo, hi) {
        Word at = starts[node];
        double total = 0;
        for (int side = 0; side < 6; ++side) {
            const Int other = neighbour(index, plane, line, places, node, side);
            if (other < 0) continue;
            double weight;
            if (width == 1) {
                const double a = conductances[node], b = conductances[other];
                weight = a == b ? a : 2 * a * b / (a + b);
            } else {
                weight = conductances[3 * (side & 1 ? node : other) + (side >> 1)];
            }
            columns[at] = other;
            total += weights[at++] = weight * (side < 2 ? along_z : side < 4 ? along_y : along_x);
        }
        diagonal[node] = total;
    }
}

// One round towards the least node of each piece. `after` is `before` once that is found.
extern "C" __global__ void lower_roots(const Word* starts, const unsigned* columns, const Point* places, const Byte* kinds,
                                       const unsigned* before, unsigned* after, Int nodes) {
    IN_GRID(node, nodes) {
        const Point here = places[node];
        unsigned root = before[node];
        for (Word at = starts[node]; at < starts[node + 1]; ++at) {
            const Point other = places[columns[at]];
            if (((here.z ^ other.z) | (here.y ^ other.y) | (here.x ^ other.x)) < 2 && kinds[columns[at]] == kinds[node])
                root = least(root, before[columns[at]]);
        }
        after[node] = before[root];
    }
}

// A piece writes its links from `room[piece]` on, where there is room for those of all its members.
extern "C" __global__ void merge_links(const Word* starts, const unsigned* columns, const float* weights, const unsigned* pieces,
                                       const Word* member_starts, const unsigned* members, const Word* room, Word* counts,
                                       unsigned* ends, double* merged, double* sums, Int count) {
    IN_GRID(piece, count) {
        const Word first = room[piece];
        Word size = first;
        for (Word member = member_starts[piece]; member < member_starts[piece + 1]; ++member)
            for (Word at = starts[members[member]]; at < starts[members[member] + 1]; ++at) {
                const unsigned other = pieces[columns[at]];
                if (other == piece) continue;
                Word slot = first;
                while (slot < size && ends[slot] != other) ++slot;
                if (slot == size) ends[size] = other, merged[size++] = 0;
                merged[slot] += weights[at];
            }
        counts[piece] = size - first;
        sums[piece] = 0;
        for (Word at = first; at < size; ++at) sums[piece] += (float)merged[at];
    }
}
