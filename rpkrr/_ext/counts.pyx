"""Indicators of levels, whose cross products are weighted counts.

A block D of n rows has one 1 in each row for each of m columns of the data. `places` (int32, shape
(n, m)) holds the columns of D in which they lie, and ascends along each row.
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t

from rpkrr._ext.loops cimport active, require


cdef enum:
    # The sums of this many columns stay in registers.
    RUN = 8


cdef int require_inside(bint condition) except -1:
    if not condition:
        raise ValueError("an index out of range reached the compiled core")
    return 0


cdef int check(const int32_t[:, ::1] index, Py_ssize_t width) except -1:
    cdef Py_ssize_t count = index.shape[0] * index.shape[1]
    if count:
        with nogil:
            found = active.index_range(&index[0, 0], count)
        require_inside(found.low >= 0 and found.high < width)
    return 0


def write_places(const double[:, :] values not None, const int64_t[:, ::1] layout not None,
                 int32_t[:, ::1] places not None):
    """Write some columns of `places` from the whole numbers of one argument.

    A row of `layout` has a column of `values`, its least value, its number of levels, the column
    of D at which they start, and the column of `places` to write.
    """
    cdef Py_ssize_t i, j, k, column, n = values.shape[0], m = places.shape[1]
    cdef double level, least, levels
    cdef int32_t start
    cdef int32_t *target
    cdef bint inside = True
    require(layout.shape[1] == 5 and places.shape[0] == n)
    for j in range(layout.shape[0]):
        require(0 <= layout[j, 0] < values.shape[1] and 0 <= layout[j, 4] < places.shape[1])
    with nogil:
        # A few rows at a time, so that they stay in the first cache from column to column.
        for k in range((n + 127) // 128):
            for j in range(layout.shape[0]):
                column, least, levels = layout[j, 0], layout[j, 1], layout[j, 2]
                start, target = <int32_t>layout[j, 3], &places[0, layout[j, 4]]
                for i in range(128 * k, min(128 * k + 128, n)):
                    level = values[i, column] - least
                    if not 0 <= level < levels:
                        inside = False
                        break
                    target[i * m] = start + <int32_t>level
    require_inside(inside)


def add_products(const int32_t[:, ::1] places not None, const double[::1] weight,
                 const int32_t[:, ::1] first not None, const double[:, :, ::1] values not None,
                 const double[:, ::1] dense not None, double[:, ::1] sums not None):
    """Add DᵀW[D, L, dense] to sums, on and above its diagonal. weight may be None.

    `first` and `values` are a block L of local functions, as local.pyx describes it.
    """
    cdef Py_ssize_t n = places.shape[0], m = places.shape[1], width = sums.shape[0]
    cdef Py_ssize_t i, j, k, c, columns = dense.shape[1], outer = sums.shape[1] - columns
    cdef Py_ssize_t ld = sums.shape[1]
    require(dense.shape[0] == n and outer >= width and (weight is None or weight.shape[0] == n))
    require(first.shape[0] == values.shape[0] and first.shape[1] == values.shape[1] == n)
    require(values.shape[2] == 4)
    check(places, width)
    check(first, outer - width - 3)
    cdef const int32_t *own
    cdef const double *source
    cdef double *corner
    cdef double *target
    cdef double w, a0, a1, a2, a3
    with nogil:
        for i in range(n):
            w, own = 1.0 if weight is None else weight[i], &places[i, 0]
            for j in range(m):
                target = &sums[own[j], 0]
                for k in range(j, m):
                    target[own[k]] += w
            for k in range(first.shape[0]):
                source, corner = &values[k, i, 0], &sums[0, width + first[k, i]]
                a0, a1, a2, a3 = w * source[0], w * source[1], w * source[2], w * source[3]
                for j in range(m):
                    target = corner + own[j] * ld
                    target[0] += a0
                    target[1] += a1
                    target[2] += a2
                    target[3] += a3
            if columns == 1:
                a0, corner = w * dense[i, 0], &sums[0, outer]
                for j in range(m):
                    corner[own[j] * ld] += a0
            elif columns:
                source = &dense[i, 0]
                for j in range(m):
                    target = &sums[own[j], outer]
                    for c in range(columns):
                        target[c] += w * source[c]


cdef inline void add_run(const int32_t *places, Py_ssize_t m, const double *coef, Py_ssize_t ld,
                         double *target, Py_ssize_t columns) noexcept nogil:
    """For one row, and a constant number of columns."""
    cdef double[RUN] total
    cdef Py_ssize_t j, c
    for c in range(columns):
        total[c] = target[c]
    for j in range(m):
        for c in range(columns):
            total[c] += coef[places[j] * ld + c]
    for c in range(columns):
        target[c] = total[c]


def add_times(const int32_t[:, ::1] places not None, const double[:, ::1] coef not None,
              double[:, ::1] out not None):
    """Add D @ coef to out."""
    cdef Py_ssize_t i, j, c, m = places.shape[1], columns = coef.shape[1]
    cdef const double *source
    cdef double *target
    cdef double total
    require(out.shape[0] == places.shape[0] and out.shape[1] == columns)
    check(places, coef.shape[0])
    with nogil:
        if columns == 1:
            source = &coef[0, 0]
            for i in range(places.shape[0]):
                total = out[i, 0]
                for j in range(m):
                    total += source[places[i, j]]
                out[i, 0] = total
        else:
            for i in range(places.shape[0]):
                target = &out[i, 0]
                for c in range(columns // RUN):
                    add_run(&places[i, 0], m, &coef[0, RUN * c], columns, target + RUN * c, RUN)
                for c in range(columns // RUN * RUN, columns):
                    add_run(&places[i, 0], m, &coef[0, c], columns, target + c, 1)


def scatter(const int64_t[::1] group not None, const int32_t[:, ::1] places not None,
            const double[:, :] factor not None, double[:, :, ::1] sums not None):
    """Add factor[i, c] * D[i] to sums[group[i], c]."""
    cdef Py_ssize_t i, j, c, n = places.shape[0]
    cdef bint inside = True
    cdef double *target
    require(group.shape[0] == n and factor.shape[0] == n and factor.shape[1] == sums.shape[1])
    check(places, sums.shape[2])
    with nogil:
        for i in range(n):
            inside = 0 <= group[i] < sums.shape[0]
            if not inside:
                break
            for c in range(factor.shape[1]):
                target = &sums[group[i], c, 0]
                for j in range(places.shape[1]):
                    target[places[i, j]] += factor[i, c]
    require_inside(inside)


def whole_columns(const double[:, :] values not None):
    """Mark the columns that hold only whole numbers of at most 31 bits."""
    result = np.zeros(values.shape[1], np.uint8)
    cdef unsigned char[::1] whole = result
    cdef Py_ssize_t i, j
    with nogil:
        for j in range(values.shape[1]):
            whole[j] = True
            for i in range(values.shape[0]):
                if not (-2e9 < values[i, j] < 2e9 and <int32_t>values[i, j] == values[i, j]):
                    whole[j] = False
                    break
    return result.view(bool)
