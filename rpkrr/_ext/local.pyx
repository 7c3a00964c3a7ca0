"""Local bases, in which a row touches four neighbouring functions of each of m terms.

A block L of n rows and P columns is two arrays. `first` (int32, shape (m, n)) is the column of
each term's first function, with first + 3 < P; `values` (shape (m, n, 4)) holds the four values.
A factor has the values (1, 0, 0, 0). Terms come in the order of their columns, and share none
in which both are non-zero. Both arrays may be slices, by term or by row, of larger ones.
"""

import numpy as np

from rpkrr._ext.loops import aligned

from libc.float cimport DBL_MIN
from libc.math cimport INFINITY, isfinite
from libc.stdint cimport INT32_MAX, int32_t, int64_t

from rpkrr._ext.loops cimport RP_LOCAL_WORK, active, by_rows, require, rp_local, rp_piece, rp_range


cdef enum:
    # The layout of an rp_piece, in doubles.
    ANCHOR = 16
    SCALE = 17
    FIRST = 18
    START = 19
    PIECE = 20
    DOUBLE = 8


cdef int require_inside(bint condition) except -1:
    if not condition:
        raise ValueError("an index out of range reached the compiled core")
    return 0


cdef class Block:
    """`first` and `values`, checked against the number of columns."""

    cdef rp_local rows
    cdef int32_t[:, ::1] ranges
    # Views that keep the arrays behind `rows` alive.
    cdef const int32_t[:, :] first
    cdef const double[:, :, :] values

    def __cinit__(self, const int32_t[:, :] first not None, const double[:, :, :] values not None,
                  Py_ssize_t columns):
        cdef Py_ssize_t j, m = first.shape[0], n = first.shape[1]
        require(values.shape[0] == m and values.shape[1] == n and values.shape[2] == 4)
        if m and n:
            require(values.strides[2] == DOUBLE and values.strides[0] % DOUBLE == 0)
            require(n == 1 or (first.strides[1] == 4 and values.strides[1] == 4 * DOUBLE))
            require(first.strides[0] % 4 == 0)
        self.first, self.values = first, values
        self.ranges = np.empty((m, 2), np.int32)
        cdef rp_range *ranges = <rp_range *>&self.ranges[0, 0]
        self.rows = rp_local(m, n, &first[0, 0], &values[0, 0, 0], first.strides[0] // 4,
                             values.strides[0] // DOUBLE, ranges)
        with nogil:
            for j in range(m):
                ranges[j] = active.index_range(&first[j, 0], n)
        for j in range(m if n else 0):
            require_inside(ranges[j].low >= 0 and ranges[j].high < columns - 3)


cdef const double *weight_of(const double[::1] weight, Py_ssize_t n) except? NULL:
    if weight is None:
        return NULL
    require(weight.shape[0] == n)
    return &weight[0]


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
             int32_t[::1] first_out not None, double[:, ::1] values_out not None):
    """Write one term: the len(knots) + 2 cubic B-splines at x, numbered from first_column.

    The end knots have multiplicity four, and beyond them each function continues as a line.
    pieces is `spline_pieces(knots)`.
    """
    cdef Py_ssize_t n = x.shape[0], count = knots.shape[0]
    require(count >= 2 and pieces.shape[0] == count + 1 and pieces.shape[1] == PIECE)
    require(first_out.shape[0] == n and values_out.shape[0] == n and values_out.shape[1] == 4)
    require_inside(0 <= first_column <= INT32_MAX - count)
    if x.strides[0] % DOUBLE:
        x = np.array(x)
    with nogil:
        active.bsplines(&x[0], x.strides[0] // DOUBLE, n, &knots[0], count,
                        <const rp_piece *>&pieces[0, 0], <int32_t>first_column, &first_out[0],
                        &values_out[0, 0])


def tensor(const int32_t[::1] outer not None, const int32_t[::1] inner not None,
           const double[:, ::1] outer_values not None, const double[:, ::1] inner_values not None,
           int32_t step, int32_t shift, int32_t[:, ::1] first_out not None,
           double[:, :, ::1] values_out not None):
    """Write the four terms of two terms' products, in the columns outer × step + inner + shift."""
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


