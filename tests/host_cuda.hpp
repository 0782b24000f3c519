// Just enough of CUDA to run our kernels on the CPU.
// Blocks run one after another, the last first unless they have one thread.
// A block's threads are fibres that yield at each barrier, and they
// take turns in an order that flips every time, so that a missing barrier shows.
#include <ucontext.h>

#include <cmath>
#include <cstring>
#include <functional>
#include <mutex>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __shared__ static
#define DYNAMIC_SHARED(name) float* name = dynamic_shared.data()

struct Index { unsigned x; };
static Index threadIdx, blockIdx, blockDim, gridDim;
static ucontext_t scheduler;
static std::vector<ucontext_t> fibres;
static std::vector<bool> done;
static std::function<void()> body;
static std::vector<float> dynamic_shared;
static std::mutex device;

inline void __syncthreads() {
    if (blockDim.x > 1) swapcontext(&fibres[threadIdx.x], &scheduler);
}
inline int __float_as_int(float value) {
    int bits;
    std::memcpy(&bits, &value, sizeof bits);
    return bits;
}
inline int __popcll(unsigned long long word) { return __builtin_popcountll(word); }
template <class T> T atomicAdd(T* at, T value) { return std::exchange(*at, *at + value); }
template <class T> T atomicXor(T* at, T value) { return std::exchange(*at, *at ^ value); }
template <class T> T atomicMin(T* at, T value) { return std::exchange(*at, std::min(*at, value)); }
template <class T> T atomicMax(T* at, T value) { return std::exchange(*at, std::max(*at, value)); }

static void run_fibre() { body(); done[threadIdx.x] = true; }

template <class... A, size_t... I>
void call(void (*kernel)(A...), void** arguments, std::index_sequence<I...>) {
    kernel(*static_cast<A*>(arguments[I])...);
}

// Returns 1 for arguments of a wrong number or size, and 2 if some threads miss a barrier.
template <class... A>
int run_grid(void (*kernel)(A...), unsigned blocks, unsigned threads, unsigned shared, unsigned count, void** arguments,
             const size_t* sizes) {
    const std::lock_guard<std::mutex> lock(device);
    if (std::vector<size_t>(sizes, sizes + count) != std::vector<size_t>{sizeof(A)...}) return 1;
    dynamic_shared = std::vector<float>(shared / sizeof(float), NAN);
    const size_t stack_size = 1 << 15;
    std::vector<char> stacks(threads * stack_size);
    body = [=] { call(kernel, arguments, std::index_sequence_for<A...>()); };
    gridDim.x = blocks, blockDim.x = threads;
    fibres.resize(threads);
    for (unsigned turn = 0; turn < blocks; ++turn) {
        blockIdx.x = threads > 1 ? blocks - 1 - turn : turn;
        if (threads == 1) {
            threadIdx.x = 0, body();
            continue;
        }
        done.assign(threads, false);
        for (unsigned t = 0; t < threads; ++t) {
            getcontext(&fibres[t]);
            fibres[t].uc_stack = {&stacks[t * stack_size], 0, stack_size};
            fibres[t].uc_link = &scheduler;
            makecontext(&fibres[t], run_fibre, 0);
        }
        for (unsigned round = 0, finished = 0; finished < threads; ++round) {
            for (unsigned t = 0; t < threads; ++t) {
                threadIdx.x = round % 3 ? threads - 1 - t : t;
                swapcontext(&scheduler, &fibres[threadIdx.x]);
                finished += done[threadIdx.x];
            }
            if (finished && finished < threads) return 2;
        }
    }
    return 0;
}
