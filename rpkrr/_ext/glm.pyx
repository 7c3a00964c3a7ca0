"""The families' work on each row: that of iteratively reweighted least squares, and a density."""

from collections import namedtuple

import numpy as np

from rpkrr._ext.loops import aligned

from libc.math cimport INFINITY, exp, isnan, lgamma, log
from libc.stdint cimport int64_t

from rpkrr._ext.loops cimport (
    RP_BINOMIAL,
    RP_GAMMA,
    RP_NEGATIVE_BINOMIAL,
    RP_POISSON,
    active,
    column_or_null,
    require,
    rp_working,
)

FAMILIES = {
    "binomial": RP_BINOMIAL,
    "poisson": RP_POISSON,
    "negative_binomial": RP_NEGATIVE_BINOMIAL,
    "gamma": RP_GAMMA,
}

Working = namedtuple("Working", ["weight", "residual", "deviance", "certain"], module=__name__)


def working(str family, const double[:, ::1] fitted not None, const double[::1] offset,
            const double[:, ::1] y not None, const double[::1] prior, const double[:, ::1] less,
            const double[::1] theta not None, const double[::1] least not None):
    """Linearise a family about η = offset + fitted, for one model or a vector's lanes of them.

    Return the working weights, the working residuals less `less`, and for each lane its deviance
    and its number of certain rows: those whose weight is below `least` times the prior weight.
    The link is the logit for "binomial" and the log otherwise. theta is the negative binomial's
    size, with the variance μ + μ²/θ. y has a column for each lane, or one for all, and must lie in
    the family's range. offset, prior and less may be None.
    """
    cdef int code = FAMILIES[family]
    cdef Py_ssize_t n = fitted.shape[0], lanes = fitted.shape[1]
    require(lanes in (1, active.lanes) and theta.shape[0] == least.shape[0] == lanes)
    require(y.shape[0] == n and y.shape[1] in (1, lanes))
    require(less is None or (less.shape[0] == n and less.shape[1] == lanes))
    if code == RP_NEGATIVE_BINOMIAL and theta[0] == INFINITY:
        code = RP_POISSON
    found = Working(aligned(n, lanes, False), aligned(n, lanes, False), *np.empty((2, lanes)))
    cdef double[:, ::1] weight = found.weight, residual = found.residual
    cdef double[::1] deviance = found.deviance, certain = found.certain
    cdef rp_working rows = rp_working(
        n, lanes, y.shape[1], &fitted[0, 0], column_or_null(offset, n), &y[0, 0],
        column_or_null(prior, n), NULL, &theta[0], &least[0], &weight[0, 0], &residual[0, 0]
    )
    if less is not None:
        rows.less = &less[0, 0]
    with nogil:
        active.working(code, &rows, &deviance[0], &certain[0])
    return found


def scores(const double[:, ::1] weight, const double[:, ::1] residual not None, bint squared):
    """Return w r, or its square; and in three rows the sums of w, of that, and of w r².

    The residuals have one column or a vector's lanes. The weights have as many, or one, or are
    None.
    """
    cdef Py_ssize_t n = residual.shape[0], lanes = residual.shape[1], weight_lanes = 1
    cdef const double *w = NULL
    require(lanes in (1, active.lanes))
    if weight is not None:
        require(weight.shape[0] == n and weight.shape[1] in (1, lanes))
        w, weight_lanes = &weight[0, 0], weight.shape[1]
    cdef bint differs = squared or weight is not None
    result = aligned(n, lanes, False) if differs else np.asarray(residual), np.empty((3, lanes))
    cdef double[:, ::1] out, totals = result[1]
    cdef double *target = NULL
    if differs:
        out = result[0]
        target = &out[0, 0]
    with nogil:
        active.scores(w, weight_lanes, &residual[0, 0], lanes, n, squared, target, &totals[0, 0])
    return result


def totals(const double[::1] weight, const double[::1] residual not None):
    """Return Σ w, Σ w r and Σ w r². weight may be None."""
    cdef Py_ssize_t n = residual.shape[0]
    cdef const double *w = column_or_null(weight, n)
    cdef double[3] sums
    with nogil:
        active.scores(w, 1, &residual[0], 1, n, False, NULL, sums)
    return sums[0], sums[1], sums[2]


def capped_squares(const double[:] weight not None, const double[:, :] residuals not None,
                   double cap):
    """Return Σ v w r² for each column of the residuals, and Σ v, where v = min(w, cap)."""
    cdef Py_ssize_t i, j, n = weight.shape[0]
    require(residuals.shape[0] == n)
    result = np.empty((2, residuals.shape[1]))
    cdef double[:, ::1] out = result
    cdef double capped, squares, total
    with nogil:
        for j in range(residuals.shape[1]):
            squares = total = 0.0
            for i in range(n):
                capped = min(weight[i], cap)
                squares += capped * weight[i] * residuals[i, j] * residuals[i, j]
                total += capped
            out[0, j], out[1, j] = squares, total
    return result


def influential(const double[:] norms not None, const double[:] weight,
                const double[:] residual not None, double variance):
    """Return the places of the rows where w × norms × (1 + w r² / variance) / 2 is above 1."""
    cdef Py_ssize_t i, count = 0, n = norms.shape[0]
    cdef bint weighted = weight is not None
    cdef double w = 1.0, precision = 1 / variance
    require(residual.shape[0] == n and (not weighted or weight.shape[0] == n))
    result = np.empty(n, np.int64)
    cdef int64_t[::1] places = result
    with nogil:
        for i in range(n):
            if weighted:
                w = weight[i]
            if w * norms[i] * (1 + w * residual[i] * residual[i] * precision) > 2:
                places[count] = i
                count += 1
    return result[:count]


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
