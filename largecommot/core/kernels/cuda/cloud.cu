// All pairs of scattered points. x is (dimensions, rows), y is (dimensions, columns) and out is (order + 1, rows).
// A thread owns a row. The block stages BLOCK columns at a time in shared memory, where all its rows reuse them.
#include "common.cuh"

// Coordinates beyond these are read from global memory, where all threads of a warp ask for the same address.
#define STAGED 8

extern "C" __global__ void point_moments(const double* x, const double* y, const double* row_shift,
                                         const double* column_shift, const double* values, double* out, index_t rows,
                                         index_t columns, index_t dimensions, double slope, double limit, int power,
                                         int order) {
    __shared__ double tile[STAGED][BLOCK], tile_shift[BLOCK], tile_value[BLOCK];
    const index_t row = thread_number();
    Moments own = {{0.0, 0.0, 0.0}};
    for (index_t start = 0; start < columns; start += BLOCK) {
        const index_t mine = start + threadIdx.x;
        if (mine < columns) {
            for (index_t axis = 0; axis < dimensions && axis < STAGED; ++axis)
                tile[axis][threadIdx.x] = y[axis * columns + mine];
            tile_shift[threadIdx.x] = column_shift[mine];
            tile_value[threadIdx.x] = values[mine];
        }
        __syncthreads();
        for (int place = 0; row < rows && place < BLOCK && start + place < columns; ++place) {
            double distortion = 0.0;
            bool allowed = true;
            for (index_t axis = 0; axis < dimensions; ++axis) {
                const double other = axis < STAGED ? tile[axis][place] : y[axis * columns + start + place];
                const double difference = x[axis * rows + row] - other;
                allowed = allowed && fabs(difference) <= limit;
                distortion += distortion_of(difference, power);
            }
            if (allowed) own.add(tile_value[place], distortion - row_shift[row] - tile_shift[place], slope);
        }
        __syncthreads();
    }
    store_moments(own, 1, order, row, rows, out);
}
