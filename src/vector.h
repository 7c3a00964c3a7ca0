/* Portable vectors at the width of the target instruction set. */
#ifndef RPKRR_VECTOR_H
#define RPKRR_VECTOR_H

#include "rpkrr.h"

/* RP_EMULATE_LANES builds any width without its instructions, to test it on any processor. */
#if defined(RP_EMULATE_LANES)
#define LANES RP_EMULATE_LANES
#elif defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX2__)
#define LANES 4
#else
#define LANES 2
#endif

/* The width in doubles of the x86 intrinsics in use, or 0. */
#if defined(__AVX2__) && !defined(RP_EMULATE_LANES)
#include <immintrin.h>
#define X86_LANES LANES
#else
#define X86_LANES 0
#endif

/* Instrumenting every inlined and unrolled copy would take the sanitizers minutes. */
#if defined(__SANITIZE_ADDRESS__)
#define INLINE static inline
#define UNROLL
#else
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
#endif

typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef uint64_t bits __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
/* Four doubles on every instruction set: a row's B-splines, or four powers of a moment. */
typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));

/* Start fetching p[offset], which need not exist. */
INLINE void prefetch(const double *p, ptrdiff_t offset) {
    __builtin_prefetch((const void *)((uintptr_t)p + 8 * (uintptr_t)offset));
}

INLINE ptrdiff_t smaller(ptrdiff_t a, ptrdiff_t b) { return a < b ? a : b; }

INLINE vec load(const double *p) { return *(const vec *)p; }
INLINE void store(double *p, vec v) { *(vec *)p = v; }
INLINE vec splat(double x) { return x - (vec){0}; }
INLINE vec choose(bits mask, vec yes, vec no) {
    return (vec)((mask & (bits)yes) | (~mask & (bits)no));
}

#if X86_LANES == 8
INLINE vec lesser(vec a, vec b) { return _mm512_min_pd(a, b); }
INLINE vec greater(vec a, vec b) { return _mm512_max_pd(a, b); }
INLINE vec root(vec a) { return _mm512_sqrt_pd(a); }
#elif X86_LANES == 4
INLINE vec lesser(vec a, vec b) { return _mm256_min_pd(a, b); }
INLINE vec greater(vec a, vec b) { return _mm256_max_pd(a, b); }
INLINE vec root(vec a) { return _mm256_sqrt_pd(a); }
#else
INLINE vec lesser(vec a, vec b) { return choose((bits)(a < b), a, b); }
INLINE vec greater(vec a, vec b) { return choose((bits)(a > b), a, b); }
INLINE vec root(vec a) {
    UNROLL for (int l = 0; l < LANES; l++) a[l] = __builtin_sqrt(a[l]);
    return a;
}
#endif

INLINE int any(bits mask) {
#if X86_LANES == 4
    return _mm256_movemask_pd((vec)mask);
#else
    uint64_t found = 0;
    UNROLL for (int l = 0; l < LANES; l++) found |= mask[l];
    return found != 0;
#endif
}

INLINE double total(vec a) {
    double sum = 0.0;
    UNROLL for (int l = 0; l < LANES; l++) sum += a[l];
    return sum;
}

#endif
