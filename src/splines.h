/* Piecewise polynomials: finding a row's cell, local power moments, running moments. */
#include <math.h>

#include "vector.h"

INLINE void locate_rows(int periodic, rp_cells at, const double *restrict x, ptrdiff_t n,
                        int32_t *restrict cell, double *restrict t) {
    const double buckets = (double)at.buckets;
    for (ptrdiff_t i = 0; i < n; i++) {
        double u = (x[i] - at.shift) * at.scale;
        if (periodic) u -= floor(u);
        u = u < 1e300 ? u : 1e300;
        double place = u * buckets;
        place = place > 0.0 ? place : 0.0;
        place = place < buckets ? place : buckets;
        t[i] = u;
        cell[i] = (int32_t)place;
    }
    for (ptrdiff_t i = 0; i < n; i++) {
        /* The next run of x arrives while this one is searched. */
        if (i % 8 == 0) prefetch(x, i + n);
        double u = t[i];
        ptrdiff_t c = at.lookup[cell[i]];
        c += u >= at.edges[c + 1];
        if (__builtin_expect(u >= at.edges[c + 1], 0))
            for (ptrdiff_t span = at.lookup[cell[i] + 1] - c + 1; span > 1; span -= span / 2)
                c += u >= at.edges[c + span / 2] ? span / 2 : 0;
        cell[i] = (int32_t)c;
        t[i] = (u - at.frames[2 * c]) * at.frames[2 * c + 1];
    }
}

static void locate(const rp_cells *cells, const double *x, ptrdiff_t n, int32_t *cell, double *t) {
    for (ptrdiff_t i = 0; i < n; i += 512) {
        ptrdiff_t rows = n - i < 512 ? n - i : 512;
        if (cells->periodic) locate_rows(1, *cells, x + i, rows, cell + i, t + i);
        else locate_rows(0, *cells, x + i, rows, cell + i, t + i);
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
        for (ptrdiff_t c = 0; c < columns; c++) {
            double value = side[i * columns + c];
            for (ptrdiff_t p = 0; p < each; p++) *target++ += value * power[p];
        }
    }
}

static void moments(const int32_t *cell, const double *t, ptrdiff_t n, const double *weight,
                    const double *side, ptrdiff_t columns, ptrdiff_t degree, double *sums) {
    /* Constant arguments let the compiler unroll the usual cases completely. */
    if (degree == 4 && columns == 1 && !weight) add_moments(cell, t, n, NULL, side, 1, 4, sums);
    else if (degree == 4 && columns == 0) add_moments(cell, t, n, weight, side, 0, 4, sums);
    else if (degree == 4) add_moments(cell, t, n, weight, side, columns, 4, sums);
    else if (degree == 8) add_moments(cell, t, n, weight, side, columns, 8, sums);
    else add_moments(cell, t, n, weight, side, columns, degree, sums);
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
    if (degree == 4 && columns == 1) evaluate_rows(cell, t, n, coef, 4, 1, out);
    else if (degree == 4) evaluate_rows(cell, t, n, coef, 4, columns, out);
    else evaluate_rows(cell, t, n, coef, degree, columns, out);
}

static void sweep(const double *v, const double *values, ptrdiff_t nv, const double *t,
                  ptrdiff_t nt, ptrdiff_t degree, double jump, ptrdiff_t columns, double *poly,
                  double *out) {
    double binomial[RP_MAX_DEGREE];
    binomial[0] = jump;
    for (ptrdiff_t p = 1; p < degree; p++)
        binomial[p] = binomial[p - 1] * (double)(degree - p) / (double)p;
    for (ptrdiff_t i = 0, j = 0; i < nt; i++) {
        for (; j < nv && v[j] < t[i]; j++) {
            const double *restrict source = values + j * columns;
            double power = 1.0;
            for (ptrdiff_t p = degree - 1; p >= 0; p--, power *= -v[j]) {
                double *restrict row = poly + p * columns;
                double factor = binomial[p] * power;
                for (ptrdiff_t c = 0; c < columns; c++) row[c] += factor * source[c];
            }
        }
        if (degree == 4) polynomials(poly, 4, columns, t[i], out + i * columns);
        else polynomials(poly, degree, columns, t[i], out + i * columns);
    }
}
