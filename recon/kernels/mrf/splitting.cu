// The twin of `Splitter.split`. Features are looked up from the classes, so there is no lattice to keep.
#include "common.cuh"
#include "mrf/cells.cuh"
#include "mrf/perceptron.cuh"

enum { UNDRAWN = 255, SPLIT = 31 };

struct Split {
    Grid grid, fine;  // Of the parents, and of their children.
    Window window;
    const Byte* parents;
    Byte* children;
    const Input* inputs;
    const int* unsplit;  // (parent classes, phases). This and the next two are as in `Level`.
    const int* differences;
    const int* order;
    const float* codes;  // Of the children.
    int phases, classes;

    __device__ int parent(Int cell) const { return parents[cell]; }

    __device__ int feature(Point cell, int k) const {
        const Input input = inputs[k];
        Point other = cell + input.displacement;
        if (!grid.holds(other)) {
            if (!grid.is_periodic) return 0;
            other = grid.wrapped(other);
        }
        const int parent_class = parents[grid.index(other)], size = phases - 1, channel = input.channel - phases - 1;
        if (input.channel < phases) return unsplit[parent_class * phases + input.channel];
        if (parent_class < phases) return 0;
        const int child = children[fine.index(other * 2 + corner(most(channel, 0) / size))];
        return child == UNDRAWN ? 0 : channel < 0 ? SPLIT : differences[(parent_class * classes + child) * size + channel % size];
    }

    __device__ void write(Point cell, int child, int drawn) const { children[fine.index(cell * 2 + corner(order[child]))] = drawn; }
};

// The children of a pure cell are of its phase.
extern "C" __global__ void inherit(Split split) {
    IN_GRID(index, split.fine.size()) {
        const Point child = split.fine.at(index);
        const int parent_class = split.parents[split.grid.index({child.z >> 1, child.y >> 1, child.x >> 1})];
        split.children[index] = parent_class < split.phases ? parent_class : UNDRAWN;
    }
}

// Makes the mixed cells of `cells` front number `turn`: those that are wholly known, or the others.
extern "C" __global__ void choose(Split split, Front front, Known known, Sublattice cells, Int turn, Int wholly_known) {
    const int children = 1 << known.ndim;
    IN_GRID(k, cells.size()) {
        const Point cell = cells.at(k);
        if (split.parents[split.grid.index(cell)] < split.phases) continue;
        int counts[MOST_PHASES], seen = 0;
        for (int child = 0; known.labels && child < children; ++child)
            seen += known.count(cell * 2 + corner(child), split.phases, counts);
        if ((seen == children * known.volume()) != wholly_known) continue;
        const Int row = atomicAdd(front.bounds + 2 * turn + 1, 1);
        front.cells[row] = split.grid.index(cell);
        for (int child = 0; known.labels && child < children; ++child)
            known.set_biases(cell * 2 + corner(split.order[child]), split.codes, split.classes, split.phases,
                             front.logit_biases + (row * children + child) * split.classes);
    }
}

extern "C" __global__ void draw(Split split, Network net, Front front, Int number, Int key) {
    draw_front(split, net, front, number, key);
}
