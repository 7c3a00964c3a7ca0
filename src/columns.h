/* Reductions down the columns of a block of rows. */
#include <math.h>

#include "vector.h"

/* Rows of up to this many columns are taken several together, so that vectors are full. */
#define NARROW 32
/* Doubles by which fetching runs ahead of reading: a page, whose end stops the processor's own. */
#define FETCH_AHEAD 512

/* Widen each column's bounds by n rows, of at least LANES columns. Return whether any value is
 * not finite. Four rows share each load and store of the bounds. A vector may overlap the one
 * before, and the last row may be repeated: neither changes a bound. */
static int widen(const double *a, ptrdiff_t n, ptrdiff_t columns, double *low, double *high) {
    bits spoilt = {0};
    for (ptrdiff_t i = 0; i < n; i += 4) {
        const double *rows[4];
        UNROLL for (int k = 0; k < 4; k++) rows[k] = a + (i + k < n ? i + k : n - 1) * columns;
        for (ptrdiff_t next = 0; next < columns; next += LANES) {
            ptrdiff_t c = next + LANES <= columns ? next : columns - LANES;
            vec least = load(low + c), most = load(high + c);
            UNROLL for (int k = 0; k < 4; k++) {
                vec v = load(rows[k] + c);
                least = lesser(least, v);
                most = greater(most, v);
                spoilt |= (bits)(v - v != 0.0);
            }
            UNROLL for (int line = 0; line < 4 * LANES; line += 8)
                prefetch(rows[0], 4 * (columns + next) + line + FETCH_AHEAD);
            store(low + c, least);
            store(high + c, most);
        }
    }
    int bad = 0;
    for (int l = 0; l < LANES; l++) bad |= spoilt[l] != 0;
    return bad;
}

static int extremes(const double *a, ptrdiff_t n, ptrdiff_t columns, double *low, double *high) {
    if (columns > NARROW) return widen(a, n, columns, low, high);
    /* Read runs of rows as the rows of a wider matrix, whose column j is column j % columns. */
    const ptrdiff_t run = NARROW / columns * LANES, width = run * columns, runs = n / run;
    double least[NARROW * LANES], most[NARROW * LANES];
    for (ptrdiff_t j = 0; j < width; j++) least[j] = INFINITY, most[j] = -INFINITY;
    int bad = widen(a, runs, width, least, most);
    const double *rest = a + runs * width;
    for (ptrdiff_t j = 0; j < n % run * columns; j++) {
        least[j] = rest[j] < least[j] ? rest[j] : least[j];
        most[j] = rest[j] > most[j] ? rest[j] : most[j];
        bad |= rest[j] - rest[j] != 0.0;
    }
    for (ptrdiff_t j = 0; j < width; j += columns)
        for (ptrdiff_t c = 0; c < columns; c++) {
            low[c] = least[j + c] < low[c] ? least[j + c] : low[c];
            high[c] = most[j + c] > high[c] ? most[j + c] : high[c];
        }
    return bad;
}

/* Rows are short, so these two end a row with a vector that overlaps the one before it. */
static void standardise(const double *a, ptrdiff_t lda, ptrdiff_t n, ptrdiff_t columns,
                        const double *centre, const double *scale, const double *shift, double *out,
                        ptrdiff_t ldo) {
    for (ptrdiff_t i = 0; i < n; i++, a += lda, out += ldo) {
        for (ptrdiff_t c = 0; columns < LANES && c < columns; c++)
            out[c] = (a[c] - centre[c]) * scale[c] - shift[c];
        for (ptrdiff_t start = 0; columns >= LANES && start < columns; start += LANES) {
            const ptrdiff_t c = start < columns - LANES ? start : columns - LANES;
            store(out + c, (load(a + c) - load(centre + c)) * load(scale + c) - load(shift + c));
        }
    }
}

static void scale_rows(const double *a, ptrdiff_t lda, ptrdiff_t n, ptrdiff_t columns,
                       const double *factor, double *out, ptrdiff_t ldo) {
    if (columns < LANES) {
        for (ptrdiff_t c = 0; c < columns; c++)
            for (ptrdiff_t i = 0; i < n; i++)
                out[i * ldo + c] = (factor ? factor[i] : 1.0) * a[i * lda + c];
        return;
    }
    for (ptrdiff_t i = 0; i < n; i++, a += lda, out += ldo) {
        const double own = factor ? factor[i] : 1.0;
        for (ptrdiff_t start = 0; start < columns; start += LANES) {
            const ptrdiff_t c = start < columns - LANES ? start : columns - LANES;
            store(out + c, own * load(a + c));
        }
    }
}

static void scatter(const int64_t *group, ptrdiff_t n, const double *factor, ptrdiff_t factors,
                    const double *rows, ptrdiff_t columns, double *sums) {
    for (ptrdiff_t i = 0; i < n; i++)
        for (ptrdiff_t f = 0; f < factors; f++) {
            double *restrict target = sums + (group[i] * factors + f) * columns;
            const double *restrict row = rows + i * columns;
            double scale = factor[i * factors + f];
            for (ptrdiff_t c = 0; c < columns; c++) target[c] += scale * row[c];
        }
}
