"""Statistics that describe residuals. Each is found for every column, which is one response.

`rpkrr/_inference/diagnostics.py` and `rpkrr/_fit/adequacy.py` decide what they mean.
"""

from collections import namedtuple

import numpy as np

from libc.float cimport DBL_MIN
from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t

from rpkrr._ext.loops cimport require

#: A correlation, and that over its standard error under independence.
Correlation = namedtuple("Correlation", ["size", "zscore"], module=__name__)

#: Residuals are capped at this many standard deviations, so that a few rows do not decide.
cdef double CAP = 3.0


cdef inline double ratio(double top, double bottom) noexcept nogil:
    """0 if there is nothing to compare."""
    return top / bottom if bottom > DBL_MIN else 0.0


cdef double copy_column(const double[:, :] residuals, Py_ssize_t j, double *out) noexcept nogil:
    """Return its mean square."""
    cdef Py_ssize_t i
    cdef double total = 0.0
    for i in range(residuals.shape[0]):
        out[i] = residuals[i, j]
        total += out[i] * out[i]
    return ratio(total, residuals.shape[0])


cdef void cap_column(const double[:, :] residuals, Py_ssize_t j, double *out) noexcept nogil:
    """In standard deviations, capped and centred."""
    cdef Py_ssize_t i, n = residuals.shape[0]
    cdef double scale = ratio(1.0, sqrt(copy_column(residuals, j, out))), total = 0.0
    for i in range(n):
        out[i] = min(max(out[i] * scale, -CAP), CAP)
        total += out[i]
    total = ratio(total, n)
    for i in range(n):
        out[i] -= total


cdef void cap_squares(double *values, Py_ssize_t n) noexcept nogil:
    """Replace the values by their squares over the mean square, capped."""
    cdef Py_ssize_t i
    cdef double total = 0.0
    for i in range(n):
        total += values[i] * values[i]
    cdef double scale = ratio(n, total)
    for i in range(n):
        values[i] = min(values[i] * values[i] * scale, CAP * CAP)


