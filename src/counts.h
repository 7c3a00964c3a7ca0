/* Indicators of levels, whose cross products are weighted counts.
 *
 * A row's places are few, so each loop is compiled for every small number of them, and holds them
 * in registers. Counts of different columns do not wait for each other.
 */
#include "vector.h"

#define FOR_ANY_PLACES(count, loop, ...)                                                           \
    switch (count) {                                                                               \
    case 1: loop(1, __VA_ARGS__); break;                                                           \
    case 2: loop(2, __VA_ARGS__); break;                                                           \
    case 3: loop(3, __VA_ARGS__); break;                                                           \
    case 4: loop(4, __VA_ARGS__); break;                                                           \
    case 5: loop(5, __VA_ARGS__); break;                                                           \
    case 6: loop(6, __VA_ARGS__); break;                                                           \
    default: loop(count, __VA_ARGS__);                                                             \
    }

/* D' W D, on and above its diagonal. */
INLINE void count_pairs(ptrdiff_t m, const int32_t *restrict places, ptrdiff_t n,
                        const double *restrict weight, double *restrict sums, ptrdiff_t ld) {
    for (ptrdiff_t i = 0; i < n; i++, places += m) {
        const double w = weight ? weight[i] : 1.0;
        for (ptrdiff_t j = 0; j < m; j++) {
            double *row = sums + places[j] * ld;
            for (ptrdiff_t k = j; k < m; k++) row[places[k]] += w;
        }
    }
}

/* D' W L, for one term of L. */
INLINE void count_term(ptrdiff_t m, const int32_t *restrict places, ptrdiff_t n,
                       const double *restrict weight, const int32_t *restrict first,
                       const quad *restrict values, double *restrict sums, ptrdiff_t ld) {
    for (ptrdiff_t i = 0; i < n; i++, places += m) {
        const quad weighted = values[i] * (weight ? weight[i] : 1.0);
        double *corner = sums + first[i];
        for (ptrdiff_t j = 0; j < m; j++) *(quad *)(corner + places[j] * ld) += weighted;
    }
}

/* D' W dense. */
INLINE void count_dense(ptrdiff_t m, const int32_t *restrict places, ptrdiff_t n,
                        const double *restrict weight, const double *restrict dense,
                        ptrdiff_t columns, double *restrict sums, ptrdiff_t ld) {
    for (ptrdiff_t i = 0; i < n; i++, places += m, dense += columns) {
        const double w = weight ? weight[i] : 1.0;
        for (ptrdiff_t j = 0; j < m; j++) {
            double *row = sums + places[j] * ld;
            for (ptrdiff_t c = 0; c < columns; c++) row[c] += w * dense[c];
        }
    }
}

static void count_products(const rp_places *block, const double *weight, const rp_local *local,
                           const double *dense, ptrdiff_t columns, double *sums, ptrdiff_t ld) {
    const ptrdiff_t m = block->count, n = block->rows;
    const int32_t *places = block->places;
    FOR_ANY_PLACES(m, count_pairs, places, n, weight, sums, ld)
    for (ptrdiff_t k = 0; k < local->terms; k++) {
        const int32_t *first = local->first + k * local->first_stride;
        const quad *values = (const quad *)(local->values + k * local->values_stride);
        FOR_ANY_PLACES(m, count_term, places, n, weight, first, values, sums + block->levels, ld)
    }
    if (columns == 1) FOR_ANY_PLACES(m, count_dense, places, n, weight, dense, 1, sums + ld - 1, ld)
    else if (columns) count_dense(m, places, n, weight, dense, columns, sums + ld - columns, ld);
}

INLINE void add_levels(ptrdiff_t m, const int32_t *restrict places, ptrdiff_t n,
                       const double *restrict coef, ptrdiff_t columns, double *restrict out) {
    for (ptrdiff_t i = 0; i < n; i++, places += m, out += columns) {
        ptrdiff_t c = 0;
        for (; c + LANES <= columns; c += LANES) {
            vec sum = load(out + c);
            for (ptrdiff_t j = 0; j < m; j++) sum += load(coef + places[j] * columns + c);
            store(out + c, sum);
        }
        for (; c < columns; c++) {
            double sum = out[c];
            for (ptrdiff_t j = 0; j < m; j++) sum += coef[places[j] * columns + c];
            out[c] = sum;
        }
    }
}

static void count_times(const rp_places *block, const double *coef, ptrdiff_t columns,
                        double *out) {
    const ptrdiff_t m = block->count, n = block->rows;
    if (columns == 1) FOR_ANY_PLACES(m, add_levels, block->places, n, coef, 1, out)
    else FOR_ANY_PLACES(m, add_levels, block->places, n, coef, columns, out)
}
