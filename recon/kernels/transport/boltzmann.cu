// The twin of boltzmann.py.
#include "common.cuh"

enum { MOST_DIRECTIONS = 19 };

// All the cells are done at once, so `hi` is their number.
extern "C" __global__ void stream_and_collide(const double* old, const int* sources, const double* velocities, const double* weights,
                                              Int directions, double even_rate, double odd_rate, double* next, Int lo, Int hi) {
    IN_RANGE(cell, lo, hi) {
        double f[MOST_DIRECTIONS], momentum[3] = {}, density = 0;
        for (int q = 0; q < directions; ++q) {
            const int source = sources[q * hi + cell];
            density += f[q] = source < 0 ? -old[~source] : old[source];
            for (int axis = 0; axis < 3; ++axis) momentum[axis] += velocities[3 * q + axis] * f[q];
        }
        for (int q = 0; q < directions; ++q) {
            const double *c = velocities + 3 * q, back = f[directions - 1 - q];
            const double even = (f[q] + back) / 2 - weights[q] * density;
            const double odd = (f[q] - back) / 2 - 3 * weights[q] * (c[0] * momentum[0] + c[1] * momentum[1] + c[2] * momentum[2]);
            next[q * hi + cell] = f[q] - even_rate * even - odd_rate * odd + 3 * weights[q] * c[0];
        }
    }
}
