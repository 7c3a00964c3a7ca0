/* Finding the rank of many numbers among ascending knots: how many knots lie at or below each.
 *
 * A bisection waits for each of its loads, so it is faster to compare with all the knots, in single
 * precision. Rounding keeps their order but for ties, so such a count can only be too high. The
 * caller sees that the number is then below its knot, and bisects.
 */
#ifndef RPKRR_KNOTS_H
#define RPKRR_KNOTS_H

#include "singles.h"

/* Numbers are ranked in runs of at most this many, whose temporaries stay in the L1 cache. */
#define KNOTS_RUN 256
/* The most knots that each number is compared with. More are taken in groups, and bisected. */
#define MOST_MARKS 96

typedef struct {
    const double *knots;
    int32_t count, group, marked;
    double middle, scale;
    float marks[MOST_MARKS]; /* the last knot of each group, less middle and times scale */
} ruler;

INLINE void make_ruler(const double *knots, ptrdiff_t count, ruler *made) {
    made->knots = knots;
    made->count = (int32_t)count;
    made->group = made->count / (MOST_MARKS + 1) + 1;
    made->marked = made->count / made->group;
    made->middle = knots[count / 2];
    made->scale = count > 1 ? 1.0 / (knots[count - 1] - knots[0]) : 1.0;
    for (int32_t c = 0; c < made->marked; c++)
        made->marks[c] = (float)((knots[(c + 1) * made->group - 1] - made->middle) * made->scale);
}

/* The rank of x, which is one of the `span` numbers from `least` on. */
INLINE ptrdiff_t bisect(const double *knots, double x, ptrdiff_t least, ptrdiff_t span) {
    for (; span > 1; span -= span / 2) least += x >= knots[least + span / 2 - 1] ? span / 2 : 0;
    return least;
}

/* Ranks that are right or, rarely, too high. rank has room for KNOTS_RUN. */
INLINE void rough_ranks(const ruler *at, const double *x, ptrdiff_t n, int32_t *restrict rank) {
    float rounded[KNOTS_RUN];
    for (ptrdiff_t i = 0; i < n; i++) rounded[i] = (float)((x[i] - at->middle) * at->scale);
    for (ptrdiff_t i = n; i % (4 * FLANES); i++) rounded[i] = 0.0f;
    for (ptrdiff_t i = 0; i < n; i += 4 * FLANES) {
        fbits sum[4] = {{0}};
        for (int32_t c = 0; c < at->marked; c++)
            UNROLL for (int k = 0; k < 4; k++)
                sum[k] -= (fbits)(fload(rounded + i + k * FLANES) >= at->marks[c]);
        UNROLL for (int k = 0; k < 4; k++) *(fbits *)(rank + i + k * FLANES) = sum[k];
    }
    if (at->group == 1) return;
    const int32_t last = at->count + 1 - at->group;
    for (ptrdiff_t i = 0; i < n; i++)
        rank[i] = rank[i] * at->group < last ? rank[i] * at->group : last;
    /* All the rows take each step of their bisections together. */
    for (int32_t span = at->group; span > 1; span -= span / 2)
        for (ptrdiff_t i = 0; i < n; i++)
            rank[i] += span / 2 & -(x[i] >= at->knots[rank[i] + span / 2 - 1]);
}

#endif
