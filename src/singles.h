/* Vectors in single precision, for work that needs few digits. */
#ifndef RPKRR_SINGLES_H
#define RPKRR_SINGLES_H

#include "vector.h"

#define FLANES (2 * LANES)

typedef float fvec __attribute__((vector_size(8 * LANES), aligned(4), may_alias));
typedef uint32_t fbits __attribute__((vector_size(8 * LANES), aligned(4), may_alias));

INLINE fvec fload(const float *p) { return *(const fvec *)p; }
INLINE void fstore(float *p, fvec v) { *(fvec *)p = v; }
INLINE fvec fsplat(float x) { return x - (fvec){0}; }
INLINE fvec fchoose(fbits mask, fvec yes, fvec no) {
    return (fvec)((mask & (fbits)yes) | (~mask & (fbits)no));
}

#if X86_LANES == 8
INLINE fvec flesser(fvec a, fvec b) { return _mm512_min_ps(a, b); }
INLINE fvec fgreater(fvec a, fvec b) { return _mm512_max_ps(a, b); }
#elif X86_LANES == 4
INLINE fvec flesser(fvec a, fvec b) { return _mm256_min_ps(a, b); }
INLINE fvec fgreater(fvec a, fvec b) { return _mm256_max_ps(a, b); }
#else
INLINE fvec flesser(fvec a, fvec b) { return fchoose((fbits)(a < b), a, b); }
INLINE fvec fgreater(fvec a, fvec b) { return fchoose((fbits)(a > b), a, b); }
#endif

INLINE fvec fclip(fvec x, float low, float high) {
    return flesser(fgreater(x, fsplat(low)), fsplat(high));
}

INLINE double ftotal(fvec a) {
    double sum = 0.0;
    UNROLL for (int l = 0; l < FLANES; l++) sum += a[l];
    return sum;
}

/* Adding this rounds to an integer, which is left in the low bits of the mantissa. */
#define FROUNDER 0x1.8p23f
#define FONE 0x3F800000u
#define FLN2 0.69314718f

/* e^x for |x| < 87, to five digits: a power of two times a Taylor series. */
INLINE fvec fexp(fvec x) {
    fvec rounded = x * (1.0f / FLN2) + FROUNDER;
    fvec r = x - (rounded - FROUNDER) * FLN2;
    fvec series = 1.0f / 6 + r * (1.0f / 24 + r * (1.0f / 120));
    series = 1.0f + r * (1.0f + r * (0.5f + r * series));
    return series * (fvec)(((fbits)rounded << 23) + FONE);
}

/* log(1 + x) for x > -1, to six digits, by the steps of log_ratio in elementary.h. */
INLINE fvec flog1p(fvec x) {
    const uint32_t sqrt_half = 0x3F3504F3u;
    fbits moved = (fbits)(1.0f + x) + (FONE - sqrt_half);
    fvec exponent = (fvec)((moved >> 23) | (fbits)fsplat(FROUNDER)) - (FROUNDER + 127.0f);
    fvec mantissa = (fvec)((moved & 0x007FFFFFu) + sqrt_half);
    fvec excess = fchoose((fbits)(exponent == 0.0f), x, mantissa - 1.0f);
    fvec z = excess / (2.0f + excess), square = z * z;
    fvec series = 2.0f + square * (2.0f / 3 + square * (2.0f / 5 + square * (2.0f / 7)));
    return exponent * FLN2 + z * series;
}

#endif
