/* Run a CUDA kernel's own source on the host, block by block. Each thread of a block is a coroutine, which yields at
 * every barrier. The file kernel.cu is the source that the package handed to PyCUDA. */
#include <ucontext.h>

#include <cstdint>
#include <cstring>
#include <tuple>
#include <vector>

static struct { int x, y; } threadIdx, blockIdx;
static ucontext_t scheduler, *running;
static bool finished;

#define __global__
#define __shared__ static
#define __launch_bounds__(...)
static void __syncthreads() { swapcontext(running, &scheduler); }

#include "kernel.cu"

static const char *parameters;

template <typename T> static T take(size_t &offset) {
    T value;
    offset = (offset + alignof(T) - 1) / alignof(T) * alignof(T);
    std::memcpy(&value, parameters + offset, sizeof(T));
    offset += sizeof(T);
    return value;
}

template <typename... T> static size_t call(void (*kernel)(T...), bool really) {
    size_t offset = 0;
    const std::tuple<T...> arguments{take<T>(offset)...};
    if (really) std::apply(kernel, arguments);
    return offset;
}

static void thread() { call(evaluate, true), finished = true; }

/* 1 if the parameters do not fit the kernel, and 2 if some threads of a block end while others wait at a barrier. */
extern "C" int launch(const char *packed, size_t size, int width, int height, int blocks_x, int blocks_y) {
    parameters = packed;
    if (call(evaluate, false) != size) return 1;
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
