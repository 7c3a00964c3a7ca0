/* The weighted Gram matrix of a local basis, as U + U'.
 *
 * Each pair of slots adds its products to U once, and a slot's products with itself count half.
 * With lanes, each entry of U is a vector, and a row is read once for all their weights.
 *
 * Adding four doubles at an arbitrary column is slow: the access may straddle a cache line, or
 * part of a store still in flight. So where a slot has few places beside the rows, one model's
 * sums go first to aligned places in a work array, and are folded in after.
 */
#include "slots.h"

INLINE void add_weight(int lanes, double *restrict entry, const double *weight, double factor) {
    if (lanes == 1) *entry += factor * *weight;
    else *(vec *)entry += factor * load(weight);
}

/* A row's counts go side by side, since neighbouring rows often share a cell. The slots' `first`
 * are `step` apart. */
INLINE void count_levels(ptrdiff_t m, int lanes, const int32_t *restrict first, ptrdiff_t step,
                         ptrdiff_t n, const double *restrict weight, double *restrict u,
                         ptrdiff_t ld) {
    for (ptrdiff_t i = 0; i < n; i++, first++, weight += lanes)
        for (ptrdiff_t j = 0; j < m; j++) {
            double *row = u + first[j * step] * ld * lanes;
            add_weight(lanes, row + first[j * step] * lanes, weight, 0.5);
            for (ptrdiff_t k = j + 1; k < m; k++)
                add_weight(lanes, row + first[k * step] * lanes, weight, 1.0);
        }
}

/* All the levels with one other slot. */
INLINE void count_with(ptrdiff_t m, int lanes, ptrdiff_t arity, const int32_t *restrict first,
                       ptrdiff_t step, slot b, ptrdiff_t n, const double *restrict weight,
                       double *restrict u, ptrdiff_t ld) {
    for (ptrdiff_t i = 0; i < n; i++, first++, weight += lanes) {
        if (arity == 1) { /* The number's row of U holds all of these together. */
            double *row = u + b.first[i] * ld * lanes;
            for (ptrdiff_t j = 0; j < m; j++)
                add_weight(lanes, row + first[j * step] * lanes, weight, b.values[i]);
        } else if (lanes == 1) {
            const quad weighted = ((const quad *)b.values)[i] * *weight;
            double *corner = u + b.first[i];
            for (ptrdiff_t j = 0; j < m; j++) *(quad *)(corner + first[j * step] * ld) += weighted;
        } else {
            vec weighted[4];
            UNROLL for (int c = 0; c < 4; c++) weighted[c] = load(weight) * b.values[4 * i + c];
            for (ptrdiff_t j = 0; j < m; j++) {
                vec *target = (vec *)u + first[j * step] * ld + b.first[i];
                UNROLL for (int c = 0; c < 4; c++) target[c] += weighted[c];
            }
        }
    }
}

/* Two numbers. If each has one place, the sum stays in a register. */
INLINE void add_numbers(int lanes, slot a, slot b, double share, ptrdiff_t n,
                        const double *restrict weight, double *restrict u, ptrdiff_t ld) {
    ptrdiff_t i = 0;
    if (a.places == 1 && b.places == 1) {
        vec sums[4] = {{0}};
        const ptrdiff_t rows = lanes == 1 ? LANES : 1;
        for (; i + 4 * rows <= n; i += 4 * rows)
            UNROLL for (ptrdiff_t k = 0; k < 4; k++) {
                const ptrdiff_t at = i + k * rows;
                const vec w = load(weight + at * lanes);
                if (lanes == 1) sums[k] += w * load(a.values + at) * load(b.values + at);
                else sums[k] += w * (a.values[at] * b.values[at]);
            }
        const vec sum = share * ((sums[0] + sums[1]) + (sums[2] + sums[3]));
        if (lanes == 1) u[a.low * ld + b.low] += total(sum);
        else ((vec *)u)[a.low * ld + b.low] += sum;
    }
    for (; i < n; i++)
        add_weight(lanes, u + (a.first[i] * ld + b.first[i]) * lanes, weight + i * lanes,
                   share * a.values[i] * b.values[i]);
}

/* Add each row's product w a b', whose rows go ld apart, at
 * out[(a.first - a.low) a_step + (b.first - b.low) b_step]. b is a spline. */
INLINE void add_outer(ptrdiff_t arity, slot a, slot b, const double *restrict weight, double share,
                      ptrdiff_t n, ptrdiff_t a_step, ptrdiff_t b_step, ptrdiff_t ld,
                      double *restrict out) {
    const ptrdiff_t origin = a.low * a_step + b.low * b_step;
    for (ptrdiff_t i = 0; i < n; i++) {
        double *target = out + (a.first[i] * a_step + b.first[i] * b_step - origin);
        const quad right = ((const quad *)b.values)[i] * (share * weight[i]);
        UNROLL for (ptrdiff_t r = 0; r < arity; r++)
            *(quad *)(target + r * ld) += a.values[arity * i + r] * right;
    }
}

