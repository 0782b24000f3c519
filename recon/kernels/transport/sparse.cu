// The twin of sparse.py. A thread has one row, so no sum depends on the order of the threads.
#include "common.cuh"

#define LINKS const Word* starts, const unsigned* columns, const float* weights

__device__ double linked(LINKS, const double* x, Int row) {
    double total = 0;
    for (Word at = starts[row]; at < starts[row + 1]; ++at) total += weights[at] * x[columns[at]];
    return total;
}

extern "C" __global__ void weighted_sums(LINKS, const double* x, double* out, Int lo, Int hi) {
    IN_RANGE(row, lo, hi) out[row] = linked(starts, columns, weights, x, row);
}

extern "C" __global__ void product(LINKS, const double* diagonal, const double* x, double* out, Int lo, Int hi) {
    IN_RANGE(row, lo, hi) out[row] = diagonal[row] * x[row] - linked(starts, columns, weights, x, row);
}

extern "C" __global__ void relax(LINKS, const double* diagonal, const double* b, const double* x, double* out, Int lo, Int hi) {
    IN_RANGE(row, lo, hi) out[row] = (b[row] + linked(starts, columns, weights, x, row)) / diagonal[row];
}

extern "C" __global__ void restrict_residual(LINKS, const double* diagonal, const double* b, const double* x,
                                             const Word* member_starts, const unsigned* members, double* out, Int lo, Int hi) {
    IN_RANGE(piece, lo, hi) {
        double total = 0;
        for (Word member = member_starts[piece]; member < member_starts[piece + 1]; ++member) {
            const Int row = members[member];
            total += b[row] - diagonal[row] * x[row] + linked(starts, columns, weights, x, row);
        }
        out[piece] = total;
    }
}

extern "C" __global__ void prolong(double* x, const unsigned* pieces, const double* coarse, double gain, Int lo, Int hi) {
    IN_RANGE(row, lo, hi) x[row] += gain * coarse[pieces[row]];
}

extern "C" __global__ void blend(double* y, double keep, const double* x, double add, Int lo, Int hi) {
    IN_RANGE(row, lo, hi) y[row] = keep * y[row] + add * x[row];
}
