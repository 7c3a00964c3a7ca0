"""Indicators of levels, whose cross products are weighted counts.

A block D of n rows has one 1 in each row for each of m sets of cells. `places` (int32, shape
(n, m)) holds the columns of D in which they lie, and ascends along each row.
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t

from rpkrr._ext.loops cimport active, require, rp_local, rp_places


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


def add_levels(const double[:, :] values not None, const int64_t[:, ::1] layout not None,
               int32_t[:, ::1] places not None):
    """Add to some columns of `places` the levels that the whole numbers of one argument name.

    A row of `layout` has a column of `values`, its least value, its number of levels, the step
    in D from one level to the next, and the column of `places` to add to.
    """
    cdef Py_ssize_t i, j, k, column, n = values.shape[0], m = places.shape[1]
    cdef double level, least, levels
    cdef int32_t step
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
                step, target = <int32_t>layout[j, 3], &places[0, layout[j, 4]]
                for i in range(128 * k, min(128 * k + 128, n)):
                    level = values[i, column] - least
                    if not 0 <= level < levels:
                        inside = False
                        break
                    target[i * m] += step * <int32_t>level
    require_inside(inside)


def add_products(const int32_t[:, ::1] places not None, const double[::1] weight,
                 const int32_t[:, ::1] first not None, const double[:, :, ::1] values not None,
                 const double[:, ::1] dense not None, double[:, ::1] sums not None):
    """Add DᵀW[D, L, dense] to sums, on and above its diagonal. weight may be None.

    `first` and `values` are a block L of local functions, as local.pyx describes it.
    """
    cdef Py_ssize_t n = places.shape[0], m = places.shape[1], width = sums.shape[0]
    cdef Py_ssize_t columns = dense.shape[1], outer = sums.shape[1] - columns
    require(dense.shape[0] == n and outer >= width and (weight is None or weight.shape[0] == n))
    require(first.shape[0] == values.shape[0] and first.shape[1] == values.shape[1] == n)
    require(values.shape[2] == 4)
    check(places, width)
    check(first, outer - width - 3)
    cdef rp_places block = rp_places(m, n, width, &places[0, 0])
    cdef rp_local rest = rp_local(first.shape[0], n, &first[0, 0], &values[0, 0, 0], n, 4 * n, NULL)
    cdef const double *w = NULL
    if weight is not None:
        w = &weight[0]
    with nogil:
        active.count_products(&block, w, &rest, &dense[0, 0], columns, &sums[0, 0], sums.shape[1])


def add_times(const int32_t[:, ::1] places not None, const double[:, ::1] coef not None,
              double[:, ::1] out not None):
    """Add D @ coef to out."""
    require(out.shape[0] == places.shape[0] and out.shape[1] == coef.shape[1])
    check(places, coef.shape[0])
    cdef rp_places block = rp_places(places.shape[1], places.shape[0], coef.shape[0], &places[0, 0])
    with nogil:
        active.count_times(&block, &coef[0, 0], coef.shape[1], &out[0, 0])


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


def add_tabled(const double[:, :] sums not None, const int64_t[::1] starts not None,
               const int64_t[::1] columns not None, const double[::1] entries not None,
               double[:, ::1] out not None, bint upper=False):
    """Add sums @ T to out, for T in CSR form. Most pairs of levels are empty, and are skipped.

    With `upper`, only the sums above the diagonal count, and half of those on it.
    """
    cdef Py_ssize_t i, j, k, levels = sums.shape[1]
    cdef double total
    require(out.shape[0] == sums.shape[0])
    require(starts.shape[0] == levels + 1 and columns.shape[0] == entries.shape[0])
    for j in range(levels):
        require_inside(0 <= starts[j] <= starts[j + 1] <= columns.shape[0])
    for k in range(starts[0], starts[levels]):
        require_inside(0 <= columns[k] < out.shape[1])
    with nogil:
        for i in range(sums.shape[0]):
            for j in range(i if upper else 0, levels):
                total = sums[i, j]
                if total == 0:
                    continue
                if upper and j == i:
                    total /= 2
                for k in range(starts[j], starts[j + 1]):
                    out[i, columns[k]] += total * entries[k]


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
