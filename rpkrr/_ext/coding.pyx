"""Code some rows for a local basis: each column's level, or its interval and its B-splines."""

import numpy as np

from rpkrr._ext.loops import aligned

from libc.float cimport DBL_MIN
from libc.math cimport INFINITY, isfinite
from libc.stdint cimport INT32_MAX, int32_t, int64_t

from rpkrr._ext.loops cimport active, require, require_inside, rp_piece


cdef enum:
    # The layout of an rp_piece, in doubles.
    ANCHOR = 16
    SCALE = 17
    FIRST = 18
    START = 19
    PIECE = 20
    DOUBLE = 8


def warped(const double[:] x not None, double centre, double width):
    """Return asinh((x − centre) / width), for finite x."""
    if x.strides[0] % DOUBLE:
        x = np.array(x)
    result = np.empty(x.shape[0])
    cdef double[::1] out = result
    with nogil:
        active.warp(&x[0], x.strides[0] // DOUBLE, x.shape[0], centre, width, &out[0])
    return result


def spline_pieces(knots):
    """Tabulate for `bsplines` the polynomial pieces between the knots, and the line at each end."""
    knots = np.asarray(knots, dtype=np.float64)
    if knots.ndim != 1 or len(knots) < 2:
        raise ValueError("knots must be a list of two or more numbers")
    cdef const double[:] given = knots
    cdef Py_ssize_t j, p, r, degree, count = given.shape[0]
    cdef bint usable = isfinite(given[count - 1] - given[0])
    for j in range(count - 1):
        usable &= given[j + 1] - given[j] >= DBL_MIN
    if not usable:
        raise ValueError("knots must be finite and strictly increasing")
    cdef double[::1] k = np.empty(count + 6)
    for j in range(count + 6):
        k[j] = given[min(max(j - 3, 0), count - 1)]
    result = aligned(count + 1, PIECE)
    cdef double[:, ::1] pieces = result
    cdef double left, width, low, high, carried, share, slope
    cdef double[4][4] rising
    cdef double *coef
    for j in range(count - 1):
        left, width = k[j + 3], k[j + 4] - k[j + 3]
        pieces[j + 1, ANCHOR], pieces[j + 1, SCALE], pieces[j + 1, FIRST] = left, 1 / width, j
        # The recurrence of Cox and de Boor, on polynomials in t = (x - left) / width. A function
        # with support [low, high] passes the share (x - low) / (high - low) of itself to the
        # next function of one degree more, and keeps the rest.
        coef = &pieces[j + 1, 0]
        coef[0] = 1.0
        for degree in range(1, 4):
            for r in range(degree):
                low, high = k[j + 4 + r - degree], k[j + 4 + r]
                share, slope = (left - low) / (high - low), width / (high - low)
                carried = 0.0
                for p in range(4):
                    rising[p][r] = share * coef[4 * p + r] + slope * carried
                    coef[4 * p + r], carried = (
                        (high - left) / (high - low) * coef[4 * p + r] - slope * carried,
                        coef[4 * p + r],
                    )
            for r in range(degree):
                for p in range(4):
                    coef[4 * p + r + 1] += rising[p][r]
    # At an end of multiplicity four, the outermost function is 1 and has slope 3 in t, outwards.
    pieces[0, 0], pieces[0, 4], pieces[0, 5] = 1, -3, 3
    pieces[count, 3], pieces[count, 6], pieces[count, 7] = 1, -3, 3
    for p in range(ANCHOR, START):
        pieces[0, p], pieces[count, p] = pieces[1, p], pieces[count - 1, p]
    pieces[count, ANCHOR], pieces[0, START] = given[count - 1], -INFINITY
    for j in range(count):
        pieces[j + 1, START] = given[j]
    return result


def bsplines(const double[:] x not None, const double[::1] knots not None,
             const double[:, ::1] pieces not None, Py_ssize_t first_column,
             int32_t[::1] first_out not None, double[:, ::1] values_out):
    """Write one slot: the len(knots) + 2 cubic B-splines at x, numbered from first_column.

    The end knots have multiplicity four, and beyond them each function continues as a line.
    pieces is `spline_pieces(knots)`. values_out may be None.
    """
    cdef Py_ssize_t n = x.shape[0], count = knots.shape[0]
    require(count >= 2 and pieces.shape[0] == count + 1 and pieces.shape[1] == PIECE)
    cdef double *values = NULL
    require(first_out.shape[0] == n)
    if values_out is not None:
        require(values_out.shape[0] == n and values_out.shape[1] == 4)
        values = &values_out[0, 0]
    require_inside(0 <= first_column <= INT32_MAX - count)
    if x.strides[0] % DOUBLE:
        x = np.array(x)
    with nogil:
        active.bsplines(&x[0], x.strides[0] // DOUBLE, n, &knots[0], count,
                        <const rp_piece *>&pieces[0, 0], <int32_t>first_column, &first_out[0],
                        values)


def tensor(const int32_t[::1] outer not None, const int32_t[::1] inner not None,
           const double[:, ::1] outer_values not None, const double[:, ::1] inner_values not None,
           int32_t step, int32_t shift, int32_t[:, ::1] first_out not None,
           double[:, :, ::1] values_out not None):
    """Write the four slots of two splines' products, at columns outer × step + inner + shift."""
    cdef Py_ssize_t i, r, c, n = outer.shape[0]
    require(inner.shape[0] == outer_values.shape[0] == inner_values.shape[0] == n)
    require(first_out.shape[1] == values_out.shape[1] == n)
    require(first_out.shape[0] == values_out.shape[0] == values_out.shape[2] == 4)
    require(outer_values.shape[1] == inner_values.shape[1] == 4)
    cdef const double *source
    cdef double *target
    cdef double factor
    with nogil:
        for r in range(4):
            for i in range(n):
                first_out[r, i] = <int32_t>((outer[i] + r) * step + inner[i] + shift)
                factor = outer_values[i, r]
                source, target = &inner_values[i, 0], &values_out[r, i, 0]
                for c in range(4):
                    target[c] = factor * source[c]


def add_levels(const double[:, :] values not None, const int64_t[:, ::1] layout not None,
               int32_t[:, ::1] first not None):
    """Add to some rows of `first` the levels that the whole numbers of one argument name.

    A row of `layout` has a column of `values`, its least value, its number of levels, the step
    from one level to the next, and the row of `first` to add to.
    """
    cdef Py_ssize_t i, j, k, column, n = values.shape[0]
    cdef double level, held, least, levels
    cdef int32_t step
    cdef int32_t *target
    cdef Py_ssize_t outside = 0
    require(layout.shape[1] == 5 and first.shape[1] == n)
    for j in range(layout.shape[0]):
        require(0 <= layout[j, 0] < values.shape[1] and 0 <= layout[j, 4] < first.shape[0])
    with nogil:
        # A few rows at a time, so that they stay in the first cache from column to column.
        for k in range((n + 127) // 128):
            for j in range(layout.shape[0]):
                column, least, levels = layout[j, 0], layout[j, 1], layout[j, 2]
                step, target = <int32_t>layout[j, 3], &first[layout[j, 4], 0]
                for i in range(128 * k, min(128 * k + 128, n)):
                    level = values[i, column] - least
                    held = min(level if level > 0 else 0.0, levels - 1)
                    outside += held != level
                    target[i] += step * <int32_t>held
    require_inside(not outside)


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
