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
    if (any((bits)(y * (1.0 - y) != 0.0))) loss += xlogx(y) + xlogx(1.0 - y);
    return (working_row){variance, choose(positive, -error, error) / variance, loss};
}

INLINE working_row log_link_row(int family, double theta, vec eta, vec y) {
    vec mu = exp_of(eta), residual = (y - mu) / mu;
    if (family == RP_GAMMA) return (working_row){splat(1.0), residual, residual + eta - log_of(y)};
    vec y_log_ratio = xlogx(y) - y * eta;
    if (family == RP_POISSON) return (working_row){mu, residual, y_log_ratio - (y - mu)};
    vec loss = y_log_ratio - (y + theta) * log_ratio(y + theta, mu + theta, y - mu);
    return (working_row){mu * (theta / (mu + theta)), residual, loss};
}

INLINE void working_vector(int family, double theta, vec eta, vec y, vec prior, double *weight,
                           double *residual, vec *half_deviance) {
    /* In this order of arguments, a NaN passes through. */
    eta = lesser(splat(LARGEST_ETA), greater(splat(-LARGEST_ETA), eta));
    working_row row =
        family == RP_BINOMIAL ? binomial_row(eta, y) : log_link_row(family, theta, eta, y);
    store(weight, prior * row.weight);
    store(residual, row.residual);
    *half_deviance += prior * row.half_deviance;
}

INLINE double working_rows(int family, double theta, const double *eta, const double *y,
                           const double *prior, ptrdiff_t n, double *weight, double *residual) {
    vec sums = {0};
    ptrdiff_t i = 0;
    for (; i + LANES <= n; i += LANES)
        working_vector(family, theta, load(eta + i), load(y + i),
                       prior ? load(prior + i) : splat(1.0), weight + i, residual + i, &sums);
    if (i < n) {
        /* The last rows share a vector with harmless ones of weight 0. */
        vec last_eta = {0}, last_y = splat(1.0), last_prior = {0};
        double last_weight[LANES], last_residual[LANES];
        for (ptrdiff_t l = 0; i + l < n; l++) {
            last_eta[l] = eta[i + l];
            last_y[l] = y[i + l];
            last_prior[l] = prior ? prior[i + l] : 1.0;
        }
        working_vector(family, theta, last_eta, last_y, last_prior, last_weight, last_residual,
                       &sums);
        for (ptrdiff_t l = 0; i + l < n; l++) {
            weight[i + l] = last_weight[l];
            residual[i + l] = last_residual[l];
        }
    }
    return 2.0 * total(sums);
}

static double working(int family, double theta, const double *eta, const double *y,
                      const double *prior, ptrdiff_t n, double *weight, double *residual) {
    switch (family) {
    case RP_BINOMIAL: return working_rows(RP_BINOMIAL, theta, eta, y, prior, n, weight, residual);
    case RP_POISSON: return working_rows(RP_POISSON, theta, eta, y, prior, n, weight, residual);
    case RP_GAMMA: return working_rows(RP_GAMMA, theta, eta, y, prior, n, weight, residual);
    default: return working_rows(RP_NEGATIVE_BINOMIAL, theta, eta, y, prior, n, weight, residual);
    }
}
