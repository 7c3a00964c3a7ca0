"""Lay a column's values out on a line, choose evenly spaced ones, and make a kernel on them."""

import numpy as np

from libc.math cimport copysign, exp, fabs, log, sqrt
from libc.stdint cimport int64_t

from rpkrr._ext.loops cimport require

cdef enum:
    # The rows of the table of `places`.
    POINT = 0
    OWN = 1
    RANK = 2
    BLENDED = 3


cdef inline Py_ssize_t end_of_ties(const double[::1] ordered, Py_ssize_t start) noexcept nogil:
    cdef Py_ssize_t stop = start + 1
    while stop < ordered.shape[0] and ordered[stop] == ordered[start]:
        stop += 1
    return stop


def places(const double[::1] ordered not None, const double[::1] extra not None):
    """Return four rows: the distinct values, and their places on three scales from 0 to 1.

    Between neighbours, the first scale's step is their gap, and the second's is their number of
    rows. The third scale is the mean of those two and of one whose step is √(gap × rows).
    `extra` points are placed by interpolation. Both arrays ascend, and the first is not constant.
    """
    cdef Py_ssize_t n = ordered.shape[0], start = 0, stop, ties, count = 1, e = 0, i, row
    require(n > 1 and ordered[0] < ordered[n - 1])
    result = np.zeros((4, n + extra.shape[0]))
    cdef double[:, ::1] table = result
    cdef double[4] step
    cdef double[4] last
    cdef double share
    with nogil:
        table[POINT, 0], stop = ordered[0], end_of_ties(ordered, 0)
        while stop < n:
            ties, start, stop = stop - start, stop, end_of_ties(ordered, stop)
            for row in range(4):
                last[row] = table[row, count - 1]
            step[OWN], step[RANK] = ordered[start] - last[POINT], ties + stop - start
            step[BLENDED] = sqrt(step[OWN] * step[RANK])
            while e < extra.shape[0] and extra[e] < ordered[start]:
                if extra[e] > table[POINT, count - 1]:
                    table[POINT, count], share = extra[e], (extra[e] - last[POINT]) / step[OWN]
                    for row in range(OWN, 4):
                        table[row, count] = last[row] + share * step[row]
                    count += 1
                e += 1
            table[POINT, count] = ordered[start]
            for row in range(OWN, 4):
                table[row, count] = last[row] + step[row]
            count += 1
        for row in range(OWN, 4):
            share = table[row, count - 1]
            for i in range(count):
                table[row, i] /= share
        for i in range(count):
            table[BLENDED, i] = (table[OWN, i] + table[RANK, i] + table[BLENDED, i]) / 3.0
    return result[:, :count]


def spaced(const double[::1] lengths not None, Py_ssize_t size, double offset):
    """The indices of `size` points, evenly spaced among those with these `lengths` between them.

    Both ends are chosen, no point is chosen twice, and the rule reads the same from either end.
    `offset`, between −1/4 and 1/4, moves the points towards the middle.
    """
    cdef Py_ssize_t i, k = 0, count = 0, n = lengths.shape[0] + 1, free
    require(size > 0)
    if n <= size:
        return np.arange(n, dtype=np.int64)
    result = np.empty(size, np.int64)
    cdef int64_t[::1] chosen = result
    # A point's share of the choices is in proportion to its mass, but a full one's is just 1.
    cdef double[::1] mass = np.empty(n)
    cdef double full = -1.0, rate = 0.0, total, reached = 0.0, place
    cdef bint overfull = True
    with nogil:
        for i in range(n):
            mass[i] = (lengths[i] if i < n - 1 else 0.0) + (lengths[i - 1] if i else 0.0)
        if size > 2:
            mass[0] = mass[n - 1] = full
        while overfull:
            free, total, overfull = size, 0.0, False
            for i in range(n):
                free -= mass[i] == full
                total += max(mass[i], 0.0)
            rate = free / total if total > 0.0 else 0.0
            for i in range(n):
                if mass[i] != full and mass[i] * rate > 1.0:
                    mass[i], overfull = full, True
        for i in range(n):
            reached += 1.0 if mass[i] == full else mass[i] * rate
            while k < size:
                place = k + 0.5 + offset * ((2 * k + 1 < size) - (2 * k + 1 > size))
                if place > reached:
                    break
                if not count or chosen[count - 1] < i:
                    chosen[count] = i
                    count += 1
                k += 1
    return result[:count]


