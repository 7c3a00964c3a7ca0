/* Piecewise polynomials: finding a row's cell, local power moments, running moments. */
#include <math.h>

#include "knots.h"

INLINE void rescale(const rp_cells *cells, int periodic, const double *restrict x, ptrdiff_t n,
                    double *restrict u) {
    const double shift = cells->shift, scale = cells->scale;
    for (ptrdiff_t i = 0; i < n; i++) {
        double value = (x[i] - shift) * scale;
        if (periodic) value -= floor(value);
        u[i] = value < 1e300 ? value : 1e300;
    }
    /* The next run of x arrives while this one is searched. */
    for (ptrdiff_t i = 0; i < n; i += 8) prefetch(x, i + n);
}

/* Most buckets lie inside one cell. */
INLINE void locate_by_bucket(rp_cells at, const double *restrict u, ptrdiff_t n,
                             int32_t *restrict cell, double *restrict t) {
    const double buckets = (double)at.buckets;
    for (ptrdiff_t i = 0; i < n; i++) {
        double place = u[i] * buckets;
        place = place > 0.0 ? place : 0.0;
        cell[i] = (int32_t)(place < buckets ? place : buckets);
    }
    _Pragma("GCC unroll 4") for (ptrdiff_t i = 0; i < n; i++) {
        ptrdiff_t c = at.lookup[cell[i]];
        if (__builtin_expect(u[i] >= at.edges[c + 1], 0))
            c = bisect(at.edges + 1, u[i], c + 1, at.lookup[cell[i] + 1] - c);
        cell[i] = (int32_t)c;
        t[i] = (u[i] - at.frames[2 * c]) * at.frames[2 * c + 1];
    }
}

INLINE void locate_by_rank(rp_cells at, const ruler *edges, const double *restrict u, ptrdiff_t n,
                           int32_t *restrict cell, double *restrict t) {
    int32_t rank[KNOTS_RUN];
    rough_ranks(edges, u, n, rank);
    for (ptrdiff_t i = 0; i < n; i++) {
        ptrdiff_t c = rank[i];
        if (__builtin_expect(u[i] < at.edges[c], 0)) c = bisect(at.edges + 1, u[i], 0, c);
        cell[i] = (int32_t)c;
        t[i] = (u[i] - at.frames[2 * c]) * at.frames[2 * c + 1];
    }
}

static void locate(const rp_cells *cells, const double *x, ptrdiff_t n, int32_t *cell, double *t) {
    ruler edges = {0};
    if (cells->crowded) make_ruler(cells->edges + 1, cells->count - 1, &edges);
    for (ptrdiff_t i = 0; i < n; i += KNOTS_RUN) {
        const ptrdiff_t rows = n - i < KNOTS_RUN ? n - i : KNOTS_RUN;
        double u[KNOTS_RUN];
        if (cells->periodic) rescale(cells, 1, x + i, rows, u);
        else rescale(cells, 0, x + i, rows, u);
        if (cells->crowded) locate_by_rank(*cells, &edges, u, rows, cell + i, t + i);
        else locate_by_bucket(*cells, u, rows, cell + i, t + i);
    }
}

INLINE void add_moments(const int32_t *restrict cell, const double *restrict t, ptrdiff_t n,
                        const double *restrict weight, const double *restrict side,
                        ptrdiff_t columns, ptrdiff_t degree, double *restrict sums) {
    const ptrdiff_t own = degree / 2 + 1, each = degree / 4 + 1;
    for (ptrdiff_t i = 0; i < n; i++) {
        quad *target = (quad *)sums + cell[i] * (own + columns * each);
        quad first = t[i] - (quad){0}, second = first * first, fourth = second * second;
        quad power[RP_MAX_DEGREE / 2 + 1];
        power[0] = (first * (quad){0, 1, 0, 1} + (quad){1, 0, 1, 0}) *
                   (second * (quad){0, 0, 1, 1} + (quad){1, 1, 0, 0});
        if (weight) power[0] *= weight[i];
        for (ptrdiff_t p = 1; p < own; p++) power[p] = power[p - 1] * fourth;
        for (ptrdiff_t p = 0; p < own; p++) *target++ += power[p];
        _Pragma("GCC unroll 4") for (ptrdiff_t c = 0; c < columns; c++) {
            double value = side[i * columns + c];
            for (ptrdiff_t p = 0; p < each; p++) *target++ += value * power[p];
        }
    }
}

/* Constant arguments let the compiler unroll the usual cases completely. */
INLINE void moments_of_degree(const int32_t *cell, const double *t, ptrdiff_t n,
                              const double *weight, const double *side, ptrdiff_t columns,
                              ptrdiff_t degree, double *sums) {
    if (columns == 1 && !weight) add_moments(cell, t, n, NULL, side, 1, degree, sums);
    else if (columns == 1) add_moments(cell, t, n, weight, side, 1, degree, sums);
    else if (columns == 0) add_moments(cell, t, n, weight, side, 0, degree, sums);
    else add_moments(cell, t, n, weight, side, columns, degree, sums);
}

static void moments(const int32_t *cell, const double *t, ptrdiff_t n, const double *weight,
                    const double *side, ptrdiff_t columns, ptrdiff_t degree, double *sums) {
    if (degree == 3) moments_of_degree(cell, t, n, weight, side, columns, 3, sums);
    else if (degree == 4) moments_of_degree(cell, t, n, weight, side, columns, 4, sums);
    else if (degree == 8) moments_of_degree(cell, t, n, weight, side, columns, 8, sums);
    else add_moments(cell, t, n, weight, side, columns, degree, sums);
}

