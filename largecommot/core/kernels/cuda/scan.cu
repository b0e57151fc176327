// out[k] = values[k] + decay[k - 1] * out[k - 1], or its mirror image: the recursion of absolute error.
// values and out are (length, batch). A thread runs through one chunk of one member of the batch.
// Neighbouring threads read neighbouring members, so reads are coalesced. A single line has scan_line.cu.
#include "common.cuh"

// With `finish` 0, store each chunk's last value and the product of its decays, which form a shorter recursion.
// With `finish` 1, start each chunk from `ends`, the solution of that shorter recursion, and store every value.
extern "C" __global__ void scan_chunks(const double* decay, const double* values, double* out, double* ends,
                                       double* products, index_t length, index_t batch, index_t chunk, int backward,
                                       int finish) {
    const index_t number = thread_number() / batch, member = thread_number() % batch;
    const index_t start = number * chunk, end = start + chunk < length ? start + chunk : length;
    if (start >= length) return;
    double running = finish && number > 0 ? ends[(number - 1) * batch + member] : 0.0, product = 1.0;
    for (index_t step = start; step < end; ++step) {
        const index_t place = backward ? length - 1 - step : step;
        const double factor = step == 0 ? 0.0 : decay[backward ? place : place - 1];
        running = values[place * batch + member] + factor * running;
        product *= factor;
        if (finish) out[place * batch + member] = running;
    }
    if (!finish) {
        ends[number * batch + member] = running;
        if (member == 0) products[number] = product;
    }
}
