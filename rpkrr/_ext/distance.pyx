"""The law of S = ‖z‖² when z ~ N(θ, V), as `rpkrr/_inference/distance.py` describes it.

Each response has a column of `moments`: S, tr V, tr V², and z's variance v along θ.
"""

import numpy as np

from libc.math cimport pow, sqrt

from rpkrr._ext.loops cimport require

#: The least of any moment, so that their ratios are finite.
cdef double TINY = 1e-100

cdef enum:
    SQUARES = 0
    TRACE = 1
    SPREAD = 2
    ALONG = 3
    # Halvings of the bracket of √δ, which leave ten digits.
    BISECTIONS = 34


cdef double block_squares(const double[:, :] covariance, Py_ssize_t start,
                          Py_ssize_t stop) noexcept nogil:
    """tr V² for these scores."""
    cdef Py_ssize_t i, j
    cdef double total = 0.0
    if covariance is None:
        return stop - start
    for i in range(start, stop):
        for j in range(start, i + 1):
            total += (1 + (j < i)) * covariance[i, j] * covariance[i, j]
    return total


cdef double block_trace(const double[:, :] covariance, Py_ssize_t start,
                        Py_ssize_t stop) noexcept nogil:
    cdef Py_ssize_t i
    cdef double total = 0.0
    for i in range(start, stop):
        total += 1.0 if covariance is None else covariance[i, i]
    return total


def moments(const double[:, :] z not None, const double[:, :] covariance, sizes,
            double significant):
    """Return those of the leading scores. A covariance of None is the identity.

    As many lead as the least of the ascending `sizes` beyond which the squares exceed their mean
    by under `significant` standard errors; or else all of them.
    """
    cdef Py_ssize_t i, j, r, size, n = z.shape[0]
    require(covariance is None or covariance.shape[0] == covariance.shape[1] == n)
    result = np.zeros((4, z.shape[1]))
    cdef double[:, ::1] out = result
    cdef double trace, spread, bound, squares, form
    for size in [*sizes, n]:
        require(0 <= size <= n)
        trace, spread = block_trace(covariance, 0, size), block_squares(covariance, 0, size)
        bound = block_trace(covariance, size, n)
        bound += significant * sqrt(2 * block_squares(covariance, size, n))
        for r in range(z.shape[1]):
            squares = 0.0
            for i in range(size, n):
                squares += z[i, r] * z[i, r]
            if out[TRACE, r] or (size < n and not squares < bound):
                continue
            squares = form = 0.0
            for i in range(size):
                squares += z[i, r] * z[i, r]
                for j in range(0 if covariance is None else size):
                    form += z[i, r] * covariance[i, j] * z[j, r]
            form = squares if covariance is None else form
            out[SQUARES, r] = max(squares, TINY)
            out[ALONG, r] = max(form / out[SQUARES, r], TINY)
            out[TRACE, r], out[SPREAD, r] = max(trace, TINY), max(spread, TINY)
    return result


cdef double zscore(const double[:, :] moments, Py_ssize_t r, double squares,
                   double delta) noexcept nogil:
    """The normal deviate of these squares under ‖θ‖² = δ."""
    cdef double trace = moments[TRACE, r], spread = moments[SPREAD, r], along = moments[ALONG, r]
    cdef double mean = trace + delta, variance = 2 * spread + 4 * delta * along
    cdef double third = 8 * spread * spread / trace + 24 * delta * along * along
    cdef double h = min(max(1 - mean / variance * third / variance / 3, 0.25), 0.5)
    cdef double variation = sqrt(variance) / mean
    return ((pow(squares / mean, h) - 1) / h + (1 - h) * variation * variation / 2) / variation


def zscores(const double[:, :] moments not None, const double[:] deltas not None):
    """Return the normal deviate of each S under its δ."""
    require(moments.shape[0] == 4 and moments.shape[1] == deltas.shape[0])
    cdef Py_ssize_t r
    return np.array([zscore(moments, r, moments[SQUARES, r], deltas[r])
                     for r in range(deltas.shape[0])])


def bounds(const double[:, :] moments not None, const double[:] critical not None):
    """Return the two √δ under which each S has the deviates ±critical, or 0 if there is none.

    An S below its mean would prove too much, so the upper bound takes it at its mean.
    """
    require(moments.shape[0] == 4 and moments.shape[1] == critical.shape[0])
    result = np.empty((2, critical.shape[0]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t r, upper, _step
    cdef double squares, deviation, wanted, low, middle, high
    with nogil:
        for r in range(critical.shape[0]):
            deviation = sqrt(moments[ALONG, r]) + sqrt(moments[SPREAD, r] / moments[TRACE, r])
            for upper in range(2):
                squares, wanted = moments[SQUARES, r], critical[r]
                if upper:
                    squares, wanted = max(squares, moments[TRACE, r]), -wanted
                low, high = 0.0, 2 * (sqrt(squares) + critical[r] * deviation)
                for _step in range(BISECTIONS):
                    middle = (low + high) / 2
                    if zscore(moments, r, squares, middle * middle) > wanted:
                        low = middle
                    else:
                        high = middle
                out[upper, r] = low
    return result
