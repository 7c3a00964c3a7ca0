/* Local bases, in which a row touches four neighbouring functions of each term.
 *
 * Adding four doubles at an arbitrary column is slow: the access may straddle a cache line, or
 * part of a store still in flight. So where a term has few columns beside the rows, sums go first
 * to aligned slots in a work array, one slot for each value of `first`, and are folded in after.
 */
#include <string.h>

#include "knots.h"

/* Rows per step: one step's temporaries stay in the L1 cache, and a band's values in L2. */
enum { LOCAL_RUN = 256, LOCAL_BAND = 4096 };

INLINE ptrdiff_t smaller(ptrdiff_t a, ptrdiff_t b) { return a < b ? a : b; }

/* Piece c lies between knots c - 1 and c. */
static void bsplines(const double *x, ptrdiff_t stride, ptrdiff_t n, const double *knots,
                     ptrdiff_t count, const rp_piece *pieces, int32_t first_column,
                     int32_t *restrict first, double *restrict values) {
    ruler at;
    make_ruler(knots, count, &at);
    for (ptrdiff_t done = 0; done < n; done += KNOTS_RUN) {
        const ptrdiff_t rows = smaller(KNOTS_RUN, n - done);
        double u[KNOTS_RUN];
        int32_t rank[KNOTS_RUN];
        if (stride == 1) memcpy(u, x + done, (size_t)rows * sizeof(double));
        else for (ptrdiff_t i = 0; i < rows; i++) u[i] = x[(done + i) * stride];
        rough_ranks(&at, u, rows, rank);
        for (ptrdiff_t i = 0; i < rows; i++) {
            const rp_piece *piece = pieces + rank[i];
            if (__builtin_expect(u[i] < piece->start, 0))
                piece = pieces + bisect(knots, u[i], 0, rank[i]);
            const quad *coef = (const quad *)piece->coef;
            const double t = (u[i] - piece->anchor) * piece->scale;
            ((quad *)values)[done + i] = ((coef[3] * t + coef[2]) * t + coef[1]) * t + coef[0];
            first[done + i] = first_column + (int32_t)piece->first;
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

/* One term of a block, from some row on. */
typedef struct {
    const int32_t *first;
    const double *values;
    ptrdiff_t low, slots; /* first is one of low, ..., low + slots - 1 */
} term;

INLINE term term_of(const rp_local *block, ptrdiff_t j, ptrdiff_t row) {
    const rp_range range = block->ranges[j];
    return (term){block->first + j * block->first_stride + row,
                  block->values + j * block->values_stride + 4 * row, range.low,
                  range.high - range.low + 1};
}

/* Clear `size` doubles of work, if they fit and cost less than the additions they speed up. */
INLINE int cleared(double *work, ptrdiff_t size, ptrdiff_t additions) {
    if (size > RP_LOCAL_WORK || 2 * size > additions) return 0;
    memset(work, 0, (size_t)size * sizeof(double));
    return 1;
}

/* Add each row's 4 x 4 product w a b', whose rows go ld apart, at
 * out[(a.first - a.low) a_step + (b.first - b.low) b_step]. */
INLINE void add_outer(term a, term b, const double *weight, ptrdiff_t n, ptrdiff_t a_step,
                      ptrdiff_t b_step, ptrdiff_t ld, double *restrict out) {
    const ptrdiff_t origin = a.low * a_step + b.low * b_step;
    for (ptrdiff_t i = 0; i < n; i++) {
        double *target = out + (a.first[i] * a_step + b.first[i] * b_step - origin);
        quad right = ((const quad *)b.values)[i];
        if (weight) right *= weight[i];
        UNROLL for (int r = 0; r < 4; r++)
            *(quad *)(target + r * ld) += a.values[4 * i + r] * right;
    }
}

/* The block of the Gram matrix between two terms; corner is its first entry. */
INLINE void add_pair(term a, term b, const double *weight, ptrdiff_t n, double *corner,
                     ptrdiff_t ld, double *work) {
    const ptrdiff_t height = a.slots + 3;
    const quad *sums = (const quad *)work;
    if (a.first == b.first && cleared(work, 16 * a.slots, 16 * n)) {
        add_outer(a, b, weight, n, 16, 0, 4, work);
        for (ptrdiff_t c = 0; c < a.slots; c++)
            for (ptrdiff_t r = 0; r < 4; r++) *(quad *)(corner + (c + r) * ld + c) += *sums++;
    } else if (cleared(work, 4 * height * b.slots, 16 * n)) {
        add_outer(a, b, weight, n, 4, 4 * height, 4, work);
        for (ptrdiff_t c = 0; c < b.slots; c++)
            for (ptrdiff_t r = 0; r < height; r++) *(quad *)(corner + r * ld + c) += *sums++;
    } else {
        add_outer(a, b, weight, n, ld, 1, ld, corner);
    }
}

static void local_gram(const rp_local *block, const double *weight, double *gram, ptrdiff_t ld,
                       double *work) {
    for (ptrdiff_t row = 0; row < block->rows; row += LOCAL_BAND) {
        const ptrdiff_t n = smaller(LOCAL_BAND, block->rows - row);
        for (ptrdiff_t j = 0; j < block->terms; j++)
            for (ptrdiff_t k = j; k < block->terms; k++) {
                const term a = term_of(block, j, row), b = term_of(block, k, row);
                double *corner = gram + a.low * ld + b.low;
                if (weight) add_pair(a, b, weight + row, n, corner, ld, work);
                else add_pair(a, b, NULL, n, corner, ld, work);
            }
    }
}

/* A few dense columns: vectors run across the term's four functions. */
INLINE void add_narrow(term a, const double *weight, ptrdiff_t n, const double *dense,
                       ptrdiff_t ldd, ptrdiff_t columns, double *restrict cross, ptrdiff_t ld,
                       double *restrict work) {
    const int gathered = cleared(work, 4 * columns * a.slots, 4 * columns * n);
    for (ptrdiff_t i = 0; i < n; i++) {
        const ptrdiff_t slot = a.first[i] - a.low;
        quad left = ((const quad *)a.values)[i];
        if (weight) left *= weight[i];
        for (ptrdiff_t c = 0; c < columns; c++) {
            const quad product = left * dense[i * ldd + c];
            if (gathered) ((quad *)work)[slot * columns + c] += product;
            else UNROLL for (int r = 0; r < 4; r++) cross[(slot + r) * ld + c] += product[r];
        }
    }
    for (ptrdiff_t slot = 0; gathered && slot < a.slots; slot++)
        for (ptrdiff_t c = 0; c < columns; c++)
            for (int r = 0; r < 4; r++) cross[(slot + r) * ld + c] += *work++;
}

/* Whole vectors of dense columns. */
INLINE void add_wide(term a, const double *weight, ptrdiff_t n, const double *dense, ptrdiff_t ldd,
                     ptrdiff_t columns, double *cross, ptrdiff_t ld, double *work) {
    const ptrdiff_t height = a.slots + 3;
    const int gathered = cleared(work, height * columns, columns * n);
    const ptrdiff_t step = gathered ? columns : ld;
    for (ptrdiff_t i = 0; i < n; i++) {
        double *target = (gathered ? work : cross) + (a.first[i] - a.low) * step;
        vec left[4];
        UNROLL for (int r = 0; r < 4; r++)
            left[r] = splat(a.values[4 * i + r] * (weight ? weight[i] : 1.0));
        for (ptrdiff_t c = 0; c < columns; c += LANES) {
            const vec right = load(dense + i * ldd + c);
            prefetch(dense, (i + 4) * ldd + c);
            UNROLL for (int r = 0; r < 4; r++) *(vec *)(target + r * step + c) += left[r] * right;
        }
    }
    for (ptrdiff_t r = 0; gathered && r < height; r++)
        for (ptrdiff_t c = 0; c < columns; c++) cross[r * ld + c] += work[r * columns + c];
}

/* Sums over some rows, of `width` vectors of dense columns, held in registers. */
INLINE void add_rows_of_slot(int width, const quad *left, const int32_t *rows, ptrdiff_t count,
                             const double *dense, ptrdiff_t ldd, double *out, ptrdiff_t ld) {
    vec sum[4][3] = {{{0}}};
    for (ptrdiff_t i = 0; i < count; i++) {
        vec right[3];
        UNROLL for (int v = 0; v < width; v++) right[v] = load(dense + rows[i] * ldd + v * LANES);
        UNROLL for (int r = 0; r < 4; r++) {
            const vec value = splat(((const double *)left)[4 * i + r]);
            UNROLL for (int v = 0; v < width; v++) sum[r][v] += value * right[v];
        }
    }
    UNROLL for (int r = 0; r < 4; r++)
        UNROLL for (int v = 0; v < width; v++) *(vec *)(out + r * ld + v * LANES) += sum[r][v];
}

/* With this many rows to a slot and vectors to a row, it pays to sort a band's rows by slot. */
enum { SORTED_ROWS = 8, SORTED_VECTORS = 6 };

/* `add_wide`, one slot at a time, so that a product costs no store. */
static void add_sorted(term a, const double *weight, ptrdiff_t n, const double *dense,
                       ptrdiff_t ldd, ptrdiff_t columns, double *cross, ptrdiff_t ld,
                       double *work) {
    int32_t next[LOCAL_BAND / SORTED_ROWS + 1] = {0}, rows[LOCAL_BAND];
    quad *left = (quad *)work;
    for (ptrdiff_t i = 0; i < n; i++) next[a.first[i] - a.low + 1]++;
    for (ptrdiff_t slot = 1; slot < a.slots; slot++) next[slot] += next[slot - 1];
    for (ptrdiff_t i = 0; i < n; i++) {
        const int32_t place = next[a.first[i] - a.low]++;
        rows[place] = (int32_t)i;
        left[place] = ((const quad *)a.values)[i] * (weight ? weight[i] : 1.0);
    }
    for (ptrdiff_t slot = 0, start = 0; slot < a.slots; start = next[slot++]) {
        const ptrdiff_t count = next[slot] - start;
        double *out = cross + slot * ld;
        ptrdiff_t c = 0;
        for (; c + 3 * LANES <= columns; c += 3 * LANES)
            add_rows_of_slot(3, left + start, rows + start, count, dense + c, ldd, out + c, ld);
        for (; c < columns; c += LANES)
            add_rows_of_slot(1, left + start, rows + start, count, dense + c, ldd, out + c, ld);
    }
}

static void local_cross(const rp_local *block, const double *weight, const double *dense,
                        ptrdiff_t ldd, ptrdiff_t columns, double *cross, double *work) {
    /* A strip of twenty functions' sums stays in the L1 cache, and a band of dense in L2. */
    enum { STRIP = 144, BAND_ENTRIES = 1 << 16 };
    const ptrdiff_t wide = columns / LANES * LANES, rest = columns - wide;
    const ptrdiff_t band = smaller(LOCAL_BAND, BAND_ENTRIES / smaller(columns + 1, STRIP));
    for (ptrdiff_t row = 0; row < block->rows; row += band) {
        const ptrdiff_t n = smaller(band, block->rows - row);
        const double *w = weight ? weight + row : NULL;
        for (ptrdiff_t c = 0; c < columns; c = c < wide ? smaller(c + STRIP, wide) : columns)
            for (ptrdiff_t j = 0; j < block->terms; j++) {
                const term a = term_of(block, j, row);
                const double *d = dense + row * ldd + c;
                double *out = cross + a.low * columns + c;
                const ptrdiff_t strip = smaller(STRIP, wide - c);
                if (strip >= SORTED_VECTORS * LANES && n >= SORTED_ROWS * a.slots)
                    add_sorted(a, w, n, d, ldd, strip, out, columns, work);
                else if (c < wide) add_wide(a, w, n, d, ldd, strip, out, columns, work);
                else if (rest == 1) add_narrow(a, w, n, d, ldd, 1, out, columns, work);
                else if (rest == 2) add_narrow(a, w, n, d, ldd, 2, out, columns, work);
                else add_narrow(a, w, n, d, ldd, rest, out, columns, work);
            }
    }
}

INLINE void add_up(const quad *parts, ptrdiff_t n, double *out, ptrdiff_t stride) {
    for (ptrdiff_t i = 0; i < n; i++)
        out[i * stride] = (parts[i][0] + parts[i][2]) + (parts[i][1] + parts[i][3]);
}

/* One column of the product; coef's entries are ld apart, and so are out's. */
INLINE void times_column(const rp_local *block, ptrdiff_t row, ptrdiff_t n, const double *coef,
                         ptrdiff_t ld, double *out) {
    quad parts[LOCAL_RUN];
    memset(parts, 0, (size_t)n * sizeof(quad));
    for (ptrdiff_t j = 0; j < block->terms; j++) {
        const term a = term_of(block, j, row);
        for (ptrdiff_t i = 0; i < n; i++) {
            const double *at = coef + a.first[i] * ld;
            const quad right =
                ld == 1 ? *(const quad *)at : (quad){*at, at[ld], at[2 * ld], at[3 * ld]};
            parts[i] += ((const quad *)a.values)[i] * right;
        }
    }
    add_up(parts, n, out, ld);
}

static void local_times(const rp_local *block, const double *coef, ptrdiff_t columns, double *out) {
    const ptrdiff_t wide = columns / LANES * LANES;
    for (ptrdiff_t row = 0; row < block->rows; row += LOCAL_RUN) {
        const ptrdiff_t n = smaller(LOCAL_RUN, block->rows - row);
        for (ptrdiff_t i = row; wide && i < row + n; i++)
            for (ptrdiff_t c = 0; c < wide; c += LANES) {
                vec sum = {0};
                for (ptrdiff_t j = 0; j < block->terms; j++) {
                    const term a = term_of(block, j, i);
                    const double *at = coef + *a.first * columns + c;
                    sum += (a.values[0] * load(at) + a.values[1] * load(at + columns)) +
                           (a.values[2] * load(at + 2 * columns) +
                            a.values[3] * load(at + 3 * columns));
                }
                store(out + i * columns + c, sum);
            }
        if (columns == 1) times_column(block, row, n, coef, 1, out + row);
        else for (ptrdiff_t c = wide; c < columns; c++)
            times_column(block, row, n, coef + c, columns, out + row * columns + c);
    }
}

static void local_scatter(const rp_local *block, const int64_t *group, const double *factor,
                          ptrdiff_t ldf, ptrdiff_t factors, ptrdiff_t ld, double *restrict sums) {
    /* How many rows ahead a target is fetched: enough to cover a miss to main memory. */
    enum { AHEAD = 16 };
    for (ptrdiff_t row = 0; row < block->rows; row += LOCAL_RUN) {
        const ptrdiff_t n = smaller(LOCAL_RUN, block->rows - row);
        const int64_t *g = group + row;
        for (ptrdiff_t j = 0; j < block->terms; j++) {
            const term a = term_of(block, j, row);
            for (ptrdiff_t i = 0; i < n; i++) {
                const ptrdiff_t later = smaller(i + AHEAD, block->rows - row - 1);
                const double *next = sums + g[later] * factors * ld + a.first[later];
                double *target = sums + g[i] * factors * ld + a.first[i];
                for (ptrdiff_t f = 0; f < factors; f++) {
                    prefetch(next, f * ld);
                    prefetch(next, f * ld + 3);
                    *(quad *)(target + f * ld) +=
                        factor[(row + i) * ldf + f] * ((const quad *)a.values)[i];
                }
            }
        }
    }
}