def add_gram(first, values, const double[::1] weight, const double[:, :] dense not None,
             double[:, ::1] gram not None, double[:, ::1] cross not None):
    """Add LᵀWL to the upper triangle of gram, and LᵀW dense to cross.

    What lies below gram's diagonal is scratch. weight may be None.
    """
    cdef Block block = Block(first, values, cross.shape[0])
    cdef const double *w = weight_of(weight, block.rows.rows)
    require(dense.shape[0] == block.rows.rows and cross.shape[1] == dense.shape[1])
    require(gram.shape[0] == gram.shape[1] == cross.shape[0])
    dense = by_rows(dense)
    cdef double[:, ::1] work = aligned(1, RP_LOCAL_WORK, False)
    with nogil:
        active.local_gram(&block.rows, w, &gram[0, 0], gram.shape[1], &work[0, 0])
        active.local_cross(&block.rows, w, &dense[0, 0], dense.strides[0] // DOUBLE,
                           dense.shape[1], &cross[0, 0], &work[0, 0])


def times(first, values, coef):
    """Return L @ coef, for coef of shape (P, k)."""
    cdef const double[:, ::1] right = np.ascontiguousarray(coef)
    cdef Block block = Block(first, values, right.shape[0])
    result = np.empty((block.rows.rows, right.shape[1]))
    cdef double[:, ::1] out = result
    with nogil:
        active.local_times(&block.rows, &right[0, 0], right.shape[1], &out[0, 0])
    return result


def quadratic_forms(first, values, const double[:, ::1] matrix not None):
    """Return lᵀ matrix l for each row l of L. The matrix is symmetric."""
    cdef Block block = Block(first, values, matrix.shape[0])
    require(matrix.shape[0] == matrix.shape[1])
    result = np.zeros(block.rows.rows)
    cdef double[::1] out = result
    cdef Py_ssize_t i, j, k, r
    cdef const double *entries
    cdef const double *a
    cdef const double *b
    cdef double total
    with nogil:
        for j in range(block.rows.terms):
            for k in range(j, block.rows.terms):
                for i in range(block.rows.rows):
                    a, b, total = &block.values[j, i, 0], &block.values[k, i, 0], 0.0
                    for r in range(4):
                        entries = &matrix[block.first[j, i] + r, block.first[k, i]]
                        total += a[r] * (entries[0] * b[0] + entries[1] * b[1]
                                         + entries[2] * b[2] + entries[3] * b[3])
                    out[i] += total if j == k else 2 * total
    return result


def dense(first, values, Py_ssize_t columns):
    """Return L itself."""
    cdef Block block = Block(first, values, columns)
    result = np.zeros((block.rows.rows, columns))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t i, j, k
    with nogil:
        for i in range(block.rows.rows):
            for j in range(block.first.shape[0]):
                for k in range(4):
                    out[i, block.first[j, i] + k] += block.values[j, i, k]
    return result


def scatter(const int64_t[::1] group not None, first, values, const double[:, :] factor not None,
            double[:, :, ::1] sums not None):
    """Add factor[i, c] * L[i] to sums[group[i], c]."""
    cdef Block block = Block(first, values, sums.shape[2])
    cdef Py_ssize_t i, n = block.rows.rows
    cdef bint outside = False
    require(group.shape[0] == n and factor.shape[0] == n and factor.shape[1] == sums.shape[1])
    factor = by_rows(factor)
    with nogil:
        for i in range(n):
            outside |= <size_t>group[i] >= <size_t>sums.shape[0]
        if not outside:
            active.local_scatter(&block.rows, &group[0], &factor[0, 0],
                                 factor.strides[0] // DOUBLE, sums.shape[1], sums.shape[2],
                                 &sums[0, 0, 0])
    require_inside(not outside)


def add_sparse(first, values, const int64_t[::1] starts not None,
               const int64_t[::1] columns not None, const double[::1] stored not None,
               double[:, ::1] sums not None):
    """Add SᵀL to sums, for a sparse matrix S in compressed rows."""
    cdef Block block = Block(first, values, sums.shape[1])
    cdef Py_ssize_t i, j, e, n = block.rows.rows
    require(starts.shape[0] == n + 1 and columns.shape[0] == stored.shape[0])
    cdef bint inside = starts[0] >= 0 and starts[n] <= columns.shape[0]
    cdef double *corner
    cdef double *target
    cdef double a0, a1, a2, a3, value
    with nogil:
        for i in range(n):
            inside &= starts[i] <= starts[i + 1]
        for e in range(columns.shape[0]):
            inside &= 0 <= columns[e] < sums.shape[0]
        for j in range(block.rows.terms if inside else 0):
            for i in range(n):
                corner = &sums[0, block.first[j, i]]
                a0, a1 = block.values[j, i, 0], block.values[j, i, 1]
                a2, a3 = block.values[j, i, 2], block.values[j, i, 3]
                for e in range(starts[i], starts[i + 1]):
                    target, value = corner + columns[e] * sums.shape[1], stored[e]
                    target[0] += value * a0
                    target[1] += value * a1
                    target[2] += value * a2
                    target[3] += value * a3
    require_inside(inside)
