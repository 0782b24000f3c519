// The twin of annealing/loop.py for S2, lineal path, Fss and Fsv along lattice directions.
// One block anneals one sample. Its threads share the lags of `moves` swaps that are tried at once.
typedef long long Int;
typedef unsigned long long Word;
typedef unsigned char Code;

enum { S2, LINEAL_PATH, CHORDS, FSS, FSV, LAYERS };
enum { OUTSIDE = 255, SEARCHES = 60, SEARCH_LENGTH = 96, ANYWHERE = 64, MAX_MOVES = 64, MOST_DRAWS = 8192 };
enum { FACES = 1 << 4 | 1 << 10 | 1 << 12 | 1 << 14 | 1 << 16 | 1 << 22, BEFORE_LAST_X = 0333333333, BEFORE_LAST_Y = 0077077077 };

struct Image {
    Code* codes;
    const Int* steps;
    Int depth, height, width, periodic, axes, scans;

    __device__ Int size() const { return depth * height * width; }

    // The voxel at a displacement, or -1 if that is outside.
    __device__ Int moved(Int index, Int dz, Int dy, Int dx) const {
        Int z = index / width / height + dz, y = index / width % height + dy, x = index % width + dx;
        if (periodic) z = (z + depth) % depth, y = (y + height) % height, x = (x + width) % width;
        if (z < 0 || z >= depth || y < 0 || y >= height || x < 0 || x >= width) return -1;
        return (z * height + y) * width + x;
    }
    __device__ Int along(Int index, Int direction, Int lag) const {
        const Int* step = steps + 3 * direction;
        return moved(index, lag * step[0], lag * step[1], lag * step[2]);
    }
    __device__ Int code(Int index) const { return index < 0 ? OUTSIDE : codes[index]; }
    __device__ Int neighbour(Int index, Int face) const { return along(index, face >> 1, 2 * (face & 1) - 1); }

    __device__ Int below_a_face(Int index, Int direction) const {
        const Int side = direction == 0 ? width : direction == 1 ? height : depth;
        const Int at = (direction == 0 ? index : direction == 1 ? index / width : index / width / height) % side;
        return at < side - 1 - at ? at : side - 1 - at;
    }

    __device__ Int run(Int index, Int direction, Int sense, Int phase, Int most) const {
        Int length = 0;
        while (length < most && code(along(index, direction, sense * (length + 1))) >> 1 == phase) ++length;
        return length;
    }

    __device__ Int with_surface_bit(Int index) const {
        bool is_surface = false;
        for (Int face = 0; face < 2 * axes; ++face) {
            const Int other = neighbour(index, face);
            is_surface |= other >= 0 && codes[other] >> 1 != codes[index] >> 1;
        }
        return (codes[index] & ~1) | is_surface;
    }
};

__device__ Int random_bits(Int key, Int trial, Int draw) {
    Word x = (Word)key + (Word)(trial * 128 + draw) * 0x9E3779B97F4A7C15ULL;
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9ULL;
    x = (x ^ x >> 27) * 0x94D049BB133111EBULL;
    return (Int)((x ^ x >> 31) >> 1);
}

// As `find`, but it takes the first along x from a random place.
__device__ Int scan(const Image& image, Int key, Int trial, Int draw, Int own, Int* beside) {
    const Int size = image.size();
    for (Int search = 0; search < SEARCHES; ++search) {
        const Int bits = random_bits(key, trial, draw + search);
        const Int start = (bits >> 32) * size >> 31, face = (bits & 0xFFFF) * 2 * image.axes >> 16;
        const Int stride = face < 2 ? 1 : face < 4 ? image.width : image.width * image.height;
        const Int offset = trial % ANYWHERE == 0 ? (bits & 0x7FFFFFFF) * size >> 31 : face & 1 ? stride : size - stride;
        for (Int index = start; index < start + SEARCH_LENGTH && index < size; ++index) {
            const Int a = image.codes[index] >> 1, b = image.codes[(index + offset) % size] >> 1;
            if (a != b && (own < 0 || (a == own && b == *beside))) return *beside = b, index;
        }
    }
    return -1;
}

// A voxel of phase `own` beside one of phase `*beside`. A negative `own` takes any, and sets `*beside`.
__device__ Int find(const Image& image, Int key, Int trial, Int draw, Int own, Int* beside) {
    if (image.scans) return scan(image, key, trial, draw, own, beside);
    const Int size = image.size(), stream = random_bits(key, trial, draw);
    const bool is_anywhere = trial % ANYWHERE == 0;
    for (Int attempt = 0; attempt < MOST_DRAWS; ++attempt) {
        const Int bits = random_bits(stream, 0, attempt), index = (bits >> 32) * size >> 31;
        const Int face = (bits & 0xFFFF) * 2 * image.axes >> 16;
        const Int other = is_anywhere ? (bits & 0x7FFFFFFF) * size >> 31 : image.neighbour(index, face);
        const Int a = image.codes[index] >> 1, b = image.code(other) >> 1;
        if (other < 0 || a == b) continue;
        if (own < 0 || (a == own && b == *beside)) return *beside = b, index;
        if (b == own && a == *beside) return other;
    }
    return -1;
}