INLINE void add_cubic_moments(const int32_t *restrict cell, const double *restrict t, ptrdiff_t n,
                              const double *restrict weight, const double *restrict first,
                              const double *restrict second, double *restrict sums) {
    for (ptrdiff_t i = 0; i < n; i++) {
        quad *target = (quad *)sums + 4 * cell[i];
        const quad base = t[i] - (quad){0}, square = base * base;
        quad powers = (base * (quad){0, 1, 0, 1} + (quad){1, 0, 1, 0}) *
                      (square * (quad){0, 0, 1, 1} + (quad){1, 1, 0, 0});
        if (weight) powers *= weight[i];
        target[0] += powers;
        target[1] += powers * (square * square);
        if (first) target[2] += powers * first[i];
        if (second) target[3] += powers * second[i];
    }
}

INLINE void cubic_moments_with(const int32_t *cell, const double *t, ptrdiff_t n,
                               const double *weight, const double *first, const double *second,
                               double *sums) {
    if (first && second) add_cubic_moments(cell, t, n, weight, first, second, sums);
    else if (first) add_cubic_moments(cell, t, n, weight, first, NULL, sums);
    else if (second) add_cubic_moments(cell, t, n, weight, NULL, second, sums);
    else add_cubic_moments(cell, t, n, weight, NULL, NULL, sums);
}

static void cubic_moments(const int32_t *cell, const double *t, ptrdiff_t n, const double *weight,
                          const double *first, const double *second, double *sums) {
    if (weight) cubic_moments_with(cell, t, n, weight, first, second, sums);
    else cubic_moments_with(cell, t, n, NULL, first, second, sums);
}

static double dot(const double *weight, const double *a, const double *b, ptrdiff_t n) {
    vec sums[2] = {{0}};
    ptrdiff_t i = 0;
    for (; i + 2 * LANES <= n; i += 2 * LANES)
        UNROLL for (int k = 0; k < 2; k++) {
            vec product = load(a + i + k * LANES) * load(b + i + k * LANES);
            if (weight) product *= load(weight + i + k * LANES);
            sums[k] += product;
        }
    double sum = total(sums[0] + sums[1]);
    for (; i < n; i++) sum += a[i] * b[i] * (weight ? weight[i] : 1.0);
    return sum;
}

INLINE void polynomials(const double *restrict coef, ptrdiff_t degree, ptrdiff_t columns, double t,
                        double *restrict out) {
    ptrdiff_t c = 0;
    for (; c + LANES <= columns; c += LANES) {
        vec sum = load(coef + degree * columns + c);
        for (ptrdiff_t p = degree - 1; p >= 0; p--) sum = sum * t + load(coef + p * columns + c);
        store(out + c, sum);
    }
    for (; c < columns; c++) {
        double sum = coef[degree * columns + c];
        for (ptrdiff_t p = degree - 1; p >= 0; p--) sum = sum * t + coef[p * columns + c];
        out[c] = sum;
    }
}

INLINE void evaluate_rows(const int32_t *cell, const double *t, ptrdiff_t n, const double *coef,
                          ptrdiff_t degree, ptrdiff_t columns, double *out) {
    for (ptrdiff_t i = 0; i < n; i++)
        polynomials(coef + cell[i] * (degree + 1) * columns, degree, columns, t[i],
                    out + i * columns);
}

static void evaluate(const int32_t *cell, const double *t, ptrdiff_t n, const double *coef,
                     ptrdiff_t degree, ptrdiff_t columns, double *out) {
    if (degree == 3 && columns == 1) evaluate_rows(cell, t, n, coef, 3, 1, out);
    else if (degree == 3) evaluate_rows(cell, t, n, coef, 3, columns, out);
    else if (degree == 4 && columns == 1) evaluate_rows(cell, t, n, coef, 4, 1, out);
    else if (degree == 4) evaluate_rows(cell, t, n, coef, 4, columns, out);
    else evaluate_rows(cell, t, n, coef, degree, columns, out);
}

INLINE ptrdiff_t sweep_rows(const double *v, const double *values, ptrdiff_t nv, const double *t,
                            ptrdiff_t nt, ptrdiff_t degree, double jump, ptrdiff_t columns,
                            double *restrict poly, double *restrict out) {
    double binomial[RP_MAX_DEGREE];
    binomial[0] = jump;
    for (ptrdiff_t p = 1; p < degree; p++)
        binomial[p] = binomial[p - 1] * (double)(degree - p) / (double)p;
    ptrdiff_t j = 0;
    for (ptrdiff_t i = 0; i < nt; i++) {
        for (; j < nv && v[j] < t[i]; j++) {
            const double *restrict source = values + j * columns;
            /* Add the coefficients of jump (t - v_j)^(degree - 1) values[j], by powers of t. */
            double factor[RP_MAX_DEGREE], power = 1.0;
            for (ptrdiff_t p = degree - 1; p >= 0; p--, power *= -v[j])
                factor[p] = binomial[p] * power;
            ptrdiff_t c = 0;
            for (; c + LANES <= columns; c += LANES) {
                const vec value = load(source + c);
                for (ptrdiff_t p = 0; p < degree; p++)
                    *(vec *)(poly + p * columns + c) += factor[p] * value;
            }
            for (; c < columns; c++)
                for (ptrdiff_t p = 0; p < degree; p++)
                    poly[p * columns + c] += factor[p] * source[c];
        }
        polynomials(poly, degree - 1, columns, t[i], out + i * columns);
    }
    return j;
}

static ptrdiff_t sweep(const double *v, const double *values, ptrdiff_t nv, const double *t,
                       ptrdiff_t nt, ptrdiff_t degree, double jump, ptrdiff_t columns, double *poly,
                       double *out) {
    if (degree == 4) return sweep_rows(v, values, nv, t, nt, 4, jump, columns, poly, out);
    return sweep_rows(v, values, nv, t, nt, degree, jump, columns, poly, out);
}
