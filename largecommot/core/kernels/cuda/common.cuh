// Shared by every kernel. It needs no system header, so NVRTC compiles it as it stands.
#ifndef LARGECOMMOT_COMMON
#define LARGECOMMOT_COMMON

// 64 bits for every index: a kernel can have more than 2^31 pairs.
typedef long long index_t;

// Threads per block. launch.py uses the same number.
#define BLOCK 256

// |difference| to the power 0, 1 or 2, where 0 to the power 0 is 0.
__device__ inline double distortion_of(double difference, int power) {
    return power == 2 ? difference * difference : power == 1 ? fabs(difference) : difference != 0.0 ? 1.0 : 0.0;
}

// Sums of value * exp(-slope * d) * d^k for k = 0, 1, 2.
struct Moments {
    double sum[3];

    __device__ void add(double value, double distortion, double slope) {
        const double term = value * exp(-slope * distortion);
        sum[0] += term;
        sum[1] += term * distortion;
        sum[2] += term * distortion * distortion;
    }
};

// Each run of `lanes` threads shares one output. Add up their sums, and store moment k at out[k * count + item].
// Every thread of the block must call this, also those past the last output.
__device__ inline void store_moments(Moments own, int lanes, int order, index_t item, index_t count, double* out) {
    __shared__ double partial[3][BLOCK];
    const int lane = threadIdx.x % lanes;
    if (lanes > 1) {
        for (int k = 0; k <= order; ++k) partial[k][threadIdx.x] = own.sum[k];
        for (int step = lanes / 2; step > 0; step /= 2) {
            __syncthreads();
            if (lane < step)
                for (int k = 0; k <= order; ++k) partial[k][threadIdx.x] += partial[k][threadIdx.x + step];
        }
        for (int k = 0; k <= order; ++k) own.sum[k] = partial[k][threadIdx.x];
    }
    if (lane == 0 && item < count)
        for (int k = 0; k <= order; ++k) out[k * count + item] = own.sum[k];
}

__device__ inline index_t thread_number() { return (index_t)blockIdx.x * BLOCK + threadIdx.x; }

#endif
