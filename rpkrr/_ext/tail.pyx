"""Tail probabilities and quantiles of quadratic forms in normal variables.

A *form* is Q = sum_j w_j g_j^2 with w >= 0. With `dof` = 0 its statistic is Q. Otherwise
the g_j are among `dof` independent normals, and it is Q over the sum of all their squares.
"""

import numpy as np

from libc.math cimport exp, fabs, isfinite, isnan, log, sqrt
from libc.stddef cimport ptrdiff_t


cdef extern from "rpkrr.h" nogil:
    double rp_log_tail(double q, const double *w, const double *df, ptrdiff_t n, double *work,
                       double *tilt)


cdef double checked(double value) except? 1.0:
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
        result = rp_log_tail(q, &weights[0], &dfs[0], n, &work[0], NULL)
    return checked(result)


cdef double form_tail(double t, const double[::1] w, double dof, double[::1] work,
                      double *tilt) noexcept nogil:
    """Q / (sum of squares) > t is again a quadratic form exceeding zero."""
    cdef Py_ssize_t j, n = w.shape[0]
    cdef double *shifted = &work[0]
    cdef double *dfs = shifted + n + 1
    cdef double shift = t if dof else 0.0
    for j in range(n):
        shifted[j] = w[j] - shift
        dfs[j] = 1.0
    shifted[n] = -shift
    dfs[n] = dof - n
    return rp_log_tail(t - shift, shifted, dfs, n + 1, dfs + n + 1, tilt)


def form_log_tail(double t, const double[::1] weights, double dof):
    """Return the log probability that a form's statistic exceeds t."""
    cdef double[::1] work = np.empty(6 * weights.shape[0] + 10)
    cdef double result
    with nogil:
        result = form_tail(t, weights, dof, work, NULL)
    return checked(result)


cdef double guess(double log_p, double mean, double square) noexcept nogil:
    """A rough quantile: Wilson and Hilferty's, of the chi-square with the same two moments."""
    cdef double root = sqrt(-2.0 * log_p), spread = sqrt(2.0 * square) / (3.0 * mean)
    cdef double normal = root - (2.30753 + 0.27061 * root) / (1 + (0.99229 + 0.04481 * root) * root)
    return mean * max(1.0 - spread * spread + normal * spread, 0.05) ** 3


def form_quantile(double log_p, const double[::1] weights, double dof):
    """Return the t that is exceeded with probability e^log_p, within 0.2%, and its tilt."""
    cdef double[::1] work = np.empty(6 * weights.shape[0] + 10)
    cdef double top = 0.0, mean = 0.0, square = 0.0, tilt = 0.0, t = 0.0, miss = 0.0
    cdef double v, low = -200.0, high = 200.0, last_v = 0.0, last_miss = 0.0, slope = 1.0
    cdef Py_ssize_t j
    with nogil:
        for j in range(weights.shape[0]):
            top = max(top, weights[j])
            mean += weights[j]
            square += weights[j] * weights[j]
        # Secant steps on log(-log p) against log t, or against the logit of t / top.
        v = log(guess(log_p, mean, square) / (top * max(dof, 1.0)))
        slope = 0.05 / log(guess(log_p * exp(0.05), mean, square) / guess(log_p, mean, square))
        for j in range(100):
            t = top / (1.0 + exp(-v)) if dof else top * exp(v)
            miss = log(form_tail(t, weights, dof, work, &tilt) / log_p)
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
    return t, tilt
