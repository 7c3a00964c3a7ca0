/* Products of a local basis with dense matrices. information.h says why some go through `work`. */
#include "slots.h"

/* A few dense columns: vectors run across the term's four functions. */
INLINE void add_narrow(slot a, const double *weight, ptrdiff_t n, const double *dense,
                       ptrdiff_t ldd, ptrdiff_t columns, double *restrict cross, ptrdiff_t ld,
                       double *restrict work) {
    const int gathered = cleared(work, 4 * columns * a.places, 4 * columns * n);
    for (ptrdiff_t i = 0; i < n; i++) {
        const ptrdiff_t at = a.first[i] - a.low;
        quad left = ((const quad *)a.values)[i];
        if (weight) left *= weight[i];
        for (ptrdiff_t c = 0; c < columns; c++) {
            const quad product = left * dense[i * ldd + c];
            if (gathered) ((quad *)work)[at * columns + c] += product;
            else UNROLL for (int r = 0; r < 4; r++) cross[(at + r) * ld + c] += product[r];
        }
    }
    for (ptrdiff_t at = 0; gathered && at < a.places; at++)
        for (ptrdiff_t c = 0; c < columns; c++)
            for (int r = 0; r < 4; r++) cross[(at + r) * ld + c] += *work++;
}

/* Whole vectors of dense columns. */
INLINE void add_wide(slot a, const double *weight, ptrdiff_t n, const double *dense, ptrdiff_t ldd,
                     ptrdiff_t columns, double *cross, ptrdiff_t ld, double *work) {
    const ptrdiff_t height = a.places + 3;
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
INLINE void add_rows_of_place(int width, const quad *left, const int32_t *rows, ptrdiff_t count,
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

/* With this many rows to a slot and vectors to a row, it pays to sort a band's rows by place. */
enum { SORTED_ROWS = 8, SORTED_VECTORS = 6 };

/* `add_wide`, one slot at a time, so that a product costs no store. */
static void add_sorted(slot a, const double *weight, ptrdiff_t n, const double *dense,
                       ptrdiff_t ldd, ptrdiff_t columns, double *cross, ptrdiff_t ld,
                       double *work) {
    int32_t next[LOCAL_BAND / SORTED_ROWS + 1] = {0}, rows[LOCAL_BAND];
    quad *left = (quad *)work;
    for (ptrdiff_t i = 0; i < n; i++) next[a.first[i] - a.low + 1]++;
    for (ptrdiff_t at = 1; at < a.places; at++) next[at] += next[at - 1];
    for (ptrdiff_t i = 0; i < n; i++) {
        const int32_t place = next[a.first[i] - a.low]++;
        rows[place] = (int32_t)i;
        left[place] = ((const quad *)a.values)[i] * (weight ? weight[i] : 1.0);
    }
    for (ptrdiff_t at = 0, start = 0; at < a.places; start = next[at++]) {
        const ptrdiff_t count = next[at] - start;
        double *out = cross + at * ld;
        ptrdiff_t c = 0;
        for (; c + 3 * LANES <= columns; c += 3 * LANES)
            add_rows_of_place(3, left + start, rows + start, count, dense + c, ldd, out + c, ld);
        for (; c < columns; c += LANES)
            add_rows_of_place(1, left + start, rows + start, count, dense + c, ldd, out + c, ld);
    }
}

/* All the levels. A row's additions go side by side, since neighbouring rows often share a level. */
INLINE void add_to_levels(ptrdiff_t m, ptrdiff_t columns, const int32_t *restrict first,
                          ptrdiff_t step, ptrdiff_t n, const double *restrict weight,
                          const double *restrict dense, ptrdiff_t ldd, double *restrict cross) {
    for (ptrdiff_t i = 0; i < n; i++, first++, dense += ldd) {
        const double w = weight ? weight[i] : 1.0;
        for (ptrdiff_t j = 0; j < m; j++) {
            double *target = cross + first[j * step] * columns;
            ptrdiff_t c = 0;
            for (; c + LANES <= columns; c += LANES) *(vec *)(target + c) += w * load(dense + c);
            for (; c < columns; c++) target[c] += w * dense[c];
        }
    }
}

INLINE void add_to_number(slot a, const double *restrict weight, ptrdiff_t n,
                          const double *restrict dense, ptrdiff_t ldd, ptrdiff_t columns,
                          double *restrict cross) {
    ptrdiff_t i = 0;
    if (a.places == 1 && columns == 1 && ldd == 1) {
        vec sum = {0};
        for (; i + LANES <= n; i += LANES)
            sum += load(a.values + i) * load(dense + i) * (weight ? load(weight + i) : splat(1.0));
        cross[a.low] += total(sum);
    }
    for (; i < n; i++) {
        const double factor = a.values[i] * (weight ? weight[i] : 1.0), *row = dense + i * ldd;
        double *target = cross + a.first[i] * columns;
        ptrdiff_t c = 0;
        for (; c + LANES <= columns; c += LANES) *(vec *)(target + c) += factor * load(row + c);
        for (; c < columns; c++) target[c] += factor * row[c];
    }
}

static void cross_between(const rp_local *block, ptrdiff_t start, ptrdiff_t stop,
                          const double *weight, const double *dense, ptrdiff_t ldd,
                          ptrdiff_t columns, double *cross, double *work) {
    /* A strip of twenty functions' sums stays in the L1 cache, and a band of dense in L2. */
    enum { STRIP = 144, BAND_ENTRIES = 1 << 16 };
    const ptrdiff_t wide = columns / LANES * LANES, rest = columns - wide;
    const ptrdiff_t band = smaller(LOCAL_BAND, BAND_ENTRIES / smaller(columns + 1, STRIP));
    const ptrdiff_t m = block->levels, step = block->rows, splines = m + block->numbers;
    for (ptrdiff_t row = start; columns && row < stop; row += band) {
        const ptrdiff_t n = smaller(band, stop - row);
        const int32_t *first = block->first + row;
        const double *w = weight ? weight + row : NULL, *own = dense + row * ldd;
        if (columns == 1) FOR_ANY_LEVELS(m, add_to_levels, 1, first, step, n, w, own, ldd, cross)
        else if (columns == 2 && m == 1) add_to_levels(1, 2, first, step, n, w, own, ldd, cross);
        else if (columns == LANES)
            FOR_ANY_LEVELS(m, add_to_levels, LANES, first, step, n, w, own, ldd, cross)
        else add_to_levels(m, columns, first, step, n, w, own, ldd, cross);
        for (ptrdiff_t j = m; j < splines; j++)
            add_to_number(slot_of(block, j, row), w, n, own, ldd, columns, cross);
        for (ptrdiff_t c = 0; c < columns; c = c < wide ? smaller(c + STRIP, wide) : columns)
            for (ptrdiff_t j = splines; j < count_slots(block); j++) {
                const slot a = slot_of(block, j, row);
                const double *d = own + c;
                double *out = cross + a.low * columns + c;
                const ptrdiff_t strip = smaller(STRIP, wide - c);
                if (strip >= SORTED_VECTORS * LANES && n >= SORTED_ROWS * a.places)
                    add_sorted(a, w, n, d, ldd, strip, out, columns, work);
                else if (strip == LANES) add_wide(a, w, n, d, ldd, LANES, out, columns, work);
                else if (c < wide) add_wide(a, w, n, d, ldd, strip, out, columns, work);
                else if (rest == 1) add_narrow(a, w, n, d, ldd, 1, out, columns, work);
                else if (rest == 2) add_narrow(a, w, n, d, ldd, 2, out, columns, work);
                else add_narrow(a, w, n, d, ldd, rest, out, columns, work);
            }
    }
}

static void local_cross(const rp_local *block, const double *weight, const double *dense,
                        ptrdiff_t ldd, ptrdiff_t columns, double *cross, double *work) {
    cross_between(block, 0, block->rows, weight, dense, ldd, columns, cross, work);
}

/* A product of one column, at a run of rows. */
INLINE void times_column(const rp_local *block, ptrdiff_t row, ptrdiff_t n, const double *coef,
                         double start, const double *scale, double *out) {
    const ptrdiff_t splines = block->levels + block->numbers;
    double sums[LOCAL_RUN];
    quad parts[LOCAL_RUN];
    for (ptrdiff_t i = 0; i < n; i++) sums[i] = start;
    for (ptrdiff_t j = 0; j < count_slots(block); j++) {
        const slot a = slot_of(block, j, row);
        if (a.arity == 0) {
            _Pragma("GCC unroll 4") for (ptrdiff_t i = 0; i < n; i++)
                sums[i] += coef[a.first[i]];
        } else if (a.arity == 1 && a.places == 1) {
            const double slope = coef[a.low];
            for (ptrdiff_t i = 0; i < n; i++) sums[i] += slope * a.values[i];
        } else if (a.arity == 1) {
            for (ptrdiff_t i = 0; i < n; i++) sums[i] += coef[a.first[i]] * a.values[i];
        } else {
            for (ptrdiff_t i = 0; i < n; i++) {
                const quad right = *(const quad *)(coef + a.first[i]);
                const quad product = ((const quad *)a.values)[i] * right;
                if (j == splines) parts[i] = product;
                else parts[i] += product;
            }
        }
    }
    const double *each = (const double *)parts;
    for (ptrdiff_t i = 0; block->splines && i < n; i++)
        sums[i] += (each[4 * i] + each[4 * i + 2]) + (each[4 * i + 1] + each[4 * i + 3]);
    for (ptrdiff_t i = 0; i < n; i++) out[i] = scale ? sums[i] * scale[i] : sums[i];
}

/* The vectors of a product that are made together. */
enum { TIMES_VECTORS = 3 };

/* Add some slots to `width` vectors of each row's sums, which meanwhile stay in registers. */
INLINE void add_slots(ptrdiff_t arity, int count, int width, const rp_local *block, ptrdiff_t j,
                      ptrdiff_t row, ptrdiff_t n, const double *restrict coef, ptrdiff_t ld,
                      vec *restrict sums) {
    const slot slots[2] = {slot_of(block, j, row), slot_of(block, j + count - 1, row)};
    for (ptrdiff_t i = 0; i < n; i++, sums += width) {
        vec sum[TIMES_VECTORS];
        UNROLL for (int v = 0; v < width; v++) sum[v] = sums[v];
        UNROLL for (int s = 0; s < count; s++) {
            const double *at = coef + slots[s].first[i] * ld;
            UNROLL for (ptrdiff_t r = 0; r < touched(arity); r++)
                UNROLL for (int v = 0; v < width; v++)
                    sum[v] += value_at(arity, slots[s], i, r) * load(at + r * ld + v * LANES);
        }
        UNROLL for (int v = 0; v < width; v++) sums[v] = sum[v];
    }
}

INLINE void add_levels(ptrdiff_t m, int width, const int32_t *restrict first, ptrdiff_t step,
                       ptrdiff_t n, const double *restrict coef, ptrdiff_t ld, vec *restrict sums) {
    for (ptrdiff_t i = 0; i < n; i++)
        UNROLL for (int v = 0; v < width; v++) {
            vec sum = sums[i * width + v];
            for (ptrdiff_t j = 0; j < m; j++)
                sum += load(coef + first[j * step + i] * ld + v * LANES);
            sums[i * width + v] = sum;
        }
}

/* `width` vectors of a product's columns, at a run of rows. */
INLINE void times_vectors(int width, const rp_local *block, ptrdiff_t row, ptrdiff_t n,
                          const double *coef, ptrdiff_t ld, const double *start,
                          vec *restrict sums) {
    const ptrdiff_t splines = block->levels + block->numbers, slots = count_slots(block);
    const int32_t *first = block->first + row;
    for (ptrdiff_t i = 0; i < n; i++)
        UNROLL for (int v = 0; v < width; v++) sums[i * width + v] = load(start + v * LANES);
    if (width == 1)
        FOR_ANY_LEVELS(block->levels, add_levels, 1, first, block->rows, n, coef, ld, sums)
    else if (block->levels) add_levels(block->levels, width, first, block->rows, n, coef, ld, sums);
    ptrdiff_t j = block->levels;
    for (; j < splines; j++) add_slots(1, 1, width, block, j, row, n, coef, ld, sums);
    for (; j + 1 < slots; j += 2) add_slots(4, 2, width, block, j, row, n, coef, ld, sums);
    if (j < slots) add_slots(4, 1, width, block, j, row, n, coef, ld, sums);
}

static void times_lanes(const rp_local *block, ptrdiff_t row, ptrdiff_t n, const double *coef,
                        ptrdiff_t ld, const double *start, vec *restrict sums) {
    times_vectors(1, block, row, n, coef, ld, start, sums);
}

/* Write a run's vectors to rows that are `columns` apart. The last vector may spill into the rows
 * that follow, which must then be written later; but nothing is written from `end` on. */
INLINE void write_vectors(int width, const vec *sums, ptrdiff_t n, const double *scale,
                          ptrdiff_t columns, double *out, const double *end) {
    for (ptrdiff_t i = 0; i < n; i++, out += columns)
        UNROLL for (int v = 0; v < width; v++) {
            const vec sum = sums[i * width + v] * (scale ? scale[i] : 1.0);
            const ptrdiff_t room = end - out - v * LANES;
            if (room >= LANES) store(out + v * LANES, sum);
            else for (int l = 0; l < room; l++) out[v * LANES + l] = sum[l];
        }
}

static void local_times(const rp_local *block, const double *coef, ptrdiff_t ld,
                        const double *start, const double *scale, ptrdiff_t columns, double *out) {
    /* A run of a wide product stays in the L1 cache until its rows are whole. */
    const ptrdiff_t run = columns > LANES ? LOCAL_RUN / 4 : LOCAL_RUN;
    const double *end = out + block->rows * columns;
    _Alignas(64) vec sums[LOCAL_RUN];
    for (ptrdiff_t row = 0; row < block->rows; row += run) {
        const ptrdiff_t n = smaller(run, block->rows - row);
        const double *own_scale = scale ? scale + row : NULL;
        double *own = out + row * columns;
        if (ld == 1) times_column(block, row, n, coef, *start, own_scale, own);
        else if (columns == LANES && !scale)
            times_lanes(block, row, n, coef, ld, start, (vec *)own);
        else for (ptrdiff_t stop = ld / LANES; stop > 0; stop -= TIMES_VECTORS) {
            const ptrdiff_t width = smaller(stop, TIMES_VECTORS), c = (stop - width) * LANES;
            if (width == 1) {
                times_lanes(block, row, n, coef + c, ld, start + c, sums);
                write_vectors(1, sums, n, own_scale, columns, own + c, end);
            } else if (width == 2) {
                times_vectors(2, block, row, n, coef + c, ld, start + c, sums);
                write_vectors(2, sums, n, own_scale, columns, own + c, end);
            } else {
                times_vectors(3, block, row, n, coef + c, ld, start + c, sums);
                write_vectors(3, sums, n, own_scale, columns, own + c, end);
            }
        }
    }
}

static void local_norms(const rp_local *block, const double *coef, const double *start,
                        ptrdiff_t columns, double *out) {
    _Alignas(64) vec sums[LOCAL_RUN];
    const double *each = (const double *)sums;
    memset(out, 0, (size_t)block->rows * sizeof(double));
    for (ptrdiff_t row = 0; row < block->rows; row += LOCAL_RUN)
        for (ptrdiff_t c = 0; c < columns; c += LANES) {
            const ptrdiff_t n = smaller(LOCAL_RUN, block->rows - row);
            times_lanes(block, row, n, coef + c, columns, start + c, sums);
            for (ptrdiff_t i = 0; i < n; i++) {
                double sum = 0.0;
                UNROLL for (int l = 0; l < LANES; l++)
                    sum += each[i * LANES + l] * each[i * LANES + l];
                out[row + i] += sum;
            }
        }
}

/* Add factor a' matrix b to each row's sum, which has four parts. */
INLINE void add_form(ptrdiff_t arity, slot a, slot b, ptrdiff_t n, const double *matrix,
                     ptrdiff_t ld, double factor, quad *restrict parts) {
    for (ptrdiff_t i = 0; i < n; i++) {
        const double *corner = matrix + a.first[i] * ld + b.first[i];
        if (b.arity < 4) { /* Then neither is a spline. */
            parts[i][0] += factor * value_at(arity, a, i, 0) * *corner * value_at(b.arity, b, i, 0);
            continue;
        }
        quad sum = {0};
        UNROLL for (ptrdiff_t r = 0; r < touched(arity); r++)
            sum += value_at(arity, a, i, r) * *(const quad *)(corner + r * ld);
        parts[i] += factor * sum * ((const quad *)b.values)[i];
    }
}

static void local_forms(const rp_local *block, const double *matrix, ptrdiff_t ld, double *out) {
    quad parts[LOCAL_RUN];
    for (ptrdiff_t row = 0; row < block->rows; row += LOCAL_RUN) {
        const ptrdiff_t n = smaller(LOCAL_RUN, block->rows - row);
        memset(parts, 0, sizeof parts);
        for (ptrdiff_t j = 0; j < count_slots(block); j++)
            for (ptrdiff_t k = j; k < count_slots(block); k++) {
                const slot a = slot_of(block, j, row), b = slot_of(block, k, row);
                FOR_ANY_ARITY(a.arity, add_form, a, b, n, matrix, ld, j == k ? 1.0 : 2.0, parts)
            }
        for (ptrdiff_t i = 0; i < n; i++)
            out[row + i] = (parts[i][0] + parts[i][2]) + (parts[i][1] + parts[i][3]);
    }
}

/* `left` rows follow these n. */
INLINE void scatter_slot(ptrdiff_t arity, slot a, const int64_t *group, ptrdiff_t n, ptrdiff_t left,
                         const double *factor, ptrdiff_t ldf, ptrdiff_t factors, ptrdiff_t ld,
                         double *restrict sums) {
    /* How many rows ahead a target is fetched: enough to cover a miss to main memory. */
    enum { AHEAD = 16 };
    for (ptrdiff_t i = 0; i < n; i++) {
        const ptrdiff_t later = smaller(i + AHEAD, n + left - 1);
        const double *next = sums + (group[later] * ld + a.first[later]) * factors;
        prefetch(next, 0);
        if (touched(arity) * factors > 8) prefetch(next, touched(arity) * factors / 2);
        if (touched(arity) * factors > 2) prefetch(next, touched(arity) * factors - 1);
        double *target = sums + (group[i] * ld + a.first[i]) * factors;
        const double *own = factor + i * ldf;
        if (arity == 4 && factors == 1) *(quad *)target += *own * ((const quad *)a.values)[i];
        else if (arity == 4 && factors == 2) {
            const quad v = ((const quad *)a.values)[i], pair = {own[0], own[1], own[0], own[1]};
            ((quad *)target)[0] += pair * (quad){v[0], v[0], v[1], v[1]};
            ((quad *)target)[1] += pair * (quad){v[2], v[2], v[3], v[3]};
        } else UNROLL for (ptrdiff_t r = 0; r < touched(arity); r++) {
            const double value = value_at(arity, a, i, r);
            for (ptrdiff_t f = 0; f < factors; f++) target[r * factors + f] += value * own[f];
        }
    }
}

INLINE void scatter_run(ptrdiff_t factors, const rp_local *block, ptrdiff_t row,
                        const int64_t *group, const double *factor, ptrdiff_t ldf, ptrdiff_t ld,
                        double *sums) {
    const ptrdiff_t n = smaller(LOCAL_RUN, block->rows - row), left = block->rows - row - n;
    for (ptrdiff_t j = 0; j < count_slots(block); j++) {
        const slot a = slot_of(block, j, row);
        FOR_ANY_ARITY(a.arity, scatter_slot, a, group + row, n, left, factor + row * ldf, ldf,
                      factors, ld, sums)
    }
}

static void local_scatter(const rp_local *block, const int64_t *group, const double *factor,
                          ptrdiff_t ldf, ptrdiff_t factors, ptrdiff_t ld, double *sums,
                          double *work) {
    for (ptrdiff_t row = 0, stop; row < block->rows; row = stop) {
        for (stop = row + 1; stop < block->rows && group[stop] == group[row];) stop++;
        /* A long stretch of one group is a plain product, whose additions do not overlap. */
        if (stop - row >= LOCAL_RUN) {
            double *own = sums + group[row] * ld * factors;
            cross_between(block, row, stop, NULL, factor, ldf, factors, own, work);
            continue;
        }
        stop = row + LOCAL_RUN;
        if (factors == 1) scatter_run(1, block, row, group, factor, ldf, ld, sums);
        else if (factors == 2) scatter_run(2, block, row, group, factor, ldf, ld, sums);
        else if (factors == 3) scatter_run(3, block, row, group, factor, ldf, ld, sums);
        else scatter_run(factors, block, row, group, factor, ldf, ld, sums);
    }
}
