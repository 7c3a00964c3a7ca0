"""Tail probabilities and quantiles of quadratic forms in normal variables.

A *form* is Q = sum_j w_j g_j^2 with w >= 0. With `dof` = 0 its statistic is Q. Otherwise
the g_j are among `dof` independent normals, and it is Q over the sum of all their squares.
"""

from collections import namedtuple

import numpy as np

from libc.math cimport (
    M_PI,
    NAN,
    asinh,
    copysign,
    erfc,
    exp,
    expm1,
    fabs,
    isfinite,
    isnan,
    log,
    log1p,
    sqrt,
)
from libc.stddef cimport ptrdiff_t


cdef extern from "rpkrr.h" nogil:
    double rp_log_tail(double q, const double *w, const double *df, ptrdiff_t n, int rough,
                       double *work)


Quantiles = namedtuple("Quantiles", ["threshold", "tilt", "log_mgf"], module=__name__)

#: The saddlepoint formula is 0 / 0 at the mean, so the log of the largest variance stays this far.
cdef double NEAR_MEAN = 1e-3


cdef double checked(double value) except? 1.0 nogil:
    if isnan(value):
        raise ArithmeticError("the tail integral of the quadratic form did not converge")
    return value


def log_tail(double q, const double[::1] weights, const double[::1] dfs):
    """Return log P(sum_j weights[j] chi2(dfs[j]) > q)."""
    cdef Py_ssize_t n = weights.shape[0]
    if dfs.shape[0] != n:
        raise ValueError("weights and dfs differ in length")
    cdef double[::1] work = np.empty(4 * n + 4)
    cdef double result
    with nogil:
        result = rp_log_tail(q, &weights[0], &dfs[0], n, False, &work[0])
    return checked(result)


cdef double form_tail(double t, const double *w, Py_ssize_t n, double dof, bint rough,
                      double *work) noexcept nogil:
    """Q / (sum of squares) > t is again a quadratic form exceeding zero. work holds 6n + 10."""
    cdef Py_ssize_t j
    cdef double *shifted = work
    cdef double *dfs = shifted + n + 1
    cdef double shift = t if dof else 0.0
    for j in range(n):
        shifted[j] = w[j] - shift
        dfs[j] = 1.0
    shifted[n] = -shift
    dfs[n] = dof - n
    return rp_log_tail(t - shift, shifted, dfs, n + 1, rough, dfs + n + 1)


cdef double rough_deviate(double log_p) noexcept nogil:
    """The standard normal's upper quantile, roughly (Abramowitz and Stegun, 26.2.22)."""
    cdef double root = sqrt(-2.0 * log_p)
    return root - (2.30753 + 0.27061 * root) / (1 + (0.99229 + 0.04481 * root) * root)


cdef double guess(double log_p, double mean, double square) noexcept nogil:
    """A rough quantile: Wilson and Hilferty's, of the chi-square with the same two moments."""
    cdef double normal = rough_deviate(log_p), spread = sqrt(2.0 * square) / (3.0 * mean)
    return mean * max(1.0 - spread * spread + normal * spread, 0.05) ** 3


cdef double quantile(double log_p, const double *weights, Py_ssize_t n, double dof,
                     double *work) except? -1.0 nogil:
    """The t that is exceeded with probability e^log_p, within 0.2%. work is `form_tail`'s."""
    cdef double top = 0.0, mean = 0.0, square = 0.0, t = 0.0, miss = 0.0
    cdef double v, low = -200.0, high = 200.0, last_v = 0.0, last_miss = 0.0, slope = 1.0
    cdef Py_ssize_t j
    for j in range(n):
        top = max(top, weights[j])
        mean += weights[j]
        square += weights[j] * weights[j]
    # Secant steps on log(-log p) against log t, or against the logit of t / top.
    v = log(guess(log_p, mean, square) / (top * max(dof, 1.0)))
    slope = 0.05 / log(guess(log_p * exp(0.05), mean, square) / guess(log_p, mean, square))
    for j in range(100):
        t = top / (1.0 + exp(-v)) if dof else top * exp(v)
        miss = form_tail(t, weights, n, dof, False, work)
        miss = log(miss / log_p)
        if isnan(miss) or fabs(miss * log_p) < 2e-3 or high - low < 1e-13:
            break
        if miss > 0.0:
            high = v
        else:
            low = v
        if j and isfinite(miss) and isfinite(last_miss):
            slope = (miss - last_miss) / (v - last_v)
        last_v, last_miss = v, miss
        v -= max(-4.0, min(4.0, miss / slope))
        if not low < v < high:
            v = 0.5 * (low + high)
    checked(miss)
    return t


def form_quantile(double log_p, const double[::1] weights, double dof):
    """Return the `quantile` of a form with these positive weights."""
    cdef double[::1] work = np.empty(6 * weights.shape[0] + 10)
    return quantile(log_p, &weights[0], weights.shape[0], dof, &work[0])


