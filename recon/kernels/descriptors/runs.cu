// The twin of runs.py. Arrays are (outer, side, inner), and lines run along the middle axis.
typedef long long Int;
typedef unsigned long long Count;

extern "C" __global__ void run_lengths(const unsigned char* mask, Int outer, Int side, Int inner,
                                       Int periodic, Count* counts) {
    const Int stride = (Int)gridDim.x * blockDim.x;
    for (Int at = (Int)blockIdx.x * blockDim.x + threadIdx.x; at < outer * inner; at += stride) {
        const unsigned char* line = mask + at / inner * side * inner + at % inner;
        Int leading = 0;
        while (leading < side && line[leading * inner]) ++leading;
        Int length = 0;
        for (Int i = leading; i < side; ++i) {
            if (line[i * inner]) { ++length; continue; }
            if (length) atomicAdd(counts + length, 1ULL);
            length = 0;
        }
        if (periodic && leading < side) {
            if (leading + length) atomicAdd(counts + leading + length, 1ULL);
            continue;
        }
        if (leading) atomicAdd(counts + side + 1 + leading, 1ULL);
        if (length) atomicAdd(counts + side + 1 + length, 1ULL);
    }
}

// `shares` blocks work on each lag.
extern "C" __global__ void same_label_pairs(const int* labels, Int outer, Int side, Int inner,
                                            Int periodic, Int shares, Count* counts) {
    __shared__ Count block_total;
    if (threadIdx.x == 0) block_total = 0;
    __syncthreads();

    const Int lag = blockIdx.x / shares;
    Count total = 0;
    for (Int at = blockIdx.x % shares * blockDim.x + threadIdx.x; at < outer * side * inner;
         at += shares * blockDim.x) {
        const bool wraps = at / inner % side + lag >= side;
        if (labels[at] && (periodic || !wraps))
            total += labels[at] == labels[at + (wraps ? lag - side : lag) * inner];
    }
    atomicAdd(&block_total, total);
    __syncthreads();
    if (threadIdx.x == 0) atomicAdd(counts + lag, block_total);
}
