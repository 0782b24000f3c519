// A sample as packed bits, and the choice of the voxels that a trial swaps: the twin of candidates.py.
enum { SECOND_VOXEL = 60, ACCEPTANCE = 120, ANYWHERE = 64, MOST_DRAWS = 8192 };
enum { FACES = 1 << 4 | 1 << 10 | 1 << 12 | 1 << 14 | 1 << 16 | 1 << 22, BEFORE_LAST_X = 0333333333, BEFORE_LAST_Y = 0077077077 };

// Two voxels and their phases. It is no swap if `second` is -1.
struct Swap {
    int first, second, first_phase, second_phase;
};

// Two phases take one bit a voxel, so that even a large sample stays in the GPU's cache.
struct Image {
    Grid grid;
    unsigned* words;
    int bits, axes;

    __device__ int phase(Int index) const {  // -1 beyond a face.
        return index < 0 ? -1 : words[index * bits >> 5] >> (index * bits & 31) & ((1 << bits) - 1);
    }
    __device__ void turn(Int index, int from, int to) const { atomicXor(words + (index * bits >> 5), (unsigned)(from ^ to) << (index * bits & 31)); }

    // Faces are numbered from x to z.
    __device__ Int neighbour(Point p, int face) const { return grid.find(p + along(2 - (face >> 1), 2 * (face & 1) - 1)); }
};

// A voxel and the phase beside it. `index` is -1 if the attempt found none.
struct Candidate {
    int index, beside;
};

// One attempt at a voxel of phase `wanted` beside one of phase `beside`. A negative `wanted` takes any.
__device__ Candidate drawn(const Image& image, Int bits, bool is_anywhere, int wanted, int beside) {
    const Int size = image.grid.size(), index = (bits >> 32) * size >> 31;
    const int face = (bits & 0xFFFF) * 2 * image.axes >> 16;
    const Int other = is_anywhere ? (bits & 0x7FFFFFFF) * size >> 31 : image.neighbour(image.grid.at(index), face);
    const int a = image.phase(index), b = image.phase(other);
    if (other < 0 || a == b) return {-1, -1};
    if (wanted < 0 || (a == wanted && b == beside)) return {(int)index, b};
    return {b == wanted && a == beside ? (int)other : -1, a};
}

// The first attempt that succeeds. A block's threads make theirs side by side, and all get the result.
__device__ Candidate find(const Image& image, Int key, Int trial, int draw, int wanted, int beside) {
    __shared__ int earliest;
    __shared__ Candidate found;
    const int attempts = MOST_DRAWS;
    const Int stream = random_bits(key, trial, draw);
    const bool is_anywhere = trial % ANYWHERE == 0;
    __syncthreads();
    if (threadIdx.x == 0) earliest = attempts, found = {-1, -1};
    __syncthreads();
    for (int attempt = threadIdx.x; attempt - (int)threadIdx.x < attempts; attempt += blockDim.x) {
        const Candidate mine = attempt >= attempts ? Candidate{-1, -1}
                                                   : drawn(image, random_bits(stream, 0, attempt), is_anywhere, wanted, beside);
        if (mine.index >= 0) atomicMin(&earliest, attempt);
        __syncthreads();
        const int winner = earliest;
        if (winner == attempt) found = mine;
        __syncthreads();
        if (winner < attempts) break;
    }
    return found;
}

// Whether the voxel is of `phase`, and its face neighbours are joined nearby through it alone.
__device__ bool is_bridge(const Image& image, Int index, int phase) {
    if (image.phase(index) != phase) return false;
    const Point p = image.grid.at(index);
    Int members = 0;  // Bit 9z + 3y + x for each of the 3×3×3 voxels around it.
    for (int k = 9 * (3 - image.axes); k < 9 * image.axes; ++k) {
        const Int other = image.grid.find(p + Point{k / 9 - 1, k / 3 % 3 - 1, k % 3 - 1});
        members |= (Int)(other != index && image.phase(other) == phase) << k;
    }
    const Int touching = members & FACES;
    Int reached = touching & -touching;
    for (Int before = 0; reached != before;) {
        before = reached;
        const Int along_x = (reached & BEFORE_LAST_X) << 1 | (reached >> 1 & BEFORE_LAST_X);
        const Int along_y = (reached & BEFORE_LAST_Y) << 3 | (reached >> 3 & BEFORE_LAST_Y);
        reached |= (along_x | along_y | reached << 9 | reached >> 9) & members;
    }
    return touching & ~reached;
}

// Whether changing one voxel could alter what changing the other does to the counts.
__device__ bool is_near(const Grid& grid, Point first, Point second, int lags, int slack) {
    int longest = 0, shortest = lags + slack + 1, sum = 0;
    for (int axis = 0; axis < 3; ++axis) {
        int gap = most(first[axis] - second[axis], second[axis] - first[axis]);
        if (grid.is_periodic) gap = least(gap, grid.sides[axis] - gap);
        longest = most(longest, gap), shortest = least(shortest, gap), sum += gap;
    }
    const int middle = sum - longest - shortest;
    return longest <= lags + slack && shortest <= slack && (middle <= slack || longest - middle <= 4 * slack);
}