def capped(const double[:, :] residuals not None):
    """Return the residuals in standard deviations, capped and centred."""
    result = np.empty((residuals.shape[1], residuals.shape[0]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t j
    with nogil:
        for j in range(residuals.shape[1]):
            cap_column(residuals, j, &out[j, 0])
    return result.T


def capped_squares(const double[:, :] residuals not None):
    """Return the squares over their mean, capped."""
    result = np.empty((residuals.shape[1], residuals.shape[0]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t j
    with nogil:
        for j in range(residuals.shape[1]):
            copy_column(residuals, j, &out[j, 0])
            cap_squares(&out[j, 0], residuals.shape[0])
    return result.T


def at_lag_one(const double[:, :] residuals not None, const int64_t[::1] positions not None):
    """Return the correlation of capped residuals whose positions are neighbours."""
    cdef Py_ssize_t i, j, pairs, n = residuals.shape[0]
    require(positions.shape[0] == n)
    result = np.empty((2, residuals.shape[1]))
    cdef double[:, ::1] out = result
    cdef double[::1] r = np.zeros(n + 1)
    cdef double product, products, squares, variance
    with nogil:
        for j in range(residuals.shape[1]):
            cap_column(residuals, j, &r[0])
            pairs, products, squares, variance = 0, 0.0, r[0] * r[0], 0.0
            for i in range(1, n):
                squares += r[i] * r[i]
                if positions[i] == positions[i - 1] + 1:
                    product = r[i] * r[i - 1]
                    pairs += 1
                    products += product
                    variance += product * product
            out[0, j] = ratio(products * (n - 1), pairs * squares)
            out[1, j] = ratio(products, sqrt(variance))
    return Correlation(*result)


def variogram(const double[:, :] residuals not None):
    """Return the share by which the variogram is lower at lag 1 than at lag 3.

    In each run of four rows, the outer two give a capped square at lag 3, and the inner at lag 1.
    """
    cdef Py_ssize_t i, j, runs = residuals.shape[0] // 4
    result = np.empty((2, residuals.shape[1]))
    cdef double[:, ::1] out = result
    cdef double[::1] gaps = np.empty(2 * runs + 1)
    cdef double rise, rises, squares, far
    with nogil:
        for j in range(residuals.shape[1]):
            for i in range(runs):
                gaps[2 * i] = residuals[4 * i, j] - residuals[4 * i + 3, j]
                gaps[2 * i + 1] = residuals[4 * i + 1, j] - residuals[4 * i + 2, j]
            cap_squares(&gaps[0], 2 * runs)
            rises = squares = far = 0.0
            for i in range(runs):
                rise = gaps[2 * i] - gaps[2 * i + 1]
                rises += rise
                squares += rise * rise
                far += gaps[2 * i]
            out[0, j] = ratio(rises, far)
            # A rise that never varies is certain.
            squares = max(squares - ratio(rises * rises, runs), 1e-16 * squares)
            out[1, j] = ratio(rises, sqrt(squares))
    return Correlation(*result)


def rank_powers(const double[:, :] x not None, Py_ssize_t degree):
    """Return the powers from 1 to `degree` of each column's mid-ranks on [−1, 1], less their means.

    The result has a row for each power of each column.
    """
    cdef Py_ssize_t i, j, p, start, stop, n = x.shape[0]
    cdef const int64_t[:, :] order = np.argsort(x, axis=0).astype(np.int64)
    result = np.empty((degree * x.shape[1], n))
    cdef double[:, ::1] out = result
    cdef double mean
    require(degree > 0)
    with nogil:
        for j in range(x.shape[1]):
            start = 0
            for stop in range(1, n + 1):
                if stop == n or x[order[stop, j], j] != x[order[start, j], j]:
                    for i in range(start, stop):
                        out[degree * j, order[i, j]] = <double>(start + stop) / n - 1.0
                    start = stop
            for p in range(degree * j + 1, degree * (j + 1)):
                for i in range(n):
                    out[p, i] = out[p - 1, i] * out[degree * j, i]
        for p in range(out.shape[0]):
            mean = 0.0
            for i in range(n):
                mean += out[p, i]
            mean = ratio(mean, n)
            for i in range(n):
                out[p, i] -= mean
    return result


def add_to_cells(const int32_t[:, ::1] first not None, const int64_t[::1] shape not None,
                 const double[:] weights not None, const double[:, :] scores not None,
                 double[:, ::1] sums not None, const double[:] copies=None):
    """Add to each row's cell its weight w, and then a, a² and a⁴ for each column a of `scores`.

    A row's m `copies` are one term m a, so each adds m a² and m³ a⁴.
    A row of `first` has the rows' places along one axis of this `shape`. The cells are those of all
    the axes together, with the last changing fastest.
    """
    cdef Py_ssize_t i, j, cell, place, n = scores.shape[0], k = scores.shape[1], cells = 1
    cdef bint inside = True
    cdef double *target
    cdef bint has_copies = copies is not None
    cdef double a, m = 1.0
    require(first.shape[0] == shape.shape[0] and (not has_copies or copies.shape[0] == n))
    require(first.shape[1] == weights.shape[0] == n)
    for j in range(shape.shape[0]):
        cells *= shape[j]
    require(sums.shape[0] == cells and sums.shape[1] == 1 + 3 * k)
    with nogil:
        for i in range(n):
            cell = 0
            for j in range(shape.shape[0]):
                place = first[j, i]
                inside &= 0 <= place < shape[j]
                cell = cell * shape[j] + place
            if not inside:
                break
            target = &sums[cell, 0]
            target[0] += weights[i]
            if has_copies:
                m = copies[i]
            for j in range(k):
                a = scores[i, j]
                target[1 + j] += a
                target[1 + k + j] += m * a * a
                target[1 + 2 * k + j] += m * (m * a * a) * (m * a * a)
    require(inside)


def bin_sums(const int32_t[::1] bins not None, Py_ssize_t count, const double[:] x not None,
             const double[:] prior, const double[:] weights, const double[:, :] residuals not None):
    """Return for each of so many bins Σ v and Σ v x, for the `prior` weights v; and then Σ w and
    Σ w r for each column r of the residuals. Either weights may be None."""
    cdef Py_ssize_t i, j, n = bins.shape[0]
    cdef bint has_prior = prior is not None, has_weights = weights is not None, inside = True
    cdef double v, w
    cdef double *target
    require(x.shape[0] == residuals.shape[0] == n and residuals.shape[1] > 0)
    require((not has_prior or prior.shape[0] == n) and (not has_weights or weights.shape[0] == n))
    result = np.zeros((count, 3 + residuals.shape[1]))
    cdef double[:, ::1] sums = result
    with nogil:
        for i in range(n):
            inside = 0 <= bins[i] < count
            if not inside:
                break
            v, w = prior[i] if has_prior else 1.0, weights[i] if has_weights else 1.0
            target = &sums[bins[i], 0]
            target[0] += v
            target[1] += v * x[i]
            target[2] += w
            target[3] += w * residuals[i, 0]  # One column, as is usual, then enters no loop.
            for j in range(1, residuals.shape[1]):
                target[3 + j] += w * residuals[i, j]
    require(inside)
    return result


def add_moments(const int64_t[::1] levels not None, const double[:] weights,
                const double[:] number, const double[:, :] residuals not None,
                double[:, ::1] sums not None):
    """Add to each row's level v and v², and then v a, a, a², a³ and a⁴ for all the responses.

    With the `number` z those are v = w z² and a = w z r. The weights and the number may be None.
    """
    cdef Py_ssize_t i, j, n = levels.shape[0], k = residuals.shape[1]
    cdef bint has_weights = weights is not None, has_number = number is not None, inside = True
    cdef double w, z, v, a
    cdef double *target
    require(residuals.shape[0] == n and sums.shape[1] == 2 + 5 * k)
    require((not has_weights or weights.shape[0] == n) and (not has_number or number.shape[0] == n))
    with nogil:
        for i in range(n):
            inside = 0 <= levels[i] < sums.shape[0]
            if not inside:
                break
            w, z = weights[i] if has_weights else 1.0, number[i] if has_number else 1.0
            v, target = w * z * z, &sums[levels[i], 0]
            target[0] += v
            target[1] += v * v
            for j in range(k):
                a = w * z * residuals[i, j]
                target[2 + j] += v * a
                target[2 + k + j] += a
                target[2 + 2 * k + j] += a * a
                target[2 + 3 * k + j] += a * a * a
                target[2 + 4 * k + j] += (a * a) * (a * a)
    require(inside)


def zheng(const double[:, ::1] sums not None, double rows):
    """Return Zheng's (1996) statistic T from the sums of `add_to_cells`, over so many rows.

    Its size is a share of the residual squares. `rpkrr/_fit/adequacy.py` has the formulas.
    """
    cdef Py_ssize_t i, j, k = sums.shape[1] // 3
    require(sums.shape[1] == 1 + 3 * k)
    result = np.zeros((3, k))
    cdef double[:, ::1] out = result
    cdef double weight, inverse, first, second, weights = 0.0, least = sqrt(sqrt(DBL_MIN))
    with nogil:
        # The three rows first hold T, half of its variance, and Σ a².
        for i in range(sums.shape[0]):
            weight = max(sums[i, 0], least)
            weights, inverse = weights + weight, 1 / weight
            for j in range(k):
                first, second = sums[i, 1 + j], sums[i, 1 + k + j]
                out[0, j] += (first * first - second) * inverse
                out[1, j] += (second * second - sums[i, 1 + 2 * k + j]) * inverse * inverse
                out[2, j] += second
        for j in range(k):
            out[1, j] = ratio(out[0, j], sqrt(2 * max(out[1, j], 0.0)))
            out[0, j] = ratio(out[0, j], rows * out[2, j] / weights)
    return Correlation(result[0], result[1])
