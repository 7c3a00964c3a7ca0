"""The law of S = ‖z‖² when z ~ N(θ, V), as `rpkrr/_inference/distance.py` describes it.

Each response has a column of `moments`: S, tr V, tr V², and z's variance v along θ.
"""

import numpy as np

from libc.math cimport pow, sqrt

from rpkrr._ext.dense cimport Arena, Matrix, exported, require, row

#: The least of any moment, so that their ratios are finite.
cdef double TINY = 1e-100

#: Each function that holds no signal widens the interval. So of a curve's functions, only so many
#: of the smoothest count, or twice as many, and so on, until the rest show no signal beyond so many
#: standard errors.
cdef Py_ssize_t LEADING = 40
cdef double SIGNIFICANT = 3.0

cdef enum:
    # Halvings of the bracket of √δ, which leave ten digits.
    BISECTIONS = 34


cdef double block_squares(const Matrix *covariance, Py_ssize_t start,
                          Py_ssize_t stop) noexcept nogil:
    """tr V² for these scores."""
    cdef Py_ssize_t i, j
    cdef double total = 0.0
    if covariance == NULL:
        return stop - start
    for i in range(start, stop):
        for j in range(start, i + 1):
            total += (1 + (j < i)) * row(covariance, i)[j] ** 2
    return total


cdef double block_trace(const Matrix *covariance, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef Py_ssize_t i
    cdef double total = 0.0
    for i in range(start, stop):
        total += 1.0 if covariance == NULL else row(covariance, i)[i]
    return total


cdef void add_leading(Matrix *out, const Matrix *z, const Matrix *covariance,
                      Py_ssize_t size) noexcept nogil:
    """The moments of so many scores, for the responses that have none yet and no signal beyond."""
    cdef Py_ssize_t i, j, r, n = z.rows
    cdef double trace = block_trace(covariance, 0, size)
    cdef double spread = block_squares(covariance, 0, size)
    cdef double squares, form, bound = block_trace(covariance, size, n)
    bound += SIGNIFICANT * sqrt(2 * block_squares(covariance, size, n))
    for r in range(z.columns):
        squares = 0.0
        for i in range(size, n):
            squares += row(z, i)[r] ** 2
        if row(out, TRACE)[r] or (size < n and not squares < bound):
            continue
        squares = form = 0.0
        for i in range(size):
            squares += row(z, i)[r] ** 2
            for j in range(0 if covariance == NULL else size):
                form += row(z, i)[r] * row(covariance, i)[j] * row(z, j)[r]
        form = squares if covariance == NULL else form
        row(out, SQUARES)[r] = max(squares, TINY)
        row(out, ALONG)[r] = max(form / row(out, SQUARES)[r], TINY)
        row(out, TRACE)[r], row(out, SPREAD)[r] = max(trace, TINY), max(spread, TINY)


cdef Matrix *moments_of(Arena arena, const Matrix *z, const Matrix *covariance,
                        bint graded) except NULL nogil:
    """A covariance of NULL is the identity. If the functions are `graded`, the smoothest lead."""
    cdef Py_ssize_t size = LEADING
    cdef Matrix *out = arena.cleared(4, z.columns)
    while graded and size < z.rows:
        add_leading(out, z, covariance, size)
        size *= 2
    add_leading(out, z, covariance, z.rows)
    return out


def moments(z, covariance, bint graded):
    """Return `moments_of` a column of z for each response."""
    cdef Arena arena = Arena()
    cdef Py_ssize_t size = len(z)
    cdef Matrix *own = NULL if covariance is None else arena.matrix(covariance, size, size)
    return exported(moments_of(arena, arena.matrix(z, size, -1), own, graded))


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
