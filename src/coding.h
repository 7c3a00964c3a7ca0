/* Coding rows for a local basis: a column's warp, its interval and its B-splines. */
#include <string.h>

#include "elementary.h"
#include "knots.h"

/* asinh u = log(1 + e) for u >= 0, where e = u + u^2 / (1 + sqrt(1 + u^2)). */
INLINE vec asinh_of(vec u) {
    const vec size = (vec)((bits)u & ~SIGN);
    /* Beyond this the quotient is u to every digit, and the square would overflow. */
    const vec held = lesser(size, splat(1e150));
    const vec excess = size + size * (held / (1.0 + root(1.0 + held * held)));
    return (vec)((bits)log_ratio(1.0 + excess, splat(1.0), excess) | ((bits)u & SIGN));
}

static void warp(const double *x, ptrdiff_t stride, ptrdiff_t n, double centre, double width,
                 double *restrict out) {
    const double scale = 1.0 / width;
    ptrdiff_t i = 0;
    for (; i + LANES <= n; i += LANES) {
        vec u;
        if (stride == 1) u = load(x + i);
        else UNROLL for (int l = 0; l < LANES; l++) u[l] = x[(i + l) * stride];
        store(out + i, asinh_of((u - centre) * scale));
    }
    for (; i < n; i++) out[i] = asinh_of((splat(x[i * stride]) - centre) * scale)[0];
}

/* Equal buckets between the end knots: so many that few hold two knots, unless those crowd. */
enum { BUCKETS = 2048 };

typedef struct {
    double low, scale;
    int32_t above[BUCKETS + 1]; /* the knots in each bucket and in those below it */
} bucket_table;

INLINE int32_t bucket_of(const bucket_table *table, double x) {
    const double place = (x - table->low) * table->scale, held = place > 0.0 ? place : 0.0;
    return (int32_t)(held < BUCKETS ? held : BUCKETS);
}

/* Return whether the table is worth using: whether few knots share their bucket. */
INLINE int tabulate(const double *knots, ptrdiff_t count, bucket_table *table) {
    ptrdiff_t sharing = 0;
    table->low = knots[0];
    table->scale = BUCKETS / (knots[count - 1] - knots[0]);
    memset(table->above, 0, sizeof table->above);
    for (ptrdiff_t c = 0; c < count; c++) sharing += table->above[bucket_of(table, knots[c])]++ > 0;
    for (int b = 0; b < BUCKETS; b++) table->above[b + 1] += table->above[b];
    return 20 * sharing <= count;
}

/* Ranks that are right or too high, as `rough_ranks` gives them. One step down mends most. */
INLINE void bucket_ranks(const bucket_table *table, const rp_piece *pieces, const double *x,
                         ptrdiff_t n, int32_t *restrict rank) {
    for (ptrdiff_t i = 0; i < n; i++) rank[i] = bucket_of(table, x[i]);
    for (ptrdiff_t i = 0; i < n; i++) {
        const int32_t above = table->above[rank[i]];
        rank[i] = above - (x[i] < pieces[above].start);
    }
}

/* Piece c lies between knots c - 1 and c. Without `values`, only `first` is written. */
static void bsplines(const double *x, ptrdiff_t stride, ptrdiff_t n, const double *knots,
                     ptrdiff_t count, const rp_piece *pieces, int32_t first_column,
                     int32_t *restrict first, double *restrict values) {
    ruler at;
    bucket_table table;
    const int by_bucket = n >= BUCKETS && tabulate(knots, count, &table);
    make_ruler(knots, count, &at);
    for (ptrdiff_t done = 0; done < n; done += KNOTS_RUN) {
        const ptrdiff_t rows = smaller(KNOTS_RUN, n - done);
        double gathered[KNOTS_RUN];
        const double *u = stride == 1 ? x + done : gathered;
        int32_t rank[KNOTS_RUN];
        for (ptrdiff_t i = 0; stride != 1 && i < rows; i++) gathered[i] = x[(done + i) * stride];
        if (by_bucket) bucket_ranks(&table, pieces, u, rows, rank);
        else rough_ranks(&at, u, rows, rank);
        for (ptrdiff_t i = 0; i < rows; i++) {
            const rp_piece *piece = pieces + rank[i];
            if (__builtin_expect(u[i] < piece->start, 0))
                piece = pieces + bisect(knots, u[i], 0, rank[i]);
            first[done + i] = first_column + (int32_t)piece->first;
            if (!values) continue;
            const quad *coef = (const quad *)piece->coef;
            const double t = (u[i] - piece->anchor) * piece->scale;
            ((quad *)values)[done + i] = ((coef[3] * t + coef[2]) * t + coef[1]) * t + coef[0];
        }
    }
}

static rp_range index_range(const int32_t *index, ptrdiff_t n) {
    int32_t low = INT32_MAX, high = INT32_MIN;
    for (ptrdiff_t i = 0; i < n; i++) {
        low = index[i] < low ? index[i] : low;
        high = index[i] > high ? index[i] : high;
    }
    return (rp_range){low, high};
}
