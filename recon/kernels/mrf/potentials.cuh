// What a sweep adds to its network's odds: the twins of cliques.py, chords.py and the pyramid's throats.py.
enum { LONGEST = 16 };

struct Labels {
    Grid grid;
    Byte* values;
    int ndim;

    __device__ int at(Point p) const {  // -1 beyond a face.
        const Int index = grid.find(p);
        return index < 0 ? -1 : values[index];
    }
};

// What `cell` gains by being of `phase`, from `gains` (blocks, patterns) of the blocks that hold it.
__device__ float block_gain(const Labels& labels, Point cell, int phase, const float* gains) {
    const int corners = 1 << labels.ndim;
    float total = 0;
    for (int block = 0; block < corners; ++block) {
        int pattern = 0;
        for (int k = 0; k < corners; ++k) {
            const int label = labels.at(cell + corner(block) * -1 + corner(k));
            pattern |= label < 0 ? 1 << block : (k != block && label == phase) << k;
        }
        total += gains[(block << corners) + pattern];
    }
    return total;
}

// The phase next to a cell, or -1 beyond a face, and for how many voxels it goes on.
struct Run {
    int phase, length;
};

__device__ Run run_from(const Labels& labels, Point cell, Point step) {
    Run run = {labels.at(cell + step), 0};
    for (; run.length < LONGEST; ++run.length) {
        const int label = labels.at(cell + step * (run.length + 1));
        if (label < 0) return {run.phase, LONGEST};
        if (label != run.phase) break;
    }
    return run;
}

// Adds what `cell` gains by being of each phase, from `potentials` (phases, ndim, LONGEST + 1).
__device__ void add_chord_gains(const Labels& labels, Point cell, int phases, const float* potentials, float* gains) {
    for (int axis = 0; axis < labels.ndim; ++axis) {
        const Point step = along(3 - labels.ndim + axis, 1);
        const Run before = run_from(labels, cell, step * -1), after = run_from(labels, cell, step);
        for (int phase = 0; phase < phases; ++phase) {
            const float* by_length = potentials + (phase * labels.ndim + axis) * (LONGEST + 1);
            const int a = before.length * (before.phase == phase), b = after.length * (after.phase == phase);
            const int joined = least(before.phase, after.phase) < 0 ? LONGEST : least(a + b + 1, (int)LONGEST);
            gains[phase] += by_length[joined] - by_length[a] - by_length[b];
        }
    }
}

// The mean share of a phase in the 3×3 cells around `cell` across `axis`. `shares` lie `stride` apart.
__device__ float section(const Labels& labels, Point cell, int axis, const float* shares, int stride) {
    const Grid grid = labels.grid;
    float total = 0;
    for (int k = 0; k < 9; ++k) {
        const Point p = cell + along((axis + 1) % 3, k / 3 - 1) + along((axis + 2) % 3, k % 3 - 1);
        total += shares[labels.values[grid.index(grid.is_periodic ? grid.wrapped(p) : grid.clamped(p))] * stride];
    }
    return total / 9;
}

__device__ float throat_bias(const Labels& labels, Point cell, const float* openings, const float* shares, int stride) {
    float total = 0;
    for (int axis = 3 - labels.ndim; axis < 3; ++axis) {
        const float here = section(labels, cell, axis, shares, stride);
        float before = here, after = here;
        for (int gap = 1; gap <= 2; ++gap) {
            before = most(before, section(labels, cell + along(axis, -gap), axis, shares, stride));
            after = most(after, section(labels, cell + along(axis, gap), axis, shares, stride));
        }
        total += *openings++ * (least(before, after) - here);
    }
    return total;
}
