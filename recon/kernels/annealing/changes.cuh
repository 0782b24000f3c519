// What a swap would do to the counts, found without making it: the twin of lines.py.
enum { S2, LINEAL_PATH, CHORDS, FSS, FSV, LAYERS };
enum { MOST_TOUCHED = 14 };  // Two voxels and their face neighbours.

// The counts of one target, phase and direction, at every lag.
struct Curve {
    int target, phase;
    Point step;
};

// One swap, as the threads of a block share it.
struct Trial {
    Swap swap;

    Point touched[MOST_TOUCHED];  // The two voxels, and then their neighbours if surfaces are counted. None comes twice.
    int indices[MOST_TOUCHED], count;
    int run_phases[2][6], run_lengths[2][6];  // From each face of each voxel, when its turn comes.

    // The phase of a voxel once `turned` of the two have turned.
    __device__ int phase(const Image& image, Int index, int turned) const {
        if (turned > 0 && index == swap.first) return swap.second_phase;
        return turned > 1 && index == swap.second ? swap.first_phase : image.phase(index);
    }

    __device__ bool touches(Int index) const {
        bool is_found = false;
        for (int k = 0; k < count; ++k) is_found |= indices[k] == index;
        return is_found;
    }

    __device__ void touch(const Image& image, Int index) {
        if (index >= 0 && !touches(index)) touched[count] = image.grid.at(index), indices[count++] = index;
    }

    // 0 outside `of_phase`, 1 in its interior, and 2 at its surface. Without `has_surface` that is 1 too.
    __device__ int kind(const Image& image, Point p, Int index, int of_phase, int turned, bool has_surface) const {
        if (phase(image, index, turned) != of_phase) return 0;
        for (int face = 0; has_surface && face < 2 * image.axes; ++face) {
            const Int other = image.neighbour(p, face);
            if (other >= 0 && phase(image, other, turned) != of_phase) return 2;
        }
        return 1;
    }

    // The change of S2, Fss or Fsv. A pair of two touched voxels is counted from its first.
    __device__ int pairs(const Image& image, const Curve& curve, int lag) const {
        const bool has_surface = curve.target != S2;
        const int wanted = curve.target == S2 ? 1 : curve.target == FSS ? 4 : 2;  // The product of two kinds.
        const int voxels = has_surface ? count : 2;
        int change = 0;
        for (int k = 0; k < 2 * voxels; ++k) {
            const Point here = touched[k >> 1], other = here + curve.step * (k & 1 ? -lag : lag);
            const Int index = image.grid.find(other);
            const bool is_touched = has_surface ? touches(index) : index == swap.first || index == swap.second;
            if (index < 0 || (k & 1 && is_touched)) continue;
            for (int turned = 0; turned <= 2; turned += 2) {
                const int first = kind(image, here, indices[k >> 1], curve.phase, turned, has_surface);
                if (first && first * kind(image, other, index, curve.phase, turned, has_surface) == wanted) change += turned - 1;
            }
        }
        return change;
    }

    __device__ void measure_run(const Image& image, int end, int face, int lags) {
        const Point step = along(2 - (face >> 1), 2 * (face & 1) - 1);
        const int run_phase = phase(image, image.grid.find(touched[end] + step), end);
        int length = 1;
        while (length < lags && phase(image, image.grid.find(touched[end] + step * (length + 1)), end) == run_phase) ++length;
        run_phases[end][face] = run_phase, run_lengths[end][face] = length;
    }

    // The change of the lineal path, or of the layers. There, a bin is for the depths of `lag - 1` binary digits.
    __device__ int of_single_voxels(const Image& image, const Curve& curve, int lag, int lags) const {
        const int axis = curve.step.z ? 0 : curve.step.y ? 1 : 2;
        const int gained = (curve.phase == swap.second_phase) - (curve.phase == swap.first_phase);
        int change = 0;
        for (int end = 0; end < 2; ++end) {
            int segments = 1 - lag;
            for (int face = 4 - 2 * axis; face < 6 - 2 * axis; ++face)
                segments += run_phases[end][face] == curve.phase ? least(run_lengths[end][face], lag) : 0;
            if (curve.target == LAYERS) {
                const int depth = least(touched[end][axis], image.grid.sides[axis] - 1 - touched[end][axis]);
                segments = depth < lags && lag < 32 && (lag == 1 ? !depth : depth >> (lag - 2) == 1);
            }
            change += (end ? -gained : gained) * most(segments, 0);
        }
        return change;
    }

    __device__ int change(const Image& image, const Curve& curve, int lag, int lags) const {
        const bool is_of_pairs = curve.target == S2 || curve.target == FSS || curve.target == FSV;
        return is_of_pairs ? pairs(image, curve, lag) : of_single_voxels(image, curve, lag, lags);
    }
};
