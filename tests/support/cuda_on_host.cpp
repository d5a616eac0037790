/* Run a CUDA kernel's own source on the host, block by block. If there are BARRIERS, each thread of a block is a
 * coroutine, which yields at every one. The file kernel.cu is the source that the package handed to PyCUDA. */
#include <math.h>
#include <ucontext.h>

#include <cstdint>
#include <cstring>
#include <functional>
#include <tuple>
#include <vector>

static struct { int x, y; } threadIdx, blockIdx;
static ucontext_t scheduler, *running;
static bool finished;
static std::function<void()> body;

#define __global__
#define __device__
#define __shared__ static
#define __launch_bounds__(...)
static void __syncthreads() { swapcontext(running, &scheduler); }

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

template <typename T> static T take(const char *packed, size_t &offset) {
    T value;
    offset = (offset + alignof(T) - 1) / alignof(T) * alignof(T);
    std::memcpy(&value, packed + offset, sizeof(T));
    offset += sizeof(T);
    return value;
}

static void thread() { body(), finished = true; }

/* 2 if some threads of a block end while others wait at a barrier. */
static int run_with_barriers(int width, int height, int blocks_x, int blocks_y) {
    const int count = width * height, stack = 1 << 15;
    std::vector<ucontext_t> threads(count);
    std::vector<char> stacks((size_t)count * stack);
    for (int block = 0; block < blocks_x * blocks_y; block++) {
        blockIdx = {block % blocks_x, block / blocks_x};
        for (int t = 0; t < count; t++) {
            getcontext(&threads[t]);
            threads[t].uc_stack.ss_sp = &stacks[(size_t)t * stack], threads[t].uc_stack.ss_size = stack;
            threads[t].uc_link = &scheduler;
            makecontext(&threads[t], thread, 0);
        }
        for (int ended = 0; !ended;) {
            for (int turn = 0; turn < count; turn++) {
                const int t = block % 2 ? count - 1 - turn : turn; /* both orders, so that a missing barrier shows */
                threadIdx = {t % width, t / width}, running = &threads[t], finished = false;
                swapcontext(&scheduler, running);
                ended += finished;
            }
            if (ended % count) return 2;
        }
    }
    return 0;
}

/* 1 if the parameters do not fit the kernel. Launches go forwards and backwards in turn, so that a race shows. */
template <typename... T>
static int launch(void (*kernel)(T...), int number, const char *packed, size_t size, int width, int height, int blocks_x,
                  int blocks_y) {
    size_t offset = 0;
    const std::tuple<T...> arguments{take<T>(packed, offset)...};
    if (offset != size) return 1;
    body = [&] { std::apply(kernel, arguments); };
    if (BARRIERS) return run_with_barriers(width, height, blocks_x, blocks_y);
    const int64_t count = width * height, all = count * blocks_x * blocks_y;
    for (int64_t turn = 0; turn < all; turn++) {
        const int64_t index = number % 2 ? all - 1 - turn : turn;
        const int block = index / count, t = index % count;
        blockIdx = {block % blocks_x, block / blocks_x}, threadIdx = {t % width, t / width};
        body();
    }
    return 0;
}

#define LAUNCHER(name)                                                                                                 \
    extern "C" int launch_##name(const char *packed, size_t size, int width, int height, int blocks_x, int blocks_y) { \
        static int launches;                                                                                           \
        return launch(name, launches++, packed, size, width, height, blocks_x, blocks_y);                              \
    }

#include "kernel.cu"
