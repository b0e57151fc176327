// The truncated line, and one axis of a grid. Row i meets columns first[i] to stop[i].
// values is (columns, batch) and out is (order + 1, parts, rows, batch), in C order: each window is summed in that
// many parts. The adjoint swaps x and y.
// On a line, neighbouring lanes read neighbouring columns. On a grid, lanes is 1 and neighbouring threads read
// neighbouring members of the batch. Reads are coalesced either way.
#include "common.cuh"

extern "C" __global__ void window_moments(const double* x, const double* y, const double* row_shift,
                                          const double* column_shift, const index_t* first, const index_t* stop,
                                          const double* values, double* out, index_t rows, index_t batch,
                                          index_t parts, double slope, double limit, int power, int order, int lanes) {
    const index_t item = thread_number() / lanes, items = parts * rows * batch;
    Moments own = {{0.0, 0.0, 0.0}};
    if (item < items) {
        const index_t part = item / (rows * batch), row = item / batch % rows, member = item % batch;
        const index_t start = first[row], width = stop[row] - start, end = start + width * (part + 1) / parts;
        const double position = x[row], shift = row_shift[row];
        for (index_t column = start + width * part / parts + threadIdx.x % lanes; column < end; column += lanes) {
            const double difference = position - y[column];
            if (fabs(difference) <= limit)
                own.add(values[column * batch + member],
                        distortion_of(difference, power) - shift - column_shift[column], slope);
        }
    }
    store_moments(own, lanes, order, item, items, out);
}
