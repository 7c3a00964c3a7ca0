"""Sums over the directions of a ridge fit, at many λ and for many responses.

Direction j has the eigenvalue mu[j], and each response has a row of `squares` of its coordinates.
`lam` has a row for each response, or one for all. The fit leaves the share e = λ / (μ + λ) of a
coordinate. The sums are two arrays, with a row for each response and a column for each λ.
"""

import numpy as np

from libc.float cimport DBL_MIN
from libc.math cimport INFINITY, exp, log

from rpkrr._ext.loops cimport require


RULES = {"held": HELD, "reml": REML, "gcv": GCV}

#: λ runs from this factor above the largest eigenvalue to as far below the smallest, where
#: every direction is 99% shrunk or 99% fitted.
cdef double MARGIN = 100.0
#: A direction whose score has less variance lies almost in the null model, and sets no end.
cdef double LEAST_VARIANCE = 0.01
#: No λ is tried that leaves the residuals under a tenth of their degrees of freedom.
cdef double MOST_FITTED = 0.9

cdef enum:
    # The search for λ tries so many over its range, and that limit is sought among the second.
    GRID = 64
    FINE_GRID = 256
    # Each further round is so many times finer, and two give λ to about 0.1%.
    FINER = 16
    REFINEMENTS = 2


cdef object results(const double[::1] mu, const double[:, :] squares, const double[:, :] lam):
    require(squares.shape[1] == mu.shape[0] and lam.shape[0] in (1, squares.shape[0]))
    return np.empty((2, squares.shape[0], lam.shape[1]))


cdef inline void shares_left(const double[::1] mu, double lam, double *left) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(mu.shape[0]):
        left[j] = lam / (mu[j] + lam)


