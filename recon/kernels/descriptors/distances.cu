// The twins of distances.py and balls.py. A periodic image is wrapped here, and needs no padding.
#include "common.cuh"

#define FAR 1e30f
#define OPEN (1 - 1e-6)

// The least, over the voxels of one line, of their value and their squared distance from `index`.
template <class Values> __device__ float nearest(const Grid& grid, const Values& value, Int index, int axis, double step) {
    const int at = grid.at(index)[axis], side = grid.sides[axis];
    const Int stride = grid.index(along(axis, 1));
    const int reach = grid.is_periodic ? side / 2 : most(at, side - 1 - at);
    float best = value(index);
    for (int k = 1; k <= reach; ++k) {
        const float cost = k * step * (k * step);
        if (cost >= best) break;
        if (at >= k || grid.is_periodic) best = least(best, value(index + ((at >= k ? 0 : side) - k) * stride) + cost);
        if (at + k < side || grid.is_periodic) best = least(best, value(index + (k - (at + k < side ? 0 : side)) * stride) + cost);
    }
    return best;
}

// These two fill `count` voxels of `out`, from `first` on.
extern "C" __global__ void along_rows(Grid grid, const Byte* mask, float* out, double step, Int first, Int count) {
    IN_GRID(k, count) out[first + k] = nearest(grid, [=](Int at) { return mask[at] ? FAR : 0.f; }, first + k, 2, step);
}

extern "C" __global__ void across_rows(Grid grid, const float* in, float* out, Int axis, double step, Int first, Int count) {
    IN_GRID(k, count) out[first + k] = nearest(grid, [=](Int at) { return in[at]; }, first + k, axis, step);
}

struct Balls {
    Grid grid;
    const float* squared;
    const double* norms;  // This and the next are those of `_reach_table`.
    const double* reaches;
    int* out;  // The bits of floats, which are in the floats' order since none is negative.
    double dz, dy, dx;
    int kinds;
};

// Marks the voxels whose balls lie in no larger neighbour's ball.
extern "C" __global__ void find_centres(Balls balls, Byte* is_centre) {
    IN_GRID(index, balls.grid.size()) {
        const float radius2 = balls.squared[index];
        bool is_covered = radius2 == 0;
        int ball = 0;  // The last norm below this one's.
        for (int span = 1 << 30; span && !is_covered; span >>= 1)
            if (span < balls.kinds - ball && balls.norms[ball + span] < radius2 * OPEN) ball += span;
        const Point p = balls.grid.at(index);
        for (int k = 0; k < 27 && !is_covered; ++k) {
            const Point step = {k / 9 - 1, k / 3 % 3 - 1, k % 3 - 1};
            const float other = balls.grid.holds(p + step) ? balls.squared[balls.grid.index(p + step)] : 0;
            is_covered = other > radius2 && other * OPEN > balls.reaches[8 * ball + 4 * !!step.z + 2 * !!step.y + !!step.x];
        }
        is_centre[index] = !is_covered;
    }
}

// One block for each of `centres`.
extern "C" __global__ void paint(Balls balls, const Int* centres) {
    const Grid grid = balls.grid;
    const float value = balls.squared[centres[blockIdx.x]];
    const double limit = value * OPEN, radius = sqrt(limit);
    const Point reach = {least((int)(radius / balls.dz), grid.sides.z - 1), least((int)(radius / balls.dy), grid.sides.y - 1),
                         least((int)(radius / balls.dx), grid.sides.x - 1)};
    const Point centre = grid.at(centres[blockIdx.x]);
    const Grid box = {reach * 2 + Point{1, 1, 1}, 0};
    for (Int k = threadIdx.x; k < box.size(); k += blockDim.x) {
        const Point step = box.at(k) + reach * -1;
        const double z = step.z * balls.dz, y = step.y * balls.dy, x = step.x * balls.dx;
        const Int index = z * z + y * y + x * x <= limit ? grid.find(centre + step) : -1;
        if (index >= 0 && balls.out[index] < __float_as_int(value)) atomicMax(balls.out + index, __float_as_int(value));
    }
}
