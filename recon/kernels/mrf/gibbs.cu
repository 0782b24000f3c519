// The twin of `GibbsSampler.sweep`. A front is four launches: choose, set_biases, draw and steer.
#include "common.cuh"
#include "mrf/cells.cuh"
#include "mrf/perceptron.cuh"
#include "mrf/potentials.cuh"

enum { VISIT = 64, LARGEST_SPECK = 8 };  // VISIT is a draw of the random numbers that no child has.

struct Sweep {
    Grid grid;
    Window window;
    Byte* cells;
    const Input* inputs;
    const int* rows;  // As in `Neighbourhood`.
    const float* codes;
    Word* held;  // (classes,): the cells of each class, apart from those in the margin.
    Word* changes;  // (classes, classes): those of the latest front, by class before and after.
    float* phase_bias;  // (phases,): the controller's.
    int phases, classes, ndim, margin;

    __device__ int parent(Int) const { return 0; }

    __device__ int feature(Point cell, int k) const {
        const Int other = grid.find(cell + inputs[k].displacement);
        return other < 0 ? 0 : rows[cells[other] * phases + inputs[k].channel];
    }

    __device__ void write(Point cell, int, int drawn) const {
        Byte& current = cells[grid.index(cell)];
        if (current != drawn && grid.holds(cell, margin, ndim)) atomicAdd(changes + current * classes + drawn, 1ULL);
        current = drawn;
    }

    // How many face neighbours are not of the class `current`.
    __device__ int unlike(Point cell, int current, int wraps) const {
        int count = 0;
        for (int face = 6 - 2 * ndim; face < 6; ++face) {
            const Int other = Grid{grid.sides, wraps}.find(cell + along(face >> 1, 2 * (face & 1) - 1));
            count += other >= 0 && cells[other] != current;
        }
        return count;
    }
};

// How one sweep visits cells, and what it adds to their odds. A null pointer adds nothing.
struct Rules {
    const float* chances;
    const float* trained_chances;  // See `Neighbourhood.rebalancing`.
    const float* block_gains;  // (phases, blocks, patterns)
    const float* chord_potentials;
    const float* openings;  // (phases, ndim)
    Byte* before;  // The cells as the sweep found them, for the throats.
    int seam_width;  // If not zero, only the cells so near to a face are visited.
};

extern "C" __global__ void count_classes(Sweep sweep) {
    __shared__ unsigned counts[256];
    IN_BLOCK(k, sweep.classes) counts[k] = 0;
    __syncthreads();
    IN_GRID(index, sweep.grid.size())
        if (sweep.grid.holds(sweep.grid.at(index), sweep.margin, sweep.ndim)) atomicAdd(counts + sweep.cells[index], 1u);
    __syncthreads();
    IN_BLOCK(k, sweep.classes) atomicAdd(sweep.held + k, (Word)counts[k]);
}

// Makes a front of the cells to redraw.
extern "C" __global__ void choose(Sweep sweep, Front front, Rules rules, Sublattice cells, Int key) {
    IN_GRID(k, cells.size()) {
        const Point cell = cells.at(k);
        const Int index = sweep.grid.index(cell);
        const int current = sweep.cells[index];
        if (rules.seam_width && sweep.grid.holds(cell, rules.seam_width, sweep.ndim)) continue;
        const Int counter = sweep.window.counter(sweep.grid, index);
        if (current < sweep.phases && uniform(key, counter, VISIT) >= rules.chances[sweep.unlike(cell, current, 0)]) continue;
        front.cells[atomicAdd(front.bounds + 1, 1)] = index;
    }
}