cdef inline double dot(const double *a, const double *b, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j
    cdef double total = 0.0
    for j in range(n):
        total += a[j] * b[j]
    return total


cdef double log_product(const double *factors, Py_ssize_t n) noexcept nogil:
    """Of factors that are at most 1. One logarithm serves many of them."""
    cdef Py_ssize_t j
    cdef double total = 0.0, product = 1.0
    for j in range(n):
        product *= factors[j]
        if product < 1e-100:
            total += log(product)
            product = 1.0
    return total + log(product)


def penalised(const double[::1] mu not None, const double[:, ::1] squares not None,
              const double[:, :] lam not None):
    """Return Σ e c², the residual squares plus the penalty; and the log determinant −Σ log e."""
    result = results(mu, squares, lam)
    cdef double[:, :, ::1] out = result
    cdef Py_ssize_t i, k, size = mu.shape[0]
    cdef double[::1] left = np.empty(size + 1)
    cdef double log_determinant = 0.0
    with nogil:
        for k in range(lam.shape[1]):
            for i in range(squares.shape[0]):
                if i < lam.shape[0]:
                    shares_left(mu, lam[i, k], &left[0])
                    log_determinant = -log_product(&left[0], size)
                out[0, i, k], out[1, i, k] = dot(&left[0], &squares[i, 0], size), log_determinant
    return result[0], result[1]


def residual(const double[::1] mu not None, const double[:, ::1] squares not None,
             const double[:, :] lam not None, const double[::1] variances not None):
    """Return Σ e² c², the residual squares; and the smoother's trace Σ (1 − e) variances."""
    result = results(mu, squares, lam)
    cdef double[:, :, ::1] out = result
    cdef Py_ssize_t i, j, k, size = mu.shape[0]
    cdef double[::1] left = np.empty(size + 1)
    cdef double trace = 0.0
    require(variances.shape[0] == size)
    with nogil:
        for k in range(lam.shape[1]):
            for i in range(squares.shape[0]):
                if i < lam.shape[0]:
                    shares_left(mu, lam[i, k], &left[0])
                    trace = 0.0
                    for j in range(size):
                        trace += (1.0 - left[j]) * variances[j]
                        left[j] *= left[j]
                out[0, i, k], out[1, i, k] = dot(&left[0], &squares[i, 0], size), trace
    return result[0], result[1]


cdef double smoother_trace(const Path *path, double lam) noexcept nogil:
    cdef Py_ssize_t j
    cdef double total = 0.0
    for j in range(path.size):
        total += path.variances[j] * path.mu[j] / (path.mu[j] + lam)
    return total


cdef Ends ends(const Path *path) noexcept nogil:
    """From almost no fit to almost all that the directions or the data allow."""
    cdef Py_ssize_t j, last = 0, first = -1
    cdef double largest = 0.0, total = 0.0, ratio
    for j in range(path.size):
        largest = max(largest, path.variances[j])
        total += path.variances[j]
    if not largest > 0:
        return Ends(1.0, 1.0)
    for j in range(path.size):
        if path.variances[j] > min(LEAST_VARIANCE, largest / 2):
            first = j if first < 0 else first
            last = j
    cdef Ends found = Ends(MARGIN * path.mu[first], path.mu[last] / MARGIN)
    if total > MOST_FITTED * path.dof:
        ratio = (found.roughest / found.smoothest) ** (1.0 / (FINE_GRID - 1))
        found.roughest = found.smoothest
        for _ in range(FINE_GRID - 1):
            if smoother_trace(path, found.roughest * ratio) > MOST_FITTED * path.dof:
                break
            found.roughest *= ratio
    return found


cdef double criterion(const Path *path, Rule rule, double lam) noexcept nogil:
    """`RidgePath.reml`, or `RidgePath.gcv` over n."""
    cdef Py_ssize_t j
    cdef double left, squares = path.outside, product = 1.0, log_product = 0.0
    for j in range(path.size):
        left = lam / (path.mu[j] + lam)
        squares += (left * left if rule == GCV else left) * path.squares[j]
        product *= left
        if product < 1e-100:
            log_product += log(product)
            product = 1.0
    if rule == GCV:
        return squares / (path.dof - smoother_trace(path, lam)) ** 2
    log_product += log(product)
    if path.variance:
        return squares / path.variance - log_product
    return max(path.dof, 1.0) * log(max(squares, DBL_MIN)) - log_product


cdef double best_lam(const Path *path, Rule rule) noexcept nogil:
    """The best on a grid, and then on finer grids about it."""
    cdef Ends limits = ends(path)
    cdef double step = log(limits.smoothest / limits.roughest) / (GRID - 1)
    cdef double lam, value, centre, best = limits.smoothest, least = INFINITY
    cdef Py_ssize_t k, _round
    for k in range(GRID):
        lam = limits.smoothest * exp(-k * step)
        value = criterion(path, rule, lam)
        if value < least:
            best, least = lam, value
    for _round in range(REFINEMENTS):
        step /= FINER
        centre = best
        for k in range(FINER, -FINER - 1, -1):
            lam = centre * exp(k * step)
            lam = min(max(lam, limits.roughest), limits.smoothest)
            value = criterion(path, rule, lam)
            if value < least:
                best, least = lam, value
    return best


def lam_ends(const double[::1] mu not None, const double[::1] variances not None, double dof):
    """Return the greatest and the least λ that are worth trying."""
    require(variances.shape[0] == mu.shape[0])
    cdef Path path = Path(mu.shape[0], &mu[0], &variances[0], NULL, 0.0, dof, 0.0)
    cdef Ends found = ends(&path)
    return found.smoothest, found.roughest


def best(const double[::1] mu not None, const double[::1] variances not None,
         const double[:, ::1] squares not None, const double[:] outside not None, double dof,
         Rule rule, double variance):
    """Return each response's λ by a rule."""
    cdef Py_ssize_t i, count = squares.shape[0]
    require(variances.shape[0] == squares.shape[1] == mu.shape[0])
    require(outside.shape[0] == count)
    result = np.empty(count)
    cdef double[::1] lams = result
    cdef Path path = Path(mu.shape[0], &mu[0], &variances[0], NULL, 0.0, dof, variance)
    with nogil:
        for i in range(count):
            path.squares = &squares[i, 0]
            path.outside = outside[i]
            lams[i] = best_lam(&path, rule)
    return result