/* One model's products of a number or a spline with a spline. */
INLINE void add_pair(ptrdiff_t arity, slot a, slot b, const double *weight, ptrdiff_t n,
                     double *u, ptrdiff_t ld, double *work) {
    const ptrdiff_t height = a.places + arity - 1, additions = 4 * arity * n;
    const quad *sums = (const quad *)work;
    double *corner = u + a.low * ld + b.low;
    if (arity == 4 && a.first == b.first) {
        if (!cleared(work, 16 * a.places, additions)) {
            add_outer(4, a, a, weight, 0.5, n, ld, 1, ld, corner);
            return;
        }
        add_outer(4, a, a, weight, 1.0, n, 16, 0, 4, work);
        for (ptrdiff_t c = 0; c < a.places; c++)
            for (ptrdiff_t r = 0; r < 4; r++) *(quad *)(corner + (c + r) * ld + c) += 0.5 * *sums++;
    } else if (cleared(work, 4 * height * b.places, additions)) {
        add_outer(arity, a, b, weight, 1.0, n, 4, 4 * height, 4, work);
        for (ptrdiff_t c = 0; c < b.places; c++)
            for (ptrdiff_t r = 0; r < height; r++) *(quad *)(corner + r * ld + c) += *sums++;
    } else {
        add_outer(arity, a, b, weight, 1.0, n, ld, 1, ld, corner);
    }
}

/* The same with lanes. A spline's products with itself need only their upper triangle. */
INLINE void add_pair_of_lanes(ptrdiff_t arity, int same, slot a, slot b,
                              const double *restrict weight, ptrdiff_t n, double *restrict u,
                              ptrdiff_t ld) {
    for (ptrdiff_t i = 0; i < n; i++) {
        vec *target = (vec *)u + a.first[i] * ld + b.first[i];
        vec right[4];
        UNROLL for (int c = 0; c < 4; c++) right[c] = load(weight + i * LANES) * b.values[4 * i + c];
        UNROLL for (ptrdiff_t r = 0; r < arity; r++) {
            const double left = a.values[arity * i + r];
            UNROLL for (ptrdiff_t c = same ? r : 0; c < 4; c++)
                target[r * ld + c] += (same && c == r ? 0.5 * left : left) * right[c];
        }
    }
}

INLINE void add_band(int lanes, const rp_local *block, ptrdiff_t row, ptrdiff_t n,
                     const double *weight, double *u, ptrdiff_t ld, double *work) {
    const ptrdiff_t m = block->levels, step = block->rows;
    const int32_t *first = block->first + row;
    FOR_ANY_LEVELS(m, count_levels, lanes, first, step, n, weight, u, ld)
    for (ptrdiff_t j = m; j < count_slots(block); j++) {
        const slot a = slot_of(block, j, row);
        if (a.arity == 1) FOR_ANY_LEVELS(m, count_with, lanes, 1, first, step, a, n, weight, u, ld)
        else FOR_ANY_LEVELS(m, count_with, lanes, 4, first, step, a, n, weight, u, ld)
        for (ptrdiff_t k = j; k < count_slots(block); k++) {
            const slot b = slot_of(block, k, row);
            if (b.arity == 1) add_numbers(lanes, a, b, j == k ? 0.5 : 1.0, n, weight, u, ld);
            else if (lanes == 1 && a.arity == 1) add_pair(1, a, b, weight, n, u, ld, work);
            else if (lanes == 1) add_pair(4, a, b, weight, n, u, ld, work);
            else if (a.arity == 1) add_pair_of_lanes(1, 0, a, b, weight, n, u, ld);
            else if (j == k) add_pair_of_lanes(4, 1, a, b, weight, n, u, ld);
            else add_pair_of_lanes(4, 0, a, b, weight, n, u, ld);
        }
    }
}

static void local_gram(const rp_local *block, const double *weight, ptrdiff_t lanes, double *u,
                       ptrdiff_t ld, double *work) {
    double ones[LOCAL_BAND];
    for (ptrdiff_t i = 0; !weight && i < smaller(LOCAL_BAND, block->rows); i++) ones[i] = 1.0;
    for (ptrdiff_t row = 0; row < block->rows; row += LOCAL_BAND) {
        const ptrdiff_t n = smaller(LOCAL_BAND, block->rows - row);
        if (lanes == 1) add_band(1, block, row, n, weight ? weight + row : ones, u, ld, work);
        else add_band(LANES, block, row, n, weight + row * LANES, u, ld, work);
    }
}

/* One row of U at a time, times T and then into the rows of the result that T' gives it to. Most
 * pairs of levels never meet, and are skipped. */
INLINE void congruent_lanes(int lanes, const double *u, ptrdiff_t height, ptrdiff_t ld,
                            const int64_t *starts, const int64_t *columns, const double *entries,
                            ptrdiff_t width, double *restrict out, double *restrict row) {
    for (ptrdiff_t i = 0; i < height; i++, u += ld * lanes) {
        ptrdiff_t low = width, high = 0;
        for (ptrdiff_t j = 0; j < height; j++) {
            if (lanes == 1 ? u[j] == 0.0 : !any((bits)(load(u + j * lanes) != 0.0))) continue;
            for (ptrdiff_t k = starts[j]; k < starts[j + 1]; k++) {
                add_weight(lanes, row + columns[k] * lanes, u + j * lanes, entries[k]);
                low = smaller(low, columns[k]);
                high = columns[k] < high ? high : columns[k] + 1;
            }
        }
        if (low >= high) continue;
        for (ptrdiff_t k = starts[i]; k < starts[i + 1]; k++) {
            double *target = out + columns[k] * width * lanes;
            for (ptrdiff_t c = low * lanes; c < high * lanes; c++) target[c] += entries[k] * row[c];
        }
        memset(row + low * lanes, 0, (size_t)((high - low) * lanes) * sizeof(double));
    }
}

static void congruent(const double *u, ptrdiff_t height, ptrdiff_t ld, ptrdiff_t lanes,
                      const int64_t *starts, const int64_t *columns, const double *entries,
                      ptrdiff_t width, double *out, double *row) {
    if (lanes == 1) congruent_lanes(1, u, height, ld, starts, columns, entries, width, out, row);
    else congruent_lanes(LANES, u, height, ld, starts, columns, entries, width, out, row);
}