def smoothed(const double[::1] places not None, const double[::1] own not None, double window,
             double largest_change):
    """Return ascending places from 0 to 1, made a smooth function of their places on the own scale.

    The log of the slope between the scales is averaged by a normal kernel, whose standard deviation
    is the share `window` of the steps. No step's log changes by more than `largest_change`.
    """
    cdef Py_ssize_t i, j, k, n = places.shape[0], usable = 0
    require(own.shape[0] == n and n > 1)
    result = np.zeros(n)
    cdef double[::1] out = result
    cdef double[:, ::1] work = np.empty((2, n))
    cdef double *slopes = &work[0, 0]
    cdef double *kernel = &work[1, 0]
    cdef double step, total, weight, change
    for i in range(1, n):
        if places[i] > places[i - 1] and own[i] > own[i - 1]:
            slopes[usable] = log((places[i] - places[i - 1]) / (own[i] - own[i - 1]))
            kernel[usable] = exp(-0.5 * (usable / (window * n)) ** 2)
            usable += 1
    j = 0
    for i in range(1, n):
        step = places[i] - places[i - 1]
        if step > 0 and own[i] > own[i - 1]:
            total = weight = 0.0
            for k in range(usable):
                total += kernel[abs(k - j)] * slopes[k]
                weight += kernel[abs(k - j)]
            change = total / weight - slopes[j]
            step *= exp(min(max(change, -largest_change), largest_change))
            j += 1
        out[i] = out[i - 1] + step
    for i in range(n):
        out[i] /= out[n - 1]
    return result


def sobolev_features(const double[:] places not None):
    """Return functions at ascending places u in [0, 1] that are orthonormal in Sobolev(2)'s norm.

    That norm is (∫f)² + (∫f′)² + ∫f″². The functions are 1, u − ½, and for each inner place t the
    hinge (u − t)₊, less its mean and its mean slope. A hinge stands for f″ over the stretch about
    t, so it is scaled by the root of that stretch's length.
    """
    cdef Py_ssize_t i, j, n = places.shape[0]
    require(n > 1)
    result = np.empty((n, n))
    cdef double[:, ::1] out = result
    cdef double t, root
    for i in range(n):
        out[i, 0], out[i, 1] = 1.0, places[i] - 0.5
    for j in range(1, n - 1):
        t, root = places[j], sqrt(max(places[j + 1] - places[j - 1], 0.0) / 2)
        for i in range(n):
            out[i, j + 1] = (max(places[i] - t, 0.0) - (1 - t) * ((1 - t) / 2 + out[i, 1])) * root
    return result


cdef double correlation(const double *values, const double[::1] scores) noexcept nogil:
    """The scores have the mean 0."""
    cdef Py_ssize_t k, n = scores.shape[0]
    cdef double mean = 0.0, product = 0.0, squares = 0.0, of_scores = 0.0
    for k in range(n):
        mean += values[k]
    mean /= n
    for k in range(n):
        product += (values[k] - mean) * scores[k]
        squares += (values[k] - mean) * (values[k] - mean)
        of_scores += scores[k] * scores[k]
    return product / sqrt(squares * of_scores)


def best_warp(const double[::1] quantiles not None, const double[::1] scores not None):
    """Return the centre and width of the asinh((x − centre) / width) that is most nearly normal.

    The third value is what it adds to the correlation of the quantiles with their normal scores.
    The centre is an end or the median, and the width is its distance from some quantile.
    """
    cdef Py_ssize_t i, j, k, n = quantiles.shape[0]
    require(scores.shape[0] == n and n > 2 and quantiles[0] < quantiles[n - 1])
    cdef double[::1] warped = np.empty(n)
    cdef double span = quantiles[n - 1] - quantiles[0], centre, width, x, found, plain
    cdef double best = -1.0, best_centre = 0.0, best_width = span
    with nogil:
        for k in range(n):
            warped[k] = (quantiles[k] - quantiles[n // 2]) / span
        plain = correlation(&warped[0], scores)
        for i in range(3):
            centre = quantiles[i * (n - 1) // 2]
            for j in range(n):
                if j and quantiles[j] == quantiles[j - 1]:
                    continue
                width = fabs(quantiles[j] - centre)
                width = width if width > 1e-100 * span else span
                for k in range(n):
                    x = (quantiles[k] - centre) / width
                    warped[k] = copysign(log(fabs(x) + sqrt(x * x + 1)), x)
                found = correlation(&warped[0], scores)
                if found > best:
                    best, best_centre, best_width = found, centre, width
    return best_centre, best_width, best - plain
