// The recursion of scan.cu on a single line, where neighbouring threads own chunks that are far apart in memory.
// A block therefore moves its stretch through shared memory, and all reads and writes of global memory are coalesced.
#include "common.cuh"

// fused.py uses the same number. One spare place after each chunk keeps the threads off each other's memory banks.
#define CHUNK 8
#define STAGED_AT(step) ((step) + (step) / CHUNK)

// `finish`, `ends` and `products` are as in scan.cu.
extern "C" __global__ void scan_line(const double* decay, const double* values, double* out, double* ends,
                                     double* products, index_t length, int backward, int finish) {
    __shared__ double value[BLOCK * (CHUNK + 1)], factor[BLOCK * (CHUNK + 1)];
    const index_t first = (index_t)blockIdx.x * BLOCK * CHUNK, number = thread_number();
    for (int own = threadIdx.x; own < BLOCK * CHUNK; own += BLOCK) {
        const index_t step = first + own, place = backward ? length - 1 - step : step;
        value[STAGED_AT(own)] = step < length ? values[place] : 0.0;
        factor[STAGED_AT(own)] = step >= length ? 1.0 : step == 0 ? 0.0 : decay[backward ? place : place - 1];
    }
    __syncthreads();
    if (number * CHUNK < length) {
        double running = finish && number > 0 ? ends[number - 1] : 0.0, product = 1.0;
        const int start = STAGED_AT((int)threadIdx.x * CHUNK);
        for (int at = start; at < start + CHUNK; ++at) {
            value[at] = running = value[at] + factor[at] * running;
            product *= factor[at];
        }
        if (!finish) {
            ends[number] = running;
            products[number] = product;
        }
    }
    __syncthreads();
    for (int own = threadIdx.x; finish && own < BLOCK * CHUNK && first + own < length; own += BLOCK)
        out[backward ? length - 1 - (first + own) : first + own] = value[STAGED_AT(own)];
}
