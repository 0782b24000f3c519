// The twin of loop.py for S2, lineal path, Fss and Fsv along lattice directions.
//
// A round tries many swaps that are too far apart to alter each other's counts. Each has a block of its own to
// be proposed and measured. Their energies do depend on each other, so they are then judged in turn, exactly as
// on the CPU. The products of their changes are worked out beforehand, which leaves each turn a few additions.
#include "common.cuh"
#include "annealing/image.cuh"
#include "annealing/changes.cuh"

enum { GROUP = 32, PARTS = 16 };  // Swaps are judged in groups. The sum over the bins is taken in parts.

// Arrays have the sample as their first axis, apart from the last three.
struct Chains {
    Image images;
    const Int* keys;
    const double* temperatures;  // NaN for a sample that has stopped.
    int* residuals;
    double* tallies;
    Swap* swaps;  // (moves,)
    short* deltas;  // (moves, bins): each swap's change of the counts.
    float* products;  // (moves, GROUP): of its change with that of each swap in its group, up to itself.
    const Curve* curves;
    const float* weights;
    const double* leniencies;
    int words, moves, bins, lags, tracks_surface, connected_phase;

    __device__ Image image(Int sample) const { return {images.grid, images.words + sample * words, images.bits, images.axes}; }
    __device__ bool has_stopped(Int sample) const { return temperatures[sample] != temperatures[sample]; }
};

// This and the next two kernels have a block for each sample and move.
extern "C" __global__ void propose(Chains chains, Int first) {
    const Int sample = blockIdx.x / chains.moves, trial = first + blockIdx.x % chains.moves, key = chains.keys[sample];
    if (chains.has_stopped(sample)) return;
    const Image image = chains.image(sample);
    const Candidate one = find(image, key, trial, 0, -1, -1);
    const int first_phase = image.phase(one.index);
    int other = one.index < 0 ? -1 : find(image, key, trial, SECOND_VOXEL, one.beside, first_phase).index;
    if (threadIdx.x) return;
    if (other >= 0 && (is_bridge(image, one.index, chains.connected_phase) || is_bridge(image, other, chains.connected_phase))) other = -1;
    chains.swaps[blockIdx.x] = {one.index, other, first_phase, one.beside};
}

// A swap near an earlier one is dropped, which its `first_phase` then says. Other blocks read only its places.
extern "C" __global__ void measure(Chains chains) {
    __shared__ Trial trial;
    __shared__ int is_dropped;
    const Int sample = blockIdx.x / chains.moves;
    if (chains.has_stopped(sample)) return;
    const Image image = chains.image(sample);
    const Swap* swaps = chains.swaps + sample * chains.moves;
    if (threadIdx.x == 0) {
        trial.swap = chains.swaps[blockIdx.x], trial.count = 0, is_dropped = trial.swap.second < 0;
        trial.touch(image, trial.swap.first), trial.touch(image, trial.swap.second);
        for (int k = 0; !is_dropped && chains.tracks_surface && k < 4 * image.axes; ++k)
            trial.touch(image, image.neighbour(trial.touched[k & 1], k >> 1));
    }
    __syncthreads();
    if (trial.swap.second >= 0) {
        IN_BLOCK(item, 2 * (int)(blockIdx.x % chains.moves)) {
            if (swaps[item >> 1].second < 0) continue;
            const Point earlier = image.grid.at(item & 1 ? swaps[item >> 1].second : swaps[item >> 1].first);
            for (int end = 0; end < 2; ++end)
                if (is_near(image.grid, trial.touched[end], earlier, chains.lags, 2 * chains.tracks_surface)) is_dropped = 1;
        }
        IN_BLOCK(item, 4 * image.axes) trial.measure_run(image, item & 1, item >> 1, chains.lags);
    }
    __syncthreads();
    IN_BLOCK(bin, chains.bins)
        chains.deltas[(Int)blockIdx.x * chains.bins + bin] =
            is_dropped ? 0 : trial.change(image, chains.curves[bin / chains.lags], bin % chains.lags + 1, chains.lags);
    if (threadIdx.x == 0 && is_dropped) chains.swaps[blockIdx.x].first_phase = -1;
}

extern "C" __global__ void multiply(Chains chains) {
    if (chains.has_stopped(blockIdx.x / chains.moves)) return;
    const int place = blockIdx.x % chains.moves % GROUP;
    const short* deltas = chains.deltas + (Int)blockIdx.x * chains.bins;
    IN_BLOCK(k, place + 1) {
        const short* other = deltas - (Int)(place - k) * chains.bins;
        float sum = 0;
        for (int bin = 0; bin < chains.bins; ++bin) sum += chains.weights[bin] * (deltas[bin] * other[bin]);
        chains.products[(Int)blockIdx.x * GROUP + k] = sum;
    }
}

// One block for each sample.
extern "C" __global__ void judge(Chains chains, Int first) {
    __shared__ float parts[GROUP][PARTS], products[GROUP][GROUP + 1], rises[GROUP], limits[GROUP];
    __shared__ int accepted[GROUP], count;
    const Int sample = blockIdx.x;
    if (chains.has_stopped(sample)) return;
    const int bins = chains.bins;
    const double temperature = chains.temperatures[sample];
    int* residual = chains.residuals + sample * bins;
    double swapped = 0, uphill = 0, uphill_swapped = 0, total_rise = 0;

    for (int start = 0; start < chains.moves; start += GROUP) {
        const int size = least((int)GROUP, chains.moves - start);
        const Int base = sample * chains.moves + start;
        const short* deltas = chains.deltas + base * bins;
        IN_BLOCK(item, size * PARTS) {
            float sum = 0;
            for (int bin = item % PARTS; bin < bins; bin += PARTS) sum += chains.weights[bin] * residual[bin] * deltas[item / PARTS * bins + bin];
            parts[item / PARTS][item % PARTS] = sum;
        }
        IN_BLOCK(item, size * GROUP) products[item / GROUP][item % GROUP] = chains.products[base * GROUP + item];
        __syncthreads();
        IN_BLOCK(m, size) {
            rises[m] = products[m][m];
            for (int part = 0; part < PARTS; ++part) rises[m] += 2 * parts[m][part];
            const Int luck = random_bits(chains.keys[sample], first + start + m, ACCEPTANCE) & 4095;
            limits[m] = temperature < 0 || chains.swaps[base + m].first_phase < 0 ? -1 : temperature * chains.leniencies[luck];
        }
        __syncthreads();
        if (threadIdx.x == 0) {
            count = 0;
            for (int m = 0; m < size; ++m) {
                float rise = rises[m];
                for (int k = 0; k < count; ++k) rise += 2 * products[m][accepted[k]];
                const bool is_accepted = limits[m] >= 0 && rise <= limits[m];
                if (is_accepted) accepted[count++] = m, ++swapped;
                if (rise > 0) ++uphill, uphill_swapped += is_accepted, total_rise += rise;
            }
        }
        __syncthreads();
        IN_BLOCK(bin, bins)
            for (int k = 0; k < count; ++k) residual[bin] += deltas[accepted[k] * bins + bin];
        IN_BLOCK(k, count) {
            const Swap swap = chains.swaps[base + accepted[k]];
            chains.image(sample).turn(swap.first, swap.first_phase, swap.second_phase);
            chains.image(sample).turn(swap.second, swap.second_phase, swap.first_phase);
        }
        __syncthreads();
    }
    double* tally = chains.tallies + 4 * sample;
    if (threadIdx.x == 0) tally[0] += swapped, tally[1] += uphill, tally[2] += uphill_swapped, tally[3] += total_rise;
}
