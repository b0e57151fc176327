// Stored pairs in CSR form. out is (order + 1, rows). The adjoint is the same call on the transposed CSR,
// which needs no atomics and gives the same sums in every run.
#include "common.cuh"

extern "C" __global__ void csr_moments(const index_t* pointers, const index_t* columns, const double* distortion,
                                       const double* values, double* out, index_t rows, double slope, int order,
                                       int lanes) {
    const index_t row = thread_number() / lanes;
    Moments own = {{0.0, 0.0, 0.0}};
    if (row < rows) {
        const index_t end = pointers[row + 1];
        for (index_t entry = pointers[row] + threadIdx.x % lanes; entry < end; entry += lanes)
            own.add(values[columns[entry]], distortion[entry], slope);
    }
    store_moments(own, lanes, order, row, rows, out);
}
