// The twin of sweeps.py, which says how patterns are numbered.
typedef long long Int;
typedef unsigned long long Word;
typedef unsigned char Label;

const int FIXED = 1, STARTED_IN = 2, NOISE_BITS = 12, GAINS = 9 * 512, HOPELESS = 3 * 1024;

struct Volume {
    const Label* labels;
    int depth, height, width;

    __device__ static int wrapped(int index, int side) {
        return index < 0 ? index + side : index >= side ? index - side : index;
    }
    __device__ Label at(int z, int y, int x) const {
        return labels[((Int)wrapped(z, depth) * height + wrapped(y, height)) * width + wrapped(x, width)];
    }
    // The voxel i rows and j columns from (z, y, x), in the plane.
    __device__ Label in_plane(int plane, int z, int y, int x, int i, int j) const {
        return plane == 0 ? at(z, y + i, x + j) : plane == 1 ? at(z + i, y, x + j) : at(z + i, y + j, x);
    }
};

// Each block adds to one of the histograms, and their number divides that of the blocks.
extern "C" __global__ void count_patterns(const Label* labels, const Int* rows, const Int* spacings,
                                          Word* counts, Int depth, Int height, Int side, Int slots,
                                          Int planes, Int scales, Int row_count, Int width) {
    __shared__ unsigned block_counts[512];
    for (int k = threadIdx.x; k < 512; k += blockDim.x) block_counts[k] = 0;
    __syncthreads();

    const Volume volume = {labels, (int)depth, (int)height, (int)side};
    const int histograms = slots * planes * scales, histogram = blockIdx.x % histograms;
    const int s = spacings[histogram % scales], plane = histogram / scales % planes;
    const int phase = histogram / (scales * planes) + (slots == 1);
    const Int stride = (Int)(gridDim.x / histograms) * blockDim.x;
    for (Int at = (Int)(blockIdx.x / histograms) * blockDim.x + threadIdx.x; at < row_count * width; at += stride) {
        const int z = rows[at / width * 2], y = rows[at / width * 2 + 1], x = at % width;
        int code = 0;
        for (int bit = 0; bit < 9; ++bit)
            code |= (volume.in_plane(plane, z, y, x, (bit % 3 - 1) * s, (bit / 3 - 1) * s) == phase) << bit;
        atomicAdd(block_counts + code, 1u);
    }
    __syncthreads();
    for (int k = threadIdx.x; k < 512; k += blockDim.x)
        if (block_counts[k]) atomicAdd(counts + histogram * 512 + k, (Word)block_counts[k]);
}

__device__ Word random_bits(Word key, Word index) {
    Word x = key + index * 0x9E3779B97F4A7C15ULL;
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9ULL;
    x = (x ^ x >> 27) * 0x94D049BB133111EBULL;
    return (x ^ x >> 31) >> 1;
}

// The energy at spacing s with the voxel in `phase`, less that without. `gains` are those of plane 0.
__device__ int gain(const Volume& volume, int z, int y, int x, int phase, int s, const short* gains,
                    int planes, int scales) {
    int total = 0;
    for (int plane = 0; plane < planes; ++plane, gains += scales * GAINS) {
        int window = 0;  // Bit 5·column + row.
        for (int bit = 0; bit < 25; ++bit)
            window |= (volume.in_plane(plane, z, y, x, (bit % 5 - 2) * s, (bit / 5 - 2) * s) == phase) << bit;
        for (int corner = 0; corner < 9; ++corner) {
            const int rest = window >> (corner / 3 * 5 + corner % 3);
            total += gains[(8 - corner) * 512 + ((rest & 7) | (rest >> 5 & 7) << 3 | (rest >> 10 & 7) << 6)];
        }
    }
    return total;
}

// No pattern holds two voxels of the sublattice zs × ys × xs, so they are all drawn at once.
extern "C" __global__ void sweep(Label* labels, const Label* flags, const Int* spacings, const short* gains,
                                 const int* noise, Int depth, Int height, Int width, Int slots, Int planes,
                                 Int scales, Int key, Int anchored, Int anchoring, const Int* zs, const Int* ys,
                                 const Int* xs, Int z_count, Int y_count, Int x_count) {
    const Volume volume = {labels, (int)depth, (int)height, (int)width};
    const Int voxels = z_count * y_count * x_count, stride = (Int)gridDim.x * blockDim.x;
    for (Int k = (Int)blockIdx.x * blockDim.x + threadIdx.x; k < voxels; k += stride) {
        const int z = zs[k / x_count / y_count], y = ys[k / x_count % y_count], x = xs[k % x_count];
        const Int at = (z * height + y) * width + x;
        if (flags[at] & FIXED) continue;
        const Word bits = random_bits(key, at);
        const int current = labels[at];
        int other = current, face = (bits >> NOISE_BITS & 0xFFFF) * 6 >> 16;
        for (int turn = 0; turn < 6 && other == current; ++turn, face = (face + 1) % 6) {
            const int axis = face / 2, step = face % 2 * 2 - 1;
            other = volume.at(z + step * (axis == 0), y + step * (axis == 1), x + step * (axis == 2));
        }
        if (other == current) continue;
        int excess = (flags[at] & STARTED_IN ? anchoring : -anchoring) * ((current == anchored) - (other == anchored));
        excess -= noise[bits & ((1 << NOISE_BITS) - 1)];
        for (int scale = 0; scale < scales; ++scale) {
            const auto gain_of = [&](int phase, int slot) {
                const short* table = gains + (slot * planes * scales + scale) * GAINS;
                return gain(volume, z, y, x, phase, spacings[scale], table, planes, scales);
            };
            excess += slots == 1 ? gain_of(1, 0) * (other ? 1 : -1) : gain_of(other, other) - gain_of(current, current);
            if (excess > HOPELESS) break;
        }
        if (excess < 0) labels[at] = other;
    }
}