// Whether the voxel is of `phase`, and its face neighbours are joined nearby through it alone.
__device__ bool is_bridge(const Image& image, Int index, Int phase) {
    if (image.codes[index] >> 1 != phase) return false;
    Int members = 0;  // Bit 9z + 3y + x for each of the 3×3×3 voxels around it.
    for (Int k = 9 * (3 - image.axes); k < 9 * image.axes; ++k) {
        const Int other = image.moved(index, k / 9 - 1, k / 3 % 3 - 1, k % 3 - 1);
        members |= (Int)(other != index && image.code(other) >> 1 == phase) << k;
    }
    const Int touching = members & FACES;
    Int reached = touching & -touching;
    for (Int before = 0; reached != before;) {
        before = reached;
        const Int along_x = (reached & BEFORE_LAST_X) << 1 | (reached >> 1 & BEFORE_LAST_X);
        const Int along_y = (reached & BEFORE_LAST_Y) << 3 | (reached >> 3 & BEFORE_LAST_Y);
        reached |= (along_x | along_y | reached << 9 | reached >> 9) & members;
    }
    return touching & ~reached;
}

__device__ bool is_near(const Image& image, Int first, Int second, Int lags, Int slack) {
    const Int sides[3] = {image.width, image.height, image.depth};
    Int most = 0, least = image.size(), sum = 0;
    for (int axis = 0; axis < 3; first /= sides[axis], second /= sides[axis], ++axis) {
        Int gap = first % sides[axis] - second % sides[axis];
        if (gap < 0) gap = -gap;
        if (image.periodic && sides[axis] - gap < gap) gap = sides[axis] - gap;
        most = gap > most ? gap : most, least = gap < least ? gap : least, sum += gap;
    }
    const Int middle = sum - most - least;
    return most <= lags + slack && least <= slack && (middle <= slack || most - middle <= 4 * slack);
}

// What one voxel's taking (sign 1) or leaving (sign -1) `code` does to the counts at one lag.
__device__ void count(const Image& image, Int index, Int code, int sign, bool turns, Int direction, Int lag,
                      Int lags, const Int* starts, Int phases, int* delta) {
    const Int phase = code >> 1, bin = direction * lags + lag - 1;
    const Int ahead = image.code(image.along(index, direction, lag));
    const Int behind = image.code(image.along(index, direction, -lag));
    const Int* start = starts + phase;
    if (turns && start[S2 * phases] >= 0)
        delta[start[S2 * phases] + bin] += sign * ((ahead >> 1 == phase) + (behind >> 1 == phase));
    if (direction >= image.axes) return;
    if (turns && start[LINEAL_PATH * phases] >= 0) {
        const Int spare = image.run(index, direction, 1, phase, lag) + image.run(index, direction, -1, phase, lag) - lag;
        if (spare >= 0) delta[start[LINEAL_PATH * phases] + bin] += sign * (spare + 1);
    }
    if (turns && start[LAYERS * phases] >= 0) {  // Here a bin is for the depths of `lag - 1` binary digits.
        const Int depth = image.below_a_face(index, direction);
        if (depth < lags && lag < 32 && (lag == 1 ? !depth : depth >> (lag - 2) == 1)) delta[start[LAYERS * phases] + bin] += sign;
    }
    if (code & 1 && start[FSS * phases] >= 0)
        delta[start[FSS * phases] + bin] += sign * ((ahead == code) + (behind == code));
    if (start[FSV * phases] >= 0)
        delta[start[FSV * phases] + bin] += sign * ((ahead == (code ^ 1)) + (behind == (code ^ 1)));
}

