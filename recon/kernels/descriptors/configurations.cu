// The twin of configurations.py.
typedef long long Int;
typedef unsigned long long Count;

extern "C" __global__ void configurations(const unsigned char* mask, Int depth, Int height,
                                          Int width, Count* counts) {
    __shared__ Count block_counts[256];
    for (int k = threadIdx.x; k < 256; k += blockDim.x) block_counts[k] = 0;
    __syncthreads();

    const Int cells = (depth - 1) * height * width, stride = (Int)gridDim.x * blockDim.x;
    for (Int at = (Int)blockIdx.x * blockDim.x + threadIdx.x; at < cells; at += stride) {
        if (at % width == width - 1 || at / width % height == height - 1) continue;
        int pattern = 0;
        for (int bit = 0; bit < 8; ++bit)
            pattern |= (mask[at + ((bit >> 2) * height + (bit >> 1 & 1)) * width + (bit & 1)] != 0) << bit;
        atomicAdd(block_counts + pattern, 1ULL);
    }
    __syncthreads();
    for (int k = threadIdx.x; k < 256; k += blockDim.x)
        if (block_counts[k]) atomicAdd(counts + k, block_counts[k]);
}