def form_log_tails(const double[:, ::1] t not None, const double[:, ::1] weights not None,
                   double dof, bint rough=False):
    """Return the log probability that a form's statistic exceeds each t.

    Each row of t has its row of weights, which descend to zeros. A rough tail has three digits.
    """
    if t.shape[0] != weights.shape[0]:
        raise ValueError("t and weights differ in length")
    result = np.empty((t.shape[0], t.shape[1]))
    cdef double[:, ::1] logs = result
    cdef double[::1] work = np.empty(6 * weights.shape[1] + 10)
    cdef Py_ssize_t i, j, n
    cdef double total = 0.0
    with nogil:
        for j in range(t.shape[0]):
            n = leading_positive(&weights[j, 0], weights.shape[1])
            for i in range(t.shape[1]):
                logs[j, i] = form_tail(t[j, i], &weights[j, 0], n, dof, rough, &work[0])
                total += logs[j, i]
    checked(total)
    return result


cdef Py_ssize_t leading_positive(const double *w, Py_ssize_t n) noexcept nogil:
    while n and not w[n - 1] > 0.0:
        n -= 1
    return n


cdef Saddlepoint saddlepoint(double tilt, const double *w, Py_ssize_t n, double dof) noexcept nogil:
    """The threshold whose saddlepoint is this tilt, its log tail, and log E exp(tilt Q).

    The tilt gives g_j the variance v_j = 1 / (1 - 2 tilt w_j); a ratio's variances are then scaled
    to sum to dof. With r^2 = sum(v - 1 - log v) and u^2 = sum((v - 1)^2) / 2, the tail is close to
    1 - Phi(r) + phi(r) (1 / u - 1 / r), where r and u have the tilt's sign (Lugannani and Rice's
    formula). It errs by some percent where one weight dominates.
    """
    cdef double mean = 0.0, first = 0.0, second = 0.0, logs = 0.0, product = 1.0
    cdef double variance, r, u, density, tail
    cdef Py_ssize_t j
    for j in range(n):
        variance = 1.0 / (1.0 - 2.0 * tilt * w[j])
        mean += w[j] * variance
        first += variance - 1.0
        second += (variance - 1.0) * (variance - 1.0)
        # One logarithm serves many factors.
        product *= variance
        if not 1e-200 < product < 1e200:
            logs += log(product)
            product = 1.0
    logs += log(product)
    if dof:
        r = sqrt(dof * log1p(first / dof) - logs)
        u = sqrt(0.5 * (second - first * first / dof)) * dof / (dof + first)
        mean /= dof + first
    else:
        r, u = sqrt(first - logs), sqrt(0.5 * second)
    r, u = copysign(r, tilt), copysign(u, tilt)
    density = exp(-0.5 * r * r) / sqrt(2.0 * M_PI)
    tail = 0.5 * erfc(r / sqrt(2.0)) + density * (1.0 / u - 1.0 / r)
    return Saddlepoint(tilt, mean, log(tail), 0.5 * logs)


cdef Saddlepoint saddlepoint_at(double log_p, const double *w, Py_ssize_t n,
                                double dof) noexcept nogil:
    """The saddlepoint with this log tail, by secant steps on y, the log of the largest variance."""
    cdef double low = -30.0, high = 30.0, last_y = 0.0, last_miss = 0.0, squares = 0.0
    cdef double y, slope, miss
    cdef Saddlepoint found
    cdef Py_ssize_t j, step
    for j in range(n):
        squares += (w[j] / w[0]) ** 2
    # For small y, r is y times this slope.
    slope = sqrt(0.5 * squares)
    y = asinh(rough_deviate(log_p) / slope)
    for step in range(60):
        y = copysign(max(fabs(y), NEAR_MEAN), y)
        found = saddlepoint(-0.5 * expm1(-y) / w[0], w, n, dof)
        miss = rough_deviate(found.log_tail) - rough_deviate(log_p)
        if fabs(miss) < 1e-6 or (low < 0.0 < high and high - low < 3.0 * NEAR_MEAN):
            return found
        # A tail that is NaN lies far out on the side of y.
        if miss > 0.0 or (isnan(miss) and y > 0.0):
            high = y
        else:
            low = y
        if step:
            slope = (miss - last_miss) / (y - last_y)
        last_y, last_miss = y, miss
        y -= miss / slope
        if not low < y < high:
            y = 0.5 * (low + high)
    return Saddlepoint(NAN, NAN, NAN, NAN)


def saddlepoint_quantiles(const double[:, ::1] log_p not None,
                          const double[:, ::1] weights not None, double dof):
    """Return approximate quantiles of forms, the tilts towards them, and log E exp(tilt Q).

    Row j of weights descends, and that form's statistic exceeds quantile [k, j] with a probability
    of about exp(log_p[k, j]). Where there is no such quantile, all three are NaN.
    """
    if log_p.shape[1] != weights.shape[0]:
        raise ValueError("log_p and weights differ in length")
    result = Quantiles(*np.full((3, log_p.shape[0], log_p.shape[1]), np.nan))
    cdef double[:, ::1] threshold = result.threshold, tilt = result.tilt, log_mgf = result.log_mgf
    cdef Py_ssize_t j, k, n
    cdef Saddlepoint found
    with nogil:
        for j in range(weights.shape[0]):
            n = leading_positive(&weights[j, 0], weights.shape[1])
            for k in range(log_p.shape[0] if n else 0):
                found = saddlepoint_at(log_p[k, j], &weights[j, 0], n, dof)
                threshold[k, j], tilt[k, j] = found.threshold, found.tilt
                log_mgf[k, j] = found.log_mgf
    return result
