"""Sums over the directions of a ridge fit, at many λ and for many responses.

Direction j has the eigenvalue mu[j], and each response has a row of `squares` of its coordinates.
`lam` has a row for each response, or one for all. The fit leaves the share e = λ / (μ + λ) of a
coordinate. The sums are two arrays, with a row for each response and a column for each λ.
"""

import numpy as np

from libc.math cimport ceil, exp, log

from rpkrr._ext.loops cimport require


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


def scan(const double[::1] mu not None, const double[:, ::1] covariance,
         const double[::1] grid not None, double most_dof, double ratio):
    """Return λ whose statistics have evenly spaced log degrees of freedom, at most `ratio` apart.

    They are Satterthwaite's, tr(DC)² / tr((DC)²), for D = (μ / (μ + λ))² and the scores' covariance
    C, which is the identity if None. They are found on the descending `grid`, and interpolated.
    """
    cdef Py_ssize_t i, j, k, size = mu.shape[0], count = grid.shape[0]
    require(count > 0)
    require(covariance is None or covariance.shape[0] == covariance.shape[1] == size)
    cdef double[::1] work = np.empty(count + size + 1)
    cdef double[:, ::1] squared = None if covariance is None else np.square(covariance)
    cdef double *log_dof = &work[0]
    cdef double *d = log_dof + count
    cdef double first, second
    with nogil:
        for k in range(count):
            first = second = 0.0
            for j in range(size):
                d[j] = (mu[j] / (mu[j] + grid[k])) ** 2
            for j in range(size):
                if covariance is None:
                    first += d[j]
                    second += d[j] * d[j]
                else:
                    first += d[j] * max(covariance[j, j], 0.0)
                    second += d[j] * (2 * dot(&squared[j, 0], d, j) + squared[j, j] * d[j])
            log_dof[k] = log(first * first / second)
            if k:
                log_dof[k] = max(log_dof[k], log_dof[k - 1])

    # Stop just short of where they level off, so that they can be inverted.
    cdef double least = log_dof[0], most = min(log(most_dof), log_dof[count - 1] - 0.01)
    # If they differ by under a tenth, every λ gives much the same statistic.
    cdef Py_ssize_t steps = <Py_ssize_t>ceil((most - least) / log(ratio)) if (
        most >= least + 0.1) else 0
    result = np.full(steps + 1, grid[0])
    cdef double[::1] lams = result
    cdef double target, share
    k = 0
    for i in range(1, steps + 1):
        target = least + i * ((most - least) / steps)
        while k + 2 < count and log_dof[k + 1] <= target:
            k += 1
        share = (target - log_dof[k]) / (log_dof[k + 1] - log_dof[k])
        lams[i] = grid[k] * exp(share * log(grid[k + 1] / grid[k]))
    return result