// Arrays that differ between samples have the sample as their first axis.
extern "C" __global__ void anneal(Code* all_codes, Int* all_residuals, int* all_deltas, double* tallies,
                                  const Int* keys, const Int* all_rounds, const double* temperatures,
                                  const Int* steps, const Int* starts, const double* weights,
                                  const double* leniencies, Int depth, Int height, Int width, Int periodic,
                                  Int axes, Int directions, Int lags, Int phases, Int bins,
                                  Int tracks_surface, Int scans, Int connected_phase, Int first, Int moves) {
    __shared__ Int swaps[MAX_MOVES][2], old_phases[MAX_MOVES][2], changing[MAX_MOVES], new_codes[MAX_MOVES];
    __shared__ Word rises[MAX_MOVES];
    __shared__ bool is_tried[MAX_MOVES], is_accepted[MAX_MOVES];

    const Int sample = blockIdx.x, me = threadIdx.x, team = blockDim.x, key = keys[sample];
    const Image image = {all_codes + sample * depth * height * width, steps, depth, height, width, periodic, axes, scans};
    Int* residual = all_residuals + sample * bins;
    int* deltas = all_deltas + sample * moves * bins;
    double* tally = tallies + 4 * sample;
    const double temperature = temperatures[sample];
    const Int faces = tracks_surface ? 2 * axes : 0;

    for (Int trial = first; trial < first + all_rounds[sample] * moves; trial += moves) {
        for (Int m = me; m < moves; m += team) {
            swaps[m][0] = find(image, key, trial + m, 0, -1, &old_phases[m][1]);
            old_phases[m][0] = image.code(swaps[m][0]) >> 1;
            swaps[m][1] = swaps[m][0] < 0 ? -1 : find(image, key, trial + m, SEARCHES, old_phases[m][1], &old_phases[m][0]);
            for (int end = 0; end < 2 && swaps[m][1] >= 0; ++end)
                if (is_bridge(image, swaps[m][end], connected_phase)) swaps[m][1] = -1;
        }
        __syncthreads();
        for (Int m = me; m < moves; m += team) {
            bool is_free = swaps[m][1] >= 0;
            for (Int earlier = 0; is_free && earlier < m; ++earlier)
                for (int k = 0; k < 4 && swaps[earlier][1] >= 0; ++k)
                    is_free &= !is_near(image, swaps[m][k & 1], swaps[earlier][k >> 1], lags, 2 * tracks_surface);
            is_tried[m] = is_free, rises[m] = 0;
        }

        // Each voxel turns, and then the surface bits at and around it follow, one at a time.
        for (int end = 0; end < 2; ++end) {
            for (Int face = -2; face < (tracks_surface ? faces : -1); ++face) {
                for (Int m = me; m < moves; m += team) {
                    const Int index = !is_tried[m] ? -1 : face < 0 ? swaps[m][end] : image.neighbour(swaps[m][end], face);
                    if (index >= 0)
                        new_codes[m] = face == -2 ? 2 * old_phases[m][1 - end] + (image.codes[index] & 1)
                                                  : image.with_surface_bit(index);
                    changing[m] = index >= 0 && new_codes[m] != image.codes[index] ? index : -1;
                }
                __syncthreads();
                for (Int item = me; item < moves * directions * lags; item += team) {
                    const Int m = item / lags / directions, index = changing[m];
                    for (int sign = -1; sign <= 1 && index >= 0; sign += 2)
                        count(image, index, sign < 0 ? image.codes[index] : new_codes[m], sign, face == -2,
                              item / lags % directions, item % lags + 1, lags, starts, phases, deltas + m * bins);
                }
                __syncthreads();
                for (Int m = me; m < moves; m += team)
                    if (changing[m] >= 0) image.codes[changing[m]] = new_codes[m];
                __syncthreads();
            }
        }

        // The swaps are judged in turn, since each one that is accepted moves the residual.
        for (Int m = 0; m < moves; ++m) {
            int* delta = deltas + m * bins;
            Int part = 0;
            for (Int k = me; k < bins; k += team) part += (Int)(weights[k] * (double)(delta[k] * (2 * residual[k] + delta[k])));
            if (part) atomicAdd(rises + m, (Word)part);
            __syncthreads();
            const Int rise = (Int)rises[m];
            const double leniency = leniencies[random_bits(key, trial + m, 2 * SEARCHES) & 4095];
            const bool accepted = is_tried[m] && temperature >= 0 && rise <= temperature * leniency;
            for (Int k = me; k < bins; k += team) residual[k] += accepted * delta[k], delta[k] = 0;
            if (me == 0) {
                is_accepted[m] = accepted, tally[0] += accepted;
                if (rise > 0) tally[1] += 1, tally[2] += accepted, tally[3] += rise;
            }
        }
        __syncthreads();
        for (Int m = me; m < moves; m += team) {
            if (!is_tried[m] || is_accepted[m]) continue;
            for (int end = 0; end < 2; ++end) image.codes[swaps[m][end]] = 2 * old_phases[m][end];
            for (Int k = 0; tracks_surface && k < 2 * (faces + 1); ++k) {
                const Int index = k < 2 ? swaps[m][k] : image.neighbour(swaps[m][k & 1], k / 2 - 1);
                if (index >= 0) image.codes[index] = image.with_surface_bit(index);
            }
        }
        __syncthreads();
    }
}
