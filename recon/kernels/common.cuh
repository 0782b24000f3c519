// What all the CUDA sources share.
typedef long long Int;
typedef unsigned long long Word;
typedef unsigned char Byte;

#ifndef DYNAMIC_SHARED  // The tests' build for the host has its own.
#define DYNAMIC_SHARED(name) extern __shared__ __align__(16) float name[]
#endif

// The items are shared among the threads of one block, or among those of all blocks.
#define IN_BLOCK(item, count) for (int item = threadIdx.x; item < (count); item += blockDim.x)
#define IN_GRID(item, count) IN_RANGE(item, 0, count)
#define IN_RANGE(item, lo, hi) \
    for (Int item = lo + (Int)blockIdx.x * blockDim.x + threadIdx.x; item < (hi); item += (Int)gridDim.x * blockDim.x)

template <class T> __device__ T least(T a, T b) { return a < b ? a : b; }
template <class T> __device__ T most(T a, T b) { return a > b ? a : b; }

// 63 bits of SplitMix64. They depend on the arguments alone, and not on which thread asks, or when.
__device__ Int random_bits(Int key, Int counter, Int draw) {
    Word x = (Word)key + (Word)(counter * 128 + draw) * 0x9E3779B97F4A7C15ULL;
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9ULL;
    x = (x ^ x >> 27) * 0x94D049BB133111EBULL;
    return (Int)((x ^ x >> 31) >> 1);
}

// From 0 up to 1.
__device__ float uniform(Int key, Int counter, Int draw) { return (int)(random_bits(key, counter, draw) >> 39) * 0x1p-24f; }

// A place, or a displacement. Axis 0 is z, and a plane has one layer.
struct Point {
    int z, y, x;

    __device__ int operator[](int axis) const { return axis == 0 ? z : axis == 1 ? y : x; }
    __device__ Point operator+(Point other) const { return {z + other.z, y + other.y, x + other.x}; }
    __device__ Point operator*(int factor) const { return {z * factor, y * factor, x * factor}; }
    __device__ bool operator==(Point other) const { return z == other.z && y == other.y && x == other.x; }
};

__device__ Point along(int axis, int steps) { return {axis == 0 ? steps : 0, axis == 1 ? steps : 0, axis == 2 ? steps : 0}; }

// Corner k of a block of 2×2×2, in raster order. The first four are those of a plane's block.
__device__ Point corner(int k) { return {k >> 2, k >> 1 & 1, k & 1}; }

// The shape of an array in raster order.
struct Grid {
    Point sides;
    int is_periodic;

    __device__ Int size() const { return (Int)sides.z * sides.y * sides.x; }
    __device__ Int index(Point p) const { return ((Int)p.z * sides.y + p.y) * sides.x + p.x; }

    __device__ Point at(Int index) const {
        // A division of 64 bits takes several times as long as one of 32.
        const unsigned row = index >> 32 ? index / sides.x : (unsigned)index / (unsigned)sides.x;
        return {(int)(row / sides.y), (int)(row % sides.y), (int)(index - (Int)row * sides.x)};
    }

    // Whether `p` is at least `margin` from the faces of the last `ndim` axes.
    __device__ bool holds(Point p, int margin = 0, int ndim = 3) const {
        return (ndim == 2 || (p.z >= margin && p.z < sides.z - margin)) && p.y >= margin && p.y < sides.y - margin &&
               p.x >= margin && p.x < sides.x - margin;
    }

    // The index of `p`, which may lie beyond a face. It is then -1, unless the grid is periodic.
    __device__ Int find(Point p) const { return holds(p) ? index(p) : is_periodic ? index(wrapped(p)) : -1; }

    __device__ Point wrapped(Point p) const { return {modulo(p.z, sides.z), modulo(p.y, sides.y), modulo(p.x, sides.x)}; }
    __device__ Point clamped(Point p) const { return {clamp(p.z, sides.z), clamp(p.y, sides.y), clamp(p.x, sides.x)}; }

    static __device__ int modulo(int at, int side) { return (at % side + side) % side; }
    static __device__ int clamp(int at, int side) { return least(most(at, 0), side - 1); }
};

// Where a grid lies in a larger one. A cell's random numbers belong to its place in that.
struct Window {
    Point origin;
    Grid whole;

    __device__ Int counter(const Grid& grid, Int index) const { return whole.index(grid.at(index) + origin); }
};
