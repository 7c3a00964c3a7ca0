"""Sums over the directions of a ridge fit, at many λ and for many responses.

Direction j has the eigenvalue mu[j], and each response has a row of `squares` of its coordinates.
`lam` has a row for each response, or one for all. The fit leaves the share e = λ / (μ + λ) of a
coordinate. Each function returns two arrays, with a row for each response and a column for each λ.
"""

import numpy as np

from libc.math cimport log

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
