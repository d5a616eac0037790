/* Run a CUDA kernel's own source on the host, block by block. The file kernel.cu is what the package handed to PyCUDA.
 *
 * In a kernel with barriers each thread of a block is a coroutine, which runs alone from one barrier to the next. Threads
 * and blocks go forwards and backwards in turn, so that a missing barrier or a race changes the result. */
#undef _FORTIFY_SOURCE /* it forbids a jump to another stack */
#include <math.h>
#include <setjmp.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

static struct { int x; } threadIdx, blockIdx, blockDim;
static jmp_buf scheduler, threads[1024];
static void (*body)();
static int barrier; /* the line at which the last thread stopped, or 0 if it ended */
static bool is_alone;

#define __global__
#define __device__
#define __shared__ static
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(...)
#define __syncthreads() wait_at(__LINE__)

static void wait_at(int line) {
    barrier = line;
    if (!is_alone && !_setjmp(threads[threadIdx.x])) _longjmp(scheduler, 1);
}

/* What CUDA's library has, and the host's has not. */
static double normcdf(double a) { return erfc(-a * sqrt(0.5)) / 2; }
static double erfcx(double a) { return expl((long double)a * a) * erfcl(a); }
static double inverse(double (*rising)(double), double value) {
    double low = -40, high = 40;
    for (int halving = 0; halving < 100; halving++) (rising((low + high) / 2) < value ? low : high) = (low + high) / 2;
    return low > -40 && high < 40 ? low : NAN;
}
static double erfinv(double a) { return inverse(erf, a); }
static double normcdfinv(double a) { return inverse(normcdf, a); }

static void thread() {
    while (true) wait_at(0), body();
}

static void resume(int t) {
    threadIdx.x = t;
    if (!_setjmp(scheduler)) _longjmp(threads[t], 1);
}

static void make_thread(int t) {
    ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_size = 1 << 17, context.uc_stack.ss_sp = malloc(1 << 17);
    makecontext(&context, thread, 0);
    threadIdx.x = t;
    if (!_setjmp(scheduler)) setcontext(&context);
}

/* False unless all the block's threads meet at each barrier. */
static bool run_together(bool backwards) {
    static int made;
    while (made < blockDim.x) make_thread(made++);
    do {
        for (int turn = 0, met = 0; turn < blockDim.x; turn++, met = barrier) {
            resume(backwards ? blockDim.x - 1 - turn : turn);
            if (turn && barrier != met) return made = 0;
        }
    } while (barrier);
    return true;
}

/* 1 if the parameter does not fit the kernel, and 2 if threads miss a barrier. */
template <typename Job>
static int launch(void (*kernel)(Job), bool has_barriers, const char *packed, int size, int width, int blocks, bool thorough) {
    static Job job;
    static void (*chosen)(Job);
    static int launches;
    if (size != sizeof job) return 1;
    memcpy(&job, packed, size), chosen = kernel, body = [] { chosen(job); };
    const bool backwards = launches++ % 2;
    is_alone = !has_barriers || !thorough, blockDim.x = has_barriers && !thorough ? 1 : width, barrier = 0;
    for (int block = 0; block < blocks; block++) {
        blockIdx.x = backwards ? blocks - 1 - block : block;
        if (!is_alone && !run_together(backwards != block % 2)) return 2;
        for (int t = 0; is_alone && t < blockDim.x; t++) threadIdx.x = backwards ? blockDim.x - 1 - t : t, kernel(job);
    }
    return barrier && !has_barriers ? 2 : 0;
}

#define LAUNCHER(name, has_barriers)                                                                   \
    extern "C" int launch_##name(const char *packed, int size, int width, int blocks, int thorough) { \
        return launch(name, has_barriers, packed, size, width, blocks, thorough);                     \
    }

#include "kernel.cu"
