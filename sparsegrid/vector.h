/* Vector instructions, chosen at run time: a cluster's compute nodes may differ from the machine that built us.
 *
 * SG_DISPATCH before a function compiles it once for each instruction set, and the loader picks the best. Whatever it
 * calls must be SG_INLINE to share in that. On aarch64, NEON is always there and one version is enough.
 */
#ifndef SPARSEGRID_VECTOR_H
#define SPARSEGRID_VECTOR_H

#include <stdint.h> /* defines __GLIBC__, whose loader does the choosing */

#define SG_INLINE static inline __attribute__((always_inline, unused))

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define SG_DISPATCH __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 6
#define SG_DISPATCH __attribute__((target_clones("avx512f", "fma", "default")))
#else
#define SG_DISPATCH
#endif

/* The doubles in the widest vector that this processor multiplies and adds in one instruction. */
static inline int sg_vector_width(void) {
#ifdef __x86_64__
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 2;
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") ? 8 : 4;
#else
    return 2;
#endif
}

#ifdef _OPENMP
#define SG_OPENMP 1
#else
#define SG_OPENMP 0
#endif

#endif
