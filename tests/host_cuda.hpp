// Just enough of CUDA to run our kernels on the CPU.
// Blocks run one after another. A block's threads are fibres that yield at each barrier, and they
// take turns in an order that flips every time, so that a missing barrier shows.
#include <ucontext.h>

#include <cmath>
#include <functional>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __shared__ static

struct Index { unsigned x; };
static Index threadIdx, blockIdx, blockDim, gridDim;
static ucontext_t scheduler;
static std::vector<ucontext_t> fibres;
static std::vector<bool> done;
static std::function<void()> body;

inline void __syncthreads() { swapcontext(&fibres[threadIdx.x], &scheduler); }
inline int __popcll(unsigned long long word) { return __builtin_popcountll(word); }
template <class T> T atomicAdd(T* at, T value) { return std::exchange(*at, *at + value); }

static void run_fibre() { body(); done[threadIdx.x] = true; }

template <class... A, size_t... I>
void call(void (*kernel)(A...), void** arguments, std::index_sequence<I...>) {
    kernel(*static_cast<A*>(arguments[I])...);
}

// Returns 1 for a wrong number of arguments, and 2 if some threads miss a barrier.
template <class... A>
int run_grid(void (*kernel)(A...), unsigned blocks, unsigned threads, unsigned count, void** arguments) {
    if (count != sizeof...(A)) return 1;
    const size_t stack_size = 1 << 15;
    std::vector<char> stacks(threads * stack_size);
    body = [=] { call(kernel, arguments, std::index_sequence_for<A...>()); };
    gridDim.x = blocks, blockDim.x = threads;
    fibres.resize(threads);
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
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
