"""Lay a column's values out on a line, and choose evenly spaced ones among them."""

import numpy as np

from libc.math cimport sqrt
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
