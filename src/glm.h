/* One step of iteratively reweighted least squares, row by row.
 *
 * With mean mu, variance function V and link g (McCullagh and Nelder, 1989, chapter 2), the working
 * residual is (y - mu) g'(mu) and the working weight is 1 / (V(mu) g'(mu)^2).
 */
#include "elementary.h"

/* A linear predictor is held within this bound, where the square of a mean is still finite. */
#define LARGEST_ETA 345.0

typedef struct {
    vec weight, residual, half_deviance;
} working_row;

/* Whether any y is neither 0 nor 1. */
INLINE int any_other(vec y) { return any((bits)(y * (1.0 - y) != 0.0)); }

/* y log y, which is 0 at 0. */
INLINE vec xlogx(vec y) { return y * log_of(greater(splat(0x1p-1022), y)); }

INLINE working_row binomial_row(vec eta, vec y) {
    /* The odds of the rarer outcome never overflow, and give both probabilities in full. */
    bits positive = (bits)(eta > 0.0);
    vec odds = exp_of(choose(positive, -eta, eta));
    vec common = 1.0 / (1.0 + odds), rare = odds * common;
    vec y_rare = choose(positive, 1.0 - y, y);
    vec variance = common * rare;
    vec error = y_rare * common - (1.0 - y_rare) * rare;
    vec loss = log_ratio(1.0 + odds, splat(1.0), odds) + y_rare * choose(positive, eta, -eta);
    /* The saturated model's likelihood is 1 for 0/1 data. */
    if (any_other(y)) loss += xlogx(y) + xlogx(1.0 - y);
    return (working_row){variance, choose(positive, -error, error) / variance, loss};
}

INLINE working_row log_link_row(int family, vec theta, vec eta, vec y) {
    vec mu = exp_of(eta), residual = (y - mu) / mu;
    if (family == RP_GAMMA) return (working_row){splat(1.0), residual, residual + eta - log_of(y)};
    vec y_log_ratio = (any_other(y) ? xlogx(y) : splat(0.0)) - y * eta;
    if (family == RP_POISSON) return (working_row){mu, residual, y_log_ratio - (y - mu)};
    vec loss = y_log_ratio - (y + theta) * log_ratio(y + theta, mu + theta, y - mu);
    return (working_row){mu * (theta / (mu + theta)), residual, loss};
}

/* Vector `at` of a column, of which `count` values exist; or if `spread`, its value `at` in all the
 * lanes. What is not there is `absent`. */
INLINE vec entries(const double *column, int spread, ptrdiff_t at, ptrdiff_t count, double absent) {
    if (!column) return splat(absent);
    if (spread) return splat(column[at]);
    if (count >= LANES) return load(column + at * LANES);
    vec some = splat(absent);
    for (ptrdiff_t l = 0; l < count; l++) some[l] = column[at * LANES + l];
    return some;
}

INLINE void put_entries(double *column, ptrdiff_t at, ptrdiff_t count, vec values) {
    if (count >= LANES) store(column + at * LANES, values);
    else for (ptrdiff_t l = 0; l < count; l++) column[at * LANES + l] = values[l];
}

/* Mark a vector's first `count` lanes. */
INLINE bits first_lanes(ptrdiff_t count) {
    vec places;
    UNROLL for (int l = 0; l < LANES; l++) places[l] = l;
    return (bits)(places < (double)count);
}

/* A vector holds one row of all the lanes, or else neighbouring rows of the one model. */
INLINE void working_vector(int family, int spread, const rp_working *rows, ptrdiff_t at,
                           ptrdiff_t count, vec theta, vec least, vec sums[2]) {
    vec eta = entries(rows->fitted, 0, at, count, 0.0);
    eta += entries(rows->offset, spread, at, count, 0.0);
    /* In this order of arguments, a NaN passes through. */
    eta = lesser(splat(LARGEST_ETA), greater(splat(-LARGEST_ETA), eta));
    const vec y = entries(rows->y, spread && rows->y_lanes == 1, at, count, 1.0);
    const vec prior = entries(rows->prior, spread, at, count, 1.0);
    const working_row row =
        family == RP_BINOMIAL ? binomial_row(eta, y) : log_link_row(family, theta, eta, y);
    put_entries(rows->weight, at, count, prior * row.weight);
    put_entries(rows->residual, at, count, row.residual - entries(rows->less, 0, at, count, 0.0));
    const bits present = first_lanes(count);
    sums[0] += (vec)(present & (bits)(prior * row.half_deviance));
    sums[1] += (vec)(present & (bits)(row.weight < least) & ONE);
}

INLINE void working_rows(int family, int spread, rp_working rows, double *deviance,
                         double *certain) {
    const vec theta = spread ? load(rows.theta) : splat(*rows.theta);
    const vec least = spread ? load(rows.least) : splat(*rows.least);
    const ptrdiff_t whole = spread ? rows.n : rows.n / LANES, rest = spread ? 0 : rows.n % LANES;
    vec sums[2] = {{0}};
    for (ptrdiff_t at = 0; at < whole; at++)
        working_vector(family, spread, &rows, at, LANES, theta, least, sums);
    if (rest) working_vector(family, 0, &rows, whole, rest, theta, least, sums);
    if (spread) store(deviance, 2.0 * sums[0]), store(certain, sums[1]);
    else *deviance = 2.0 * total(sums[0]), *certain = total(sums[1]);
}

INLINE void working_of(int family, const rp_working *rows, double *deviance, double *certain) {
    if (rows->lanes == 1) working_rows(family, 0, *rows, deviance, certain);
    else working_rows(family, 1, *rows, deviance, certain);
}

static void working(int family, const rp_working *rows, double *deviance, double *certain) {
    switch (family) {
    case RP_BINOMIAL: working_of(RP_BINOMIAL, rows, deviance, certain); break;
    case RP_POISSON: working_of(RP_POISSON, rows, deviance, certain); break;
    case RP_GAMMA: working_of(RP_GAMMA, rows, deviance, certain); break;
    default: working_of(RP_NEGATIVE_BINOMIAL, rows, deviance, certain);
    }
}

INLINE void score_vector(const double *weight, int spread, const double *residual, ptrdiff_t at,
                         ptrdiff_t count, int squared, double *out, vec sums[3]) {
    const vec w = (vec)(first_lanes(count) & (bits)entries(weight, spread, at, count, 1.0));
    const vec r = entries(residual, 0, at, count, 0.0), score = w * r;
    vec wanted = score;
    if (squared) wanted *= score;
    if (out) put_entries(out, at, count, wanted);
    sums[0] += w;
    sums[1] += wanted;
    sums[2] += score * r;
}

static void scores(const double *weight, ptrdiff_t weight_lanes, const double *residual,
                   ptrdiff_t lanes, ptrdiff_t n, int squared, double *out, double *totals) {
    const int spread = weight_lanes < lanes;
    const ptrdiff_t whole = n * lanes / LANES, rest = n * lanes % LANES;
    vec sums[3] = {{0}};
    for (ptrdiff_t at = 0; at < whole; at++)
        score_vector(weight, spread, residual, at, LANES, squared, out, sums);
    if (rest) score_vector(weight, 0, residual, whole, rest, squared, out, sums);
    for (int k = 0; k < 3; k++) {
        if (lanes == 1) totals[k] = total(sums[k]);
        else store(totals + k * LANES, sums[k]);
    }
}
