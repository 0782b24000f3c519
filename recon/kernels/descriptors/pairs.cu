// The twin of pairs.py.
typedef long long Int;
typedef unsigned long long Word;

extern "C" __global__ void pack(const unsigned char* mask, Int rows, Int width, Word* bits) {
    const Int words = (width + 63) / 64, stride = (Int)gridDim.x * blockDim.x;
    for (Int at = (Int)blockIdx.x * blockDim.x + threadIdx.x; at < rows * words; at += stride) {
        const Int row = at / words, first = at % words * 64;
        Word word = 0;
        for (Int bit = 0; bit < 64 && first + bit < width; ++bit)
            word |= (Word)(mask[row * width + first + bit] != 0) << bit;
        bits[at] = word;
    }
}

// `shares` blocks work on each shift.
extern "C" __global__ void count_pairs(const Word* a, const Word* b, const Int* shifts, Int depth,
                                       Int height, Int words, Int shares, Word* counts) {
    __shared__ Word block_total;
    if (threadIdx.x == 0) block_total = 0;
    __syncthreads();

    const Int s = blockIdx.x / shares, dz = shifts[3 * s], dy = shifts[3 * s + 1];
    const Int bits = shifts[3 * s + 2] & 63, skip = (shifts[3 * s + 2] - bits) / 64;
    Word total = 0;
    for (Int at = blockIdx.x % shares * blockDim.x + threadIdx.x; at < depth * height * words;
         at += shares * blockDim.x) {
        const Int z = at / words / height + dz, y = at / words % height + dy, w = at % words + skip;
        if (z < 0 || z >= depth || y < 0 || y >= height) continue;
        const Word* row = b + (z * height + y) * words;
        const Word low = w >= 0 && w < words ? row[w] >> bits : 0;
        const Word high = bits && w + 1 >= 0 && w + 1 < words ? row[w + 1] << (64 - bits) : 0;
        total += __popcll(a[at] & (low | high));
    }
    atomicAdd(&block_total, total);
    __syncthreads();
    if (threadIdx.x == 0) atomicAdd(counts + s, block_total);
}
