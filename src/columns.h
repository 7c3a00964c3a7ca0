/* Reductions down the columns of a block of rows. */
#include <math.h>

#include "vector.h"

static int extremes(const double *a, ptrdiff_t n, ptrdiff_t columns, double *low, double *high) {
    /* In a run of 2 LANES rows, every lane of every vector meets one fixed column. Taking
     * a few vectors of several runs at a time keeps the running bounds in registers. */
    const ptrdiff_t run = 2 * LANES * columns, total = n * columns, whole = total / run * run;
    const ptrdiff_t chunk = run * (columns > 8 ? 8 : 256 / columns);
    bits spoilt = {0};
    for (ptrdiff_t start = 0; start < whole; start += chunk) {
        ptrdiff_t stop = start + chunk < whole ? start + chunk : whole;
        for (ptrdiff_t offset = 0, c = 0; offset < run; offset += 2 * LANES) {
            vec least[2] = {splat(INFINITY), splat(INFINITY)};
            vec most[2] = {splat(-INFINITY), splat(-INFINITY)};
            for (ptrdiff_t i = start + offset; i < stop; i += run)
                UNROLL for (int k = 0; k < 2; k++) {
                    vec v = load(a + i + k * LANES);
                    least[k] = lesser(least[k], v);
                    most[k] = greater(most[k], v);
                    spoilt |= (bits)(v * 0.0 != 0.0);
                }
            for (int l = 0; l < 2 * LANES; l++, c = c + 1 < columns ? c + 1 : 0) {
                double small = least[l / LANES][l % LANES], large = most[l / LANES][l % LANES];
                low[c] = small < low[c] ? small : low[c];
                high[c] = large > high[c] ? large : high[c];
            }
        }
    }
    int bad = 0;
    for (int l = 0; l < LANES; l++) bad |= spoilt[l] != 0;
    for (ptrdiff_t i = whole; i < total; i++) {
        ptrdiff_t c = i % columns;
        low[c] = a[i] < low[c] ? a[i] : low[c];
        high[c] = a[i] > high[c] ? a[i] : high[c];
        bad |= a[i] * 0.0 != 0.0;
    }
    return bad;
}

static void centre(const double *y, ptrdiff_t n, double origin, double *out, double totals[2]) {
    vec sum = {0}, square = {0};
    ptrdiff_t i = 0;
    for (; i + LANES <= n; i += LANES) {
        /* The next run arrives while this one is used. */
        prefetch(y, i + n);
        vec value = load(y + i) - origin;
        store(out + i, value);
        sum += value;
        square += value * value;
    }
    for (; i < n; i++) {
        out[i] = y[i] - origin;
        sum[0] += out[i];
        square[0] += out[i] * out[i];
    }
    for (int l = 0; l < LANES; l++) totals[0] += sum[l], totals[1] += square[l];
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
