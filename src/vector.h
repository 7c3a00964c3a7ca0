/* Portable vectors and elementary functions at the width of the target instruction set. */
#ifndef RPKRR_VECTOR_H
#define RPKRR_VECTOR_H

#include "rpkrr.h"

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX2__)
#define LANES 4
#else
#define LANES 2
#endif

#if defined(__AVX2__)
#include <immintrin.h>
#endif

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef uint64_t bits __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
/* Four doubles on every instruction set: a row's B-splines, or four powers of a moment. */
typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));

/* Start fetching p[offset], which need not exist. */
INLINE void prefetch(const double *p, ptrdiff_t offset) {
    __builtin_prefetch((const void *)((uintptr_t)p + 8 * (uintptr_t)offset));
}

INLINE vec load(const double *p) { return *(const vec *)p; }
INLINE void store(double *p, vec v) { *(vec *)p = v; }
INLINE vec splat(double x) { return x - (vec){0}; }
INLINE vec choose(bits mask, vec yes, vec no) {
    return (vec)((mask & (bits)yes) | (~mask & (bits)no));
}

#if LANES == 8
INLINE vec lesser(vec a, vec b) { return _mm512_min_pd(a, b); }
INLINE vec greater(vec a, vec b) { return _mm512_max_pd(a, b); }
INLINE vec root(vec a) { return _mm512_sqrt_pd(a); }
#elif LANES == 4
INLINE vec lesser(vec a, vec b) { return _mm256_min_pd(a, b); }
INLINE vec greater(vec a, vec b) { return _mm256_max_pd(a, b); }
INLINE vec root(vec a) { return _mm256_sqrt_pd(a); }
#else
INLINE vec lesser(vec a, vec b) { return choose((bits)(a < b), a, b); }
INLINE vec greater(vec a, vec b) { return choose((bits)(a > b), a, b); }
INLINE vec root(vec a) { return (vec){__builtin_sqrt(a[0]), __builtin_sqrt(a[1])}; }
#endif

/* yes where a >= b, and no elsewhere. */
INLINE bits where_at_least(vec a, vec b, bits yes, bits no) {
#if LANES == 8
    return (bits)_mm512_mask_blend_pd(_mm512_cmp_pd_mask(a, b, _CMP_GE_OQ), (vec)no, (vec)yes);
#else
    return (bits)choose((bits)(a >= b), (vec)yes, (vec)no);
#endif
}

INLINE vec horner(vec x, const double *coef, ptrdiff_t terms) {
    vec sum = splat(coef[0]);
    UNROLL for (ptrdiff_t k = 1; k < terms; k++) sum = sum * x + coef[k];
    return sum;
}

/* Adding this rounds to an integer, which is left in the low bits of the mantissa. */
#define ROUNDER 0x1.8p52
/* Kernel values below 2^-CUTOFF are zero, so that no product of two is subnormal. */
#define CUTOFF 400.0

/* Chebyshev fit of 2^r on [-1/2, 1/2]. */
static const double EXP2[] = {
    4.4549605981865186e-10, 7.072585949269223e-09, 1.0178062445845774e-07, 1.321544258792169e-06,
    1.525273382983612e-05,  0.0001540353044173605, 0.0013333558146416936,  0.009618129107606888,
    0.0555041086648216,     0.24022650695910097,   0.6931471805599453,     1.0};

INLINE vec fraction(vec x) { return (ROUNDER - (ROUNDER - x)) - x; }

/* value, which is 2^fraction(x), times 2 to the rest of -x. */
INLINE vec scaled(vec value, vec x) {
    bits shift = (bits)(ROUNDER - x) << 52;
#if LANES == 8
    __mmask8 small = _mm512_cmp_pd_mask(x, splat(CUTOFF), _CMP_LT_OQ);
    return (vec)_mm512_maskz_add_epi64(small, (__m512i)value, (__m512i)shift);
#else
    return (vec)(((bits)value + shift) & (bits)(x < CUTOFF));
#endif
}

/* 2^(-x) for x >= 0, within two units in the last place. */
INLINE vec halving(vec x) { return scaled(horner(fraction(x), EXP2, 12), x); }

/* The same for CHAINS vectors, with their steps interleaved. */
#define CHAINS 6
INLINE void halve_in_place(double *x) {
    vec r[CHAINS], sum[CHAINS];
    UNROLL for (int k = 0; k < CHAINS; k++) {
        r[k] = fraction(load(x + k * LANES));
        sum[k] = splat(EXP2[0]);
    }
    /* Left rolled, or the compiler puts the chains back one after another. */
    _Pragma("GCC unroll 1") for (int term = 1; term < 12; term++)
        UNROLL for (int k = 0; k < CHAINS; k++) sum[k] = sum[k] * r[k] + EXP2[term];
    UNROLL for (int k = 0; k < CHAINS; k++)
        store(x + k * LANES, scaled(sum[k], load(x + k * LANES)));
}

#endif