// Chords reach far, so all this is read before any draw. Within `choose`, most threads of a warp would wait for it.
extern "C" __global__ void set_biases(Sweep sweep, Front front, Known known, Rules rules) {
    const int phases = sweep.phases, corners = 1 << sweep.ndim;
    const Labels labels = {sweep.grid, sweep.cells, sweep.ndim}, before = {sweep.grid, rules.before, sweep.ndim};
    IN_GRID(row, front.bounds[1]) {
        const Point cell = sweep.grid.at(front.cells[row]);
        float* biases = front.logit_biases + row * sweep.classes;
        for (int c = 0; c < sweep.classes; ++c) biases[c] = 0;
        if (known.labels) known.set_biases(cell, sweep.codes, sweep.classes, phases, biases);
        if (rules.chord_potentials) add_chord_gains(labels, cell, phases, rules.chord_potentials, biases);
        for (int phase = 0; phase < phases; ++phase) {
            if (rules.block_gains) biases[phase] += block_gain(labels, cell, phase, rules.block_gains + (phase * corners << corners));
            if (rules.trained_chances)
                biases[phase] += logf(rules.chances[sweep.unlike(cell, phase, 0)] /
                                      rules.trained_chances[sweep.unlike(cell, phase, sweep.grid.is_periodic)]);
            float favour = sweep.phase_bias[phase];
            if (rules.openings) favour += throat_bias(before, cell, rules.openings + phase * sweep.ndim, sweep.codes + phase, phases);
            for (int c = 0; c < sweep.classes; ++c) biases[c] += favour * sweep.codes[c * phases + phase];
        }
    }
}

extern "C" __global__ void draw(Sweep sweep, Network net, Front front, Int key) { draw_front(sweep, net, front, 0, key); }

// The twin of `FractionController.observe`, for one block. It also empties the front. `wanted` is in cells.
extern "C" __global__ void steer(Sweep sweep, Front front, const double* wanted, const double* codes, double gain,
                                 double largest) {
    const int classes = sweep.classes, phases = sweep.phases;
    IN_BLOCK(c, classes)
        for (int other = 0; other < classes; ++other)
            sweep.held[c] += sweep.changes[other * classes + c] - sweep.changes[c * classes + other];
    __syncthreads();
    IN_BLOCK(phase, phases) {
        if (sweep.grid.is_periodic && !front.bounds[1]) continue;  // A torus has many empty fronts, which tell nothing.
        double shortfall = wanted[phase], response = 1;
        for (int c = 0; c < classes; ++c) {
            shortfall -= sweep.held[c] * codes[c * phases + phase];
            for (int other = 0; other < classes; ++other) {
                const double gap = codes[c * phases + phase] - codes[other * phases + phase];
                response += sweep.changes[c * classes + other] * gap * gap / 2;
            }
        }
        sweep.phase_bias[phase] = most(-largest, least(gain * shortfall / response, largest));
    }
    __syncthreads();
    IN_BLOCK(k, classes * classes) sweep.changes[k] = 0;
    if (threadIdx.x == 0) front.bounds[1] = 0;
}

// Floods the cluster of the voxel `first`. Gives its size if it is a speck whose first voxel that is, and else 0.
__device__ int speck_from(const Labels& labels, Int first, Int* members) {
    int size = 1;
    members[0] = first;
    for (int done = 0; done < size; ++done) {
        const Point place = labels.grid.at(members[done]);
        if (!labels.grid.holds(place, 1, labels.ndim)) return 0;
        for (int face = 6 - 2 * labels.ndim; face < 6; ++face) {
            const Int other = labels.grid.index(place + along(face >> 1, 2 * (face & 1) - 1));
            bool is_new = labels.values[other] == labels.values[first];
            for (int k = 0; k < size; ++k) is_new &= members[k] != other;
            if (is_new && (size == LARGEST_SPECK || other < first)) return 0;
            if (is_new) members[size++] = other;
        }
    }
    return size;
}

// The twin of `specks.thin_out`. `before` is a copy of the cells.
extern "C" __global__ void thin_out(Sweep sweep, Byte* before, const float* survival, Int key) {
    IN_GRID(first, sweep.grid.size()) {
        Int members[LARGEST_SPECK];
        const int size = speck_from({sweep.grid, before, sweep.ndim}, first, members);
        if (size && uniform(key, sweep.window.counter(sweep.grid, first), 0) >= survival[2 * before[first] + (size > 1)])
            for (int k = 0; k < size; ++k) sweep.cells[members[k]] = before[first - 1];
    }
}
