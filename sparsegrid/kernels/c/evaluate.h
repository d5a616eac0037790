/* The evaluation kernels, compiled once for each vector width. `kernel_of_width` picks among them at run time. */
#include <string.h>
#if defined(__x86_64__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#include "basis.h"
#include "layout.h"
#include "vector.h"

/* Only the multiply-adds that we write are fused, so that all kernels round alike. Without traps, the compiler may
 * turn the branches of sg_basis into vector selects. */
#ifdef __clang__
#pragma STDC FP_CONTRACT OFF
#define OPTIONS
#else
#define OPTIONS optimize("fp-contract=off", "no-trapping-math"),
#endif

#define JOIN_(name, width) name##_##width
#define JOIN(name, width) JOIN_(name, width)
#define NAME(name) JOIN(name, WIDTH)
#define VECTOR NAME(Vector)
#define INDICES NAME(Indices)
#define FUNCTION static __attribute__((TARGET OPTIONS noinline))
#define INLINE static inline __attribute__((TARGET OPTIONS always_inline))
#define UNROLL _Pragma("GCC unroll 16")

#define WIDTH 2
#define TARGET
#ifdef __aarch64__
#define FMA(a, b, c) vfmaq_f64(c, a, b)
#define FMA1 __builtin_fma
#else
#define FMA(a, b, c) ((a) * (b) + (c))
#define FMA1 FMA
#endif
#define SPLAT(x) ((VECTOR){x, x})
#define GATHER(rows, at) ((VECTOR){rows[at[0]], rows[at[1]]})
#include "template.h"

#ifdef __x86_64__
#define WIDTH 4
#define TARGET target("avx2,fma"),
#define FMA _mm256_fmadd_pd
#define FMA1 __builtin_fma
#define SPLAT _mm256_set1_pd
/* Not the gather instruction: it is slower on AMD, and on Intel since the Downfall microcode. */
#define GATHER(rows, at) ((VECTOR){rows[at[0]], rows[at[1]], rows[at[2]], rows[at[3]]})
#include "template.h"

#define WIDTH 8
#define TARGET target("avx512f,avx512vl,fma"),
#define FMA _mm512_fmadd_pd
#define FMA1 __builtin_fma
#define SPLAT _mm512_set1_pd
#define GATHER(rows, at) \
    ((VECTOR){rows[at[0]], rows[at[1]], rows[at[2]], rows[at[3]], rows[at[4]], rows[at[5]], rows[at[6]], rows[at[7]]})
#include "template.h"
#endif

typedef void (*Kernel)(const Layout *, const Table *, const double *, int, int, int, int, char *, double *);

static Kernel kernel_of_width(int width) {
#ifdef __x86_64__
    if (width > 2) return width == 8 ? evaluate_8 : evaluate_4;
#endif
    return evaluate_2;
}
