"""The families' work on each row: that of iteratively reweighted least squares, and a density."""

from collections import namedtuple

import numpy as np

from libc.math cimport INFINITY, exp, isnan, lgamma, log

from rpkrr._ext.loops cimport (
    RP_BINOMIAL,
    RP_GAMMA,
    RP_NEGATIVE_BINOMIAL,
    RP_POISSON,
    active,
    require,
)

FAMILIES = {
    "binomial": RP_BINOMIAL,
    "poisson": RP_POISSON,
    "negative_binomial": RP_NEGATIVE_BINOMIAL,
    "gamma": RP_GAMMA,
}

Working = namedtuple("Working", ["weight", "residual", "deviance"], module=__name__)


def working(str family, eta, y, prior_weight=None, double theta=INFINITY):
    """Return the working weights and residuals at the linear predictor eta, and the deviance.

    The link is the logit for "binomial" and the log otherwise. The working response is
    eta + residual. The weights and the deviance include the prior weights.
    theta is the negative binomial's size, with variance mu + mu^2 / theta. The arrays have one
    dimension, and y must lie in the family's range.
    """
    cdef int code = FAMILIES[family]
    if code == RP_NEGATIVE_BINOMIAL and not theta > 0.0:
        raise ValueError(f"theta must be positive, not {theta}")
    if code == RP_NEGATIVE_BINOMIAL and theta == INFINITY:
        code = RP_POISSON
    cdef const double[::1] predictor = np.ascontiguousarray(eta, np.float64)
    cdef const double[::1] response = np.ascontiguousarray(y, np.float64), prior
    cdef const double *prior_or_null = NULL
    cdef Py_ssize_t n = predictor.shape[0]
    require(response.shape[0] == n)
    if prior_weight is not None:
        prior = np.ascontiguousarray(prior_weight, np.float64)
        require(prior.shape[0] == n)
        prior_or_null = &prior[0]
    weights, residuals = np.empty(n), np.empty(n)
    cdef double[::1] weight = weights, residual = residuals
    cdef double deviance
    with nogil:
        deviance = active.working(code, theta, &predictor[0], &response[0], prior_or_null, n,
                                  &weight[0], &residual[0])
    return Working(weights, residuals, deviance)


cdef enum:
    # Rows mostly share their j, so the gamma functions of those below this are kept.
    TABLED = 512
    # A term this far below the largest, in logs, is lost in rounding.
    NEGLIGIBLE = 38


cdef inline double log_divisor(double j, double alpha, double *table) noexcept nogil:
    """log(j! Γ(jα)). The table holds NaN where it has not been found."""
    cdef Py_ssize_t place = <Py_ssize_t>j if j < TABLED else 0
    if not place or isnan(table[place]):
        table[place] = lgamma(j + 1) + lgamma(j * alpha)
    return table[place]


def tweedie_series(const double[::1] mean not None, const double[::1] first not None,
                   const double[::1] step not None, Py_ssize_t terms, double alpha):
    """Sum the terms (mean^(1 + α) α^α)^j / (j! Γ(jα)), for each row at j = first, first + step, ….

    Return the log of the sum; and with those terms as weights, j's mean less `mean`, and its
    variance.
    """
    cdef Py_ssize_t i, k, n = mean.shape[0]
    require(first.shape[0] == step.shape[0] == n and terms > 0)
    require(not np.less(first, 1).any() and not np.less(step, 0).any())
    result = np.empty((3, n))
    cdef double[:, ::1] out = result
    cdef double[::1] table = np.full(TABLED, np.nan), logs = np.empty(terms)
    cdef double slope, top, j, term, total, excess, squares, constant = alpha * log(alpha)
    with nogil:
        for i in range(n):
            slope, top = (1 + alpha) * log(mean[i]) + constant, -INFINITY
            for k in range(terms):
                j = first[i] + step[i] * k
                logs[k] = j * slope - log_divisor(j, alpha, &table[0])
                top = max(top, logs[k])
            total = excess = squares = 0.0
            for k in range(terms):
                if logs[k] - top >= -NEGLIGIBLE:
                    term, j = exp(logs[k] - top), first[i] + step[i] * k - mean[i]
                    total += term
                    excess += term * j
                    squares += term * j * j
            out[0, i], out[1, i] = top + log(total), excess / total
            out[2, i] = squares / total - out[1, i] * out[1, i]
    return result
