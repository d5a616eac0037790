/* What all kernels share. Each takes one struct, which launch.py fills in by the names of its fields.
 *
 * Most give a thread one *row*, such as a query, and one *task*, such as a quadrature node. Neighbouring threads have
 * neighbouring rows and the same task, so they take the same path, and their numbers lie side by side. No two threads
 * write to one place, and every sum has a fixed order.
 */
#pragma nv_diag_suppress 177 /* that a function is not used */
#include <math.h>
#include <stdint.h>

#define THREADS 128 /* in a block, at most */
#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS)
#define ON_DEVICE static __device__ __forceinline__

/* For kernels in which a whole block works on one row. They are right for any number of threads. */
#define SHARE(i, first, end) for (int i = (first) + threadIdx.x; i < (end); i += blockDim.x)

struct Vector {
    double *start;
    int64_t step;
    __device__ double &operator[](int64_t index) const { return start[index * step]; }
};

/* An Array of arrays.py, with its three strides. That of an axis of length 1 is 0, so it serves every index. */
struct View {
    double *start;
    int64_t row, task, element;
    __device__ Vector at(int64_t r, int64_t t = 0) const { return {start + r * row + t * task, element}; }
};

struct Thread {
    int64_t row, task;
    bool absent;
    __device__ Thread(int64_t rows, int64_t tasks) {
        const int64_t index = (int64_t)blockIdx.x * blockDim.x + threadIdx.x;
        task = index / rows, row = index - task * rows, absent = task >= tasks;
    }
};
