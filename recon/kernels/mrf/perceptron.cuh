// The twin of `draw_children` in perceptron.py. One block takes ROWS cells through the whole network in
// shared memory. So a front is one launch, and the host need not know how many cells it has.
enum { ROWS = 16, OWN_ROWS = 4, CHUNK = 64, MOST_CHILDREN = 8 };

// The arrays of `Weights`.
struct Network {
    const float* entry;
    const float* parent;
    const float* inner;
    const float* inner_bias;
    const float* outer;
    const float* exit;
    const float* exit_bias;
    const float* influence;
    const float* readout;
    const float* bias;
    int inputs, width, blocks, children, classes, units;
};

// The cells that are drawn together. The order of those in one front changes nothing.
struct Front {
    Int* cells;
    float* logit_biases;  // (cells, children, classes), or null for none.
    int* bounds;  // (fronts, 2): where each front starts and ends among the cells.
};

// What one thread works on, by one load.
struct alignas(4 * OWN_ROWS) Rows { float values[OWN_ROWS]; };

// out += in @ weights. Both hold ROWS values for each unit, side by side.
__device__ void add_product(float* out, int outputs, const float* in, int inputs, const float* weights) {
    enum { PARTS = ROWS / OWN_ROWS };
    IN_BLOCK(item, outputs * PARTS) {
        Rows sums = ((Rows*)out)[item];
#pragma unroll 8
        for (int k = 0; k < inputs; ++k) {
            const float weight = weights[k * outputs + item / PARTS];
            const Rows given = ((const Rows*)in)[k * PARTS + item % PARTS];
#pragma unroll
            for (int row = 0; row < OWN_ROWS; ++row) sums.values[row] += weight * given.values[row];
        }
        ((Rows*)out)[item] = sums;
    }
    __syncthreads();
}

__device__ void set_units(float* out, int count, const float* values) {
    IN_BLOCK(item, count * ROWS) out[item] = values[item / ROWS];
    __syncthreads();
}

// A class from `logits`, which lie ROWS apart. They are used up.
__device__ int pick(float* logits, int classes, float chance) {
    float top = logits[0], total = 0;
    for (int k = 1; k < classes; ++k) top = most(top, logits[k * ROWS]);
    for (int k = 0; k < classes; ++k) logits[k * ROWS] = total += expf(logits[k * ROWS] - top);
    int drawn = 0;
    for (int k = 0; k < classes - 1; ++k) drawn += logits[k * ROWS] <= total * chance;
    return drawn;
}

// Draws the children of up to ROWS cells of `front`, from `first` on.
// `level` has the `grid`, and says what a cell sees (`feature`, `parent`) and what becomes of a draw (`write`).
// The shared memory is (CHUNK + max(width, classes) + max(width, children · units)) · ROWS floats.
template <class Level>
__device__ void draw_rows(const Level& level, const Network& net, const Front& front, int first, int rows, Int key) {
    DYNAMIC_SHARED(features);
    __shared__ Point places[ROWS];
    __shared__ int drawn[MOST_CHILDREN][ROWS];
    float* state = features + CHUNK * ROWS;
    float* hidden = state + most(net.width, net.classes) * ROWS;
    const int width = net.width, heads = net.children * net.units;
    const Int* cells = front.cells + first;

    IN_BLOCK(row, ROWS) places[row] = level.grid.at(cells[least(row, rows - 1)]);
    IN_BLOCK(item, width * ROWS)
        state[item] = net.parent[level.parent(cells[least(item % ROWS, rows - 1)]) * width + item / ROWS];
    __syncthreads();
    for (int done = 0; done < net.inputs; done += CHUNK) {
        const int count = least((int)CHUNK, net.inputs - done);
        IN_BLOCK(item, count * ROWS) features[item] = level.feature(places[item % ROWS], done + item / ROWS) * (1.f / 63);
        __syncthreads();
        add_product(state, width, features, count, net.entry + done * width);
    }
    for (int block = 0; block < net.blocks; ++block) {
        set_units(hidden, width, net.inner_bias + block * width);
        add_product(hidden, width, state, width, net.inner + block * width * width);
        IN_BLOCK(item, width * ROWS) hidden[item] = most(hidden[item], 0.f);
        __syncthreads();
        add_product(state, width, hidden, width, net.outer + block * width * width);
    }
    set_units(hidden, heads, net.exit_bias);
    add_product(hidden, heads, state, width, net.exit);

    float* logits = state;
    for (int child = 0; child < net.children; ++child) {
        IN_BLOCK(item, net.classes * ROWS) {
            const int row = item % ROWS, output = child * net.classes + item / ROWS;
            float sum = net.bias[output];
            if (front.logit_biases && row < rows) sum += front.logit_biases[(Int)(first + row) * net.children * net.classes + output];
            for (int unit = 0; unit < net.units; ++unit)
                sum += net.readout[output * net.units + unit] * most(hidden[(child * net.units + unit) * ROWS + row], 0.f);
            logits[item] = sum;
        }
        __syncthreads();
        IN_BLOCK(row, ROWS) {
            const Int counter = level.window.counter(level.grid, cells[least(row, rows - 1)]);
            drawn[child][row] = pick(logits + row, net.classes, uniform(key, counter, child));
        }
        __syncthreads();
        const int later = (child + 1) * net.units;
        IN_BLOCK(item, (heads - later) * ROWS)
            hidden[later * ROWS + item] += net.influence[(child * net.classes + drawn[child][item % ROWS]) * heads + later + item / ROWS];
        __syncthreads();
    }
    IN_BLOCK(item, rows * net.children) level.write(places[item % rows], item / rows, drawn[item / rows][item % rows]);
    __syncthreads();
}

template <class Level>
__device__ void draw_front(const Level& level, const Network& net, const Front& front, int number, Int key) {
    const int end = front.bounds[2 * number + 1];
    for (int start = front.bounds[2 * number] + blockIdx.x * ROWS; start < end; start += gridDim.x * ROWS)
        draw_rows(level, net, front, start, least((int)ROWS, end - start), key);
}
