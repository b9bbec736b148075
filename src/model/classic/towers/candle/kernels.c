// The kernels between the matrix products of a step. build.rs compiles this file for the host, and with the `cuda` feature
// for the GPU too. Each kernel is a function of one element. kernels.rs says what its arguments are, and checks their sizes.

#include <math.h>
#include <stdint.h>
#include <string.h>

#define MAX_JOBS 16

// One array that a launch computes. `out` has rows of `columns` elements, of which the first `live` are not padding.
typedef struct {
    void *out, *a, *b;
    uint32_t count, columns, live;
    // The distances between the rows of `a`, and between its columns.
    uint32_t a_row, a_column;
    float l2;
} Job;

typedef struct {
    Job jobs[MAX_JOBS];
    // Whether the operands of the products are bf16. Otherwise they are f32.
    uint32_t is_bf16;
    float beta1, beta2, rate, epsilon, scale, averaging, largest_gradient;
} Launch;

#ifdef __CUDACC__
#define DEVICE static __device__ __forceinline__
#define KERNEL(name)                                                                        \
    extern "C" __global__ void postclick_##name(const __grid_constant__ Launch launch) {    \
        uint32_t at = blockIdx.x * blockDim.x + threadIdx.x;                                \
        if (at < launch.jobs[blockIdx.y].count) name(&launch, &launch.jobs[blockIdx.y], at); \
    }
#else
#define DEVICE static inline
#define KERNEL(name)                                                        \
    void postclick_##name(const Launch *launch) {                           \
        for (const Job *job = launch->jobs; job < launch->jobs + MAX_JOBS; job++) \
            for (uint32_t at = 0; at < job->count; at++) name(launch, job, at); \
    }
#endif

DEVICE float from_bits(uint32_t bits) {
    float number;
    memcpy(&number, &bits, sizeof bits);
    return number;
}

DEVICE float load(const Launch *launch, const void *operand, uint32_t at) {
    return launch->is_bf16 ? from_bits((uint32_t)((const uint16_t *)operand)[at] << 16) : ((const float *)operand)[at];
}

DEVICE void store(const Launch *launch, void *operand, uint32_t at, float number) {
    uint32_t bits;
    memcpy(&bits, &number, sizeof bits);
    // Rounding would turn the GPU's NaN, whose bits are all set, into zero.
    if (launch->is_bf16) ((uint16_t *)operand)[at] = number != number ? 0x7fc0 : (bits + 0x8000) >> 16;
    else ((float *)operand)[at] = number;
}

// The first column of padding holds a 1, by which the next product adds its biases.
DEVICE float padding(const Job *job, uint32_t column) { return column == job->live; }

DEVICE float flush_denormal(float number) { return fabsf(number) < 1e-30f ? 0 : number; }

// plan.rs describes the words of `plan`.
DEVICE void pool(const Launch *launch, const Job *job, uint32_t at) {
    const uint32_t *plan = (const uint32_t *)job->a, column = at % job->columns;
    float sum = padding(job, column);
    if (column < job->live) {
        const uint32_t *place = plan + 4 + 2 * column, *terms = plan + plan[2], *weights = plan + plan[3];
        const uint32_t *run = plan + plan[1] + ((const uint32_t *)job->b)[at / job->columns] * plan[0] + place[0];
        for (uint32_t term = run[0]; term < run[1]; term++)
            sum += from_bits(terms[2 * term + 1]) * from_bits(weights[terms[2 * term] + place[1]]);
    }
    store(launch, job->out, at, sum);
}
KERNEL(pool)

// A NaN passes, so that the step is skipped.
DEVICE void rectify(const Launch *launch, const Job *job, uint32_t at) {
    uint32_t column = at % job->columns;
    float value = load(launch, job->a, at);
    store(launch, job->out, at, column >= job->live ? padding(job, column) : value <= 0 ? 0 : value);
}
KERNEL(rectify)

// The logit is summed in f32, with the f32 weights. A bf16 product would round it to three digits.
DEVICE void logit(const Launch *launch, const Job *job, uint32_t row) {
    float sum = 0;
    for (uint32_t column = 0; column <= job->live; column++)
        sum += load(launch, job->a, row * job->a_row + column) * ((const float *)job->b)[column * job->columns];
    ((float *)job->out)[row] = sum;
}
KERNEL(logit)

DEVICE float slope(const Launch *launch, const Job *job, uint32_t at) {
    return load(launch, job->a, at / job->columns * job->a_row + at % job->columns * job->a_column);
}

DEVICE void mask(const Launch *launch, const Job *job, uint32_t at) {
    int passes = at % job->columns < job->live && load(launch, job->b, at) != 0;
    store(launch, job->out, at, passes ? slope(launch, job, at) : 0);
}
KERNEL(mask)

DEVICE void widen(const Launch *launch, const Job *job, uint32_t at) { ((float *)job->out)[at] = slope(launch, job, at); }
KERNEL(widen)

DEVICE void scale(const Launch *launch, const Job *job, uint32_t at) {
    float slope = job->a ? load(launch, job->a, at) : at % job->columns == 0;
    store(launch, job->out, at, slope * ((const float *)job->b)[at / job->columns]);
}
KERNEL(scale)

// The host cannot skip the step for this gradient without waiting for it, so a weight whose gradient is not safe stays.
DEVICE void adam(const Launch *launch, const Job *job, uint32_t at) {
    float *weight = (float *)job->b + at, *average = weight + job->count, *mean = average + job->count, *square = mean + job->count;
    float gradient = job->a ? load(launch, job->a, at) : 0;
    if (!(fabsf(gradient) < launch->largest_gradient)) return;
    gradient = gradient * launch->scale + job->l2 * *weight;
    *mean = flush_denormal(launch->beta1 * *mean + (1 - launch->beta1) * gradient);
    *square = flush_denormal(launch->beta2 * *square + (1 - launch->beta2) * gradient * gradient);
    *weight = flush_denormal(*weight - launch->rate * *mean / (sqrtf(*square) + launch->epsilon));
    *average = flush_denormal(*average + launch->averaging * (*weight - *average));
    store(launch, job->out, at, *weight);
}
KERNEL(adam)
