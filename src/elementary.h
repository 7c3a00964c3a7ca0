/* Exponentials and logarithms of vectors. */
#ifndef RPKRR_ELEMENTARY_H
#define RPKRR_ELEMENTARY_H

#include "vector.h"

#define LN2 0.6931471805599453
#define LOG2E 1.4426950408889634
/* The fields of a double, and the bits of 1.0. */
#define SIGN 0x8000000000000000
#define MANTISSA 0x000FFFFFFFFFFFFF
#define ONE 0x3FF0000000000000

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

/* -x less its nearest integer. */
INLINE vec remainder_of_minus(vec x) { return (ROUNDER - (ROUNDER - x)) - x; }

/* value times 2^round(-x), or zero beyond the cutoff. */
INLINE vec times_whole_power(vec value, vec x) {
    bits shift = (bits)(ROUNDER - x) << 52;
#if X86_LANES == 8
    __mmask8 small = _mm512_cmp_pd_mask(x, splat(CUTOFF), _CMP_LT_OQ);
    return (vec)_mm512_maskz_add_epi64(small, (__m512i)value, (__m512i)shift);
#else
    return (vec)(((bits)value + shift) & (bits)(x < CUTOFF));
#endif
}

/* 2^(-x) for x >= 0, within two units in the last place. */
INLINE vec exp2_minus(vec x) {
    return times_whole_power(horner(remainder_of_minus(x), EXP2, 12), x);
}

/* The same for CHAINS vectors, with their steps interleaved. */
#define CHAINS 6
INLINE void exp2_minus_in_place(double *x) {
    vec r[CHAINS], sum[CHAINS];
    UNROLL for (int k = 0; k < CHAINS; k++) {
        r[k] = remainder_of_minus(load(x + k * LANES));
        sum[k] = splat(EXP2[0]);
    }
    /* Left rolled, or the compiler puts the chains back one after another. */
    _Pragma("GCC unroll 1") for (int term = 1; term < 12; term++)
        UNROLL for (int k = 0; k < CHAINS; k++) sum[k] = sum[k] * r[k] + EXP2[term];
    UNROLL for (int k = 0; k < CHAINS; k++)
        store(x + k * LANES, times_whole_power(sum[k], load(x + k * LANES)));
}

/* e^x for |x| < 700. ln 2 is subtracted in two parts, the first with trailing zeros, so that the
 * remainder keeps its digits (Cody and Waite's reduction). */
INLINE vec exp_of(vec x) {
    const double ln2_high = 0x1.62e42feep-1, ln2_low = 0x1.a39ef35793c76p-33;
    vec rounded = x * LOG2E + ROUNDER, whole = rounded - ROUNDER;
    vec remainder = x - whole * ln2_high - whole * ln2_low;
    return horner(remainder * LOG2E, EXP2, 12) * (vec)(((bits)rounded << 52) + ONE);
}

/* A positive normal number as mantissa * 2^exponent, with the mantissa in [sqrt(1/2), sqrt(2)). */
typedef struct {
    vec mantissa, exponent;
} binary_parts;

INLINE binary_parts split(vec u) {
    const uint64_t sqrt_half = 0x3FE6A09E667F3BCD;
    bits moved = (bits)u + (ONE - sqrt_half);
    vec exponent = (vec)((moved >> 52) | (bits)splat(ROUNDER)) - (ROUNDER + 1023.0);
    return (binary_parts){(vec)((moved & MANTISSA) + sqrt_half), exponent};
}

/* log((1 + z) / (1 - z)) by its Taylor series, for the z of a mantissa: |z| < 0.172. */
INLINE vec twice_atanh(vec z) {
    static const double coef[] = {2.0 / 19, 2.0 / 17, 2.0 / 15, 2.0 / 13, 2.0 / 11,
                                  2.0 / 9,  2.0 / 7,  2.0 / 5,  2.0 / 3,  2.0};
    return z * horner(z * z, coef, 10);
}

/* log u, for a positive normal u. */
INLINE vec log_of(vec u) {
    binary_parts parts = split(u);
    return parts.exponent * LN2 + twice_atanh((parts.mantissa - 1.0) / (parts.mantissa + 1.0));
}

/* log(a / b). Given the difference a - b, it keeps its digits when the ratio is close to 1. */
INLINE vec log_ratio(vec a, vec b, vec difference) {
    binary_parts parts = split(a / b);
    bits close = (bits)(parts.exponent == 0.0);
    vec top = choose(close, difference, parts.mantissa - 1.0);
    vec bottom = choose(close, a + b, parts.mantissa + 1.0);
    return parts.exponent * LN2 + twice_atanh(top / bottom);
}

#endif
