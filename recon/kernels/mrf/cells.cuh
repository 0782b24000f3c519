// What splitting and sweeping share: the cells of a front, and the known voxels under them.
enum { MOST_PHASES = 16 };
#define FORBIDDEN -200.f
#define PLANE_VARIANCE 0.04f

// Cells that do not see each other.
struct Sublattice {
    Point first, counts;
    int step;

    __device__ Int size() const { return Grid{counts, 0}.size(); }
    __device__ Point at(Int k) const { return first + Grid{counts, 0}.at(k) * step; }
};

// One input of a network: a channel of the cell at a displacement.
struct Input {
    Point displacement;
    int channel;
};

struct Known {
    const Byte* labels;  // Null if nothing is known. A free voxel has a label that is no phase.
    Grid grid;
    int depth, ndim;  // A cell has a side of 2 to the power `depth`.

    __device__ int side() const { return 1 << depth; }
    __device__ int volume() const { return 1 << depth * ndim; }

    // The known voxels of each phase under `cell`. Gives their total.
    __device__ int count(Point cell, int phases, int* counts) const {
        const Grid box = {{ndim == 3 ? side() : 1, side(), side()}, 0};
        int seen = 0;
        for (int phase = 0; phase < phases; ++phase) counts[phase] = 0;
        for (int k = 0; k < volume(); ++k) {
            const Int index = grid.find(cell * side() + box.at(k));
            if (index >= 0 && labels[index] < phases) ++counts[labels[index]], ++seen;
        }
        return seen;
    }

    // The twin of `SamplingState.logit_biases`: each class is favoured as far as it is like the known voxels.
    __device__ void set_biases(Point cell, const float* codes, int classes, int phases, float* biases) const {
        int counts[MOST_PHASES];
        const int seen = count(cell, phases, counts);
        const float share = (float)seen / volume();
        const float precision = least(share * side(), 1.f) / (PLANE_VARIANCE * (1 - share) + 1e-4f);
        float best = 0;
        for (int k = 0; k < classes; ++k) {
            biases[k] = 0;
            for (int phase = 0; phase < phases; ++phase)
                biases[k] += sqrtf(counts[phase] * codes[k * phases + phase] / most(seen, 1));
            best = most(best, biases[k]);
        }
        for (int k = 0; k < classes; ++k) {
            bool is_excluded = false;
            for (int phase = 0; phase < phases; ++phase) is_excluded |= counts[phase] && !codes[k * phases + phase];
            biases[k] = most(precision * (biases[k] - best), FORBIDDEN) + FORBIDDEN * is_excluded;
        }
    }
};
