"""Products with a block L of rows of a local basis, in which a row touches few functions."""

import numpy as np

from rpkrr._ext.loops import aligned

from libc.stdint cimport int32_t, int64_t

from rpkrr._ext.loops cimport (
    RP_LOCAL_WORK,
    active,
    by_rows,
    require,
    require_inside,
    rp_local,
    rp_range,
)


cdef enum:
    DOUBLE = 8
    # So many rows of a matrix are read by column at a time.
    TILE = 32


cdef class Rows:
    """A block L of n rows and `width` columns. No array may change once it is here.

    A row has slots: its levels, then its numbers, then its splines. In each, from the column
    `first[slot, row]` on, it has a 1, one of the `scalars`, or four of the `quads`.
    """

    def __cinit__(self, first, scalars, quads, Py_ssize_t width):
        cdef const int32_t[:, ::1] places = first
        cdef const double[:, ::1] ones = scalars
        cdef const double[:, :, ::1] fours = quads
        cdef Py_ssize_t j, m = places.shape[0], n = places.shape[1]
        cdef Py_ssize_t levels = m - ones.shape[0] - fours.shape[0]
        require(levels >= 0 and ones.shape[1] == fours.shape[1] == n and fours.shape[2] == 4)
        cdef int32_t[:, ::1] bounds = np.empty((m, 2), np.int32)
        cdef rp_range *ranges = <rp_range *>&bounds[0, 0]
        with nogil:
            for j in range(m):
                ranges[j] = active.index_range(&places[j, 0], n)
        for j in range(m if n else 0):
            require_inside(ranges[j].low >= 0)
            require_inside(ranges[j].high < width - 3 * (j >= m - fours.shape[0]))
        self.at = rp_local(levels, ones.shape[0], fours.shape[0], n, &places[0, 0], &ones[0, 0],
                           &fours[0, 0, 0], ranges)
        self.width, self.nbytes = width, first.nbytes + scalars.nbytes + quads.nbytes
        self.first, self.arrays = first, (scalars, quads, bounds)

    def __len__(self):
        return self.at.rows


cdef inline Py_ssize_t slots(const rp_local *rows) noexcept nogil:
    return rows.levels + rows.numbers + rows.splines


cdef inline Py_ssize_t read(const rp_local *rows, Py_ssize_t j, Py_ssize_t i,
                            double *values) noexcept nogil:
    """Copy a row's values in one slot, and return their number."""
    cdef Py_ssize_t r, number = j - rows.levels, spline = number - rows.numbers
    if spline < 0:
        values[0] = 1.0 if number < 0 else rows.scalars[number * rows.rows + i]
        return 1
    for r in range(4):
        values[r] = rows.quads[4 * (spline * rows.rows + i) + r]
    return 4


def add_gram(Rows rows not None, const double[:, ::1] weight, double[:, :, ::1] half not None):
    """Add to each lane U of `half`, so that U + Uᵀ gains LᵀWL for that column W of the weights.

    There is one lane, or as many as a vector has. With one, weight may be None.
    """
    cdef Py_ssize_t lanes = half.shape[2]
    cdef const double *w = NULL
    require(half.shape[0] == rows.width and half.shape[1] >= rows.width)
    require(lanes == 1 or (lanes == active.lanes and weight is not None))
    if weight is not None:
        require(weight.shape[0] == rows.at.rows and weight.shape[1] == lanes)
        w = &weight[0, 0]
    cdef double[:, ::1] work = aligned(1, RP_LOCAL_WORK, False)
    with nogil:
        active.local_gram(&rows.at, w, lanes, &half[0, 0, 0], half.shape[1], &work[0, 0])


def add_cross(Rows rows not None, const double[::1] weight, const double[:, :] dense not None,
              double[:, ::1] cross not None):
    """Add LᵀW dense to cross. weight may be None."""
    cdef const double *w = NULL
    require(dense.shape[0] == rows.at.rows and cross.shape[1] == dense.shape[1])
    require(cross.shape[0] == rows.width)
    if weight is not None:
        require(weight.shape[0] == rows.at.rows)
        w = &weight[0]
    dense = by_rows(dense)
    cdef double[:, ::1] work = aligned(1, RP_LOCAL_WORK, False)
    with nogil:
        active.local_cross(&rows.at, w, &dense[0, 0], dense.strides[0] // DOUBLE, dense.shape[1],
                           &cross[0, 0], &work[0, 0])


cdef Py_ssize_t padded_columns(Py_ssize_t columns) noexcept nogil:
    """The length of a row of the coefficients in a product."""
    return 1 if columns == 1 else (columns + active.lanes - 1) // active.lanes * active.lanes


def times(Rows rows not None, const double[:, ::1] coef not None, const double[::1] start not None):
    """Return start + L @ coef."""
    require(coef.shape[0] == rows.width and start.shape[0] == coef.shape[1])
    result = aligned(rows.at.rows, coef.shape[1], False)
    cdef double[:, ::1] out = result
    cdef Py_ssize_t ld = padded_columns(out.shape[1])
    if ld > out.shape[1]:
        padded = aligned(rows.width + 1, ld, True)
        padded[:rows.width, :out.shape[1]], padded[rows.width, :out.shape[1]] = coef, start
        coef, start = padded[:rows.width], padded[rows.width]
    with nogil:
        active.local_times(&rows.at, &coef[0, 0], ld, &start[0], NULL, out.shape[1], &out[0, 0])
    return result


def squared_norms(Rows rows not None, const double[:, ::1] coef not None,
                  const double[::1] start not None):
    """Return those of the rows of `times`, whose columns must fill whole vectors."""
    require(coef.shape[0] == rows.width and start.shape[0] == coef.shape[1])
    require(coef.shape[1] % active.lanes == 0)
    result = np.empty(rows.at.rows)
    cdef double[::1] out = result
    with nogil:
        active.local_norms(&rows.at, &coef[0, 0], &start[0], coef.shape[1], &out[0])
    return result


def quadratic_forms(Rows rows not None, const double[:, ::1] matrix not None):
    """Return lᵀ M l for each row l of L. M is the matrix's top left corner, and is symmetric."""
    require(matrix.shape[0] >= rows.width and matrix.shape[1] >= rows.width)
    result = np.empty(rows.at.rows)
    cdef double[::1] out = result
    with nogil:
        active.local_forms(&rows.at, &matrix[0, 0], matrix.shape[1], &out[0])
    return result


def dense(Rows rows not None):
    """Return L itself."""
    result = np.zeros((rows.at.rows, rows.width))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t i, j, r, n = rows.at.rows
    cdef double[4] values
    with nogil:
        for i in range(n):
            for j in range(slots(&rows.at)):
                for r in range(read(&rows.at, j, i, values)):
                    out[i, rows.at.first[j * n + i] + r] += values[r]
    return result


def scatter(Rows rows not None, const int64_t[::1] group not None,
            const double[:, :] factor not None, double[:, :, ::1] sums not None):
    """Add factor[i, c] * L[i] to sums[group[i], :, c]."""
    cdef Py_ssize_t i, n = rows.at.rows
    cdef int64_t signs = 0, last = sums.shape[0] - 1
    require(group.shape[0] == n and factor.shape[0] == n and factor.shape[1] == sums.shape[2])
    require(sums.shape[1] == rows.width)
    factor = by_rows(factor)
    cdef double[:, ::1] work = aligned(1, RP_LOCAL_WORK, False)
    with nogil:
        for i in range(n):
            signs |= group[i] | (last - group[i])
        if signs >= 0:
            active.local_scatter(&rows.at, &group[0], &factor[0, 0], factor.strides[0] // DOUBLE,
                                 sums.shape[2], sums.shape[1], &sums[0, 0, 0], &work[0, 0])
    require_inside(signs >= 0)


def add_sparse(Rows rows not None, const int64_t[::1] starts not None,
               const int64_t[::1] columns not None, const double[::1] stored not None,
               double[:, ::1] sums not None):
    """Add SᵀL to sums, for a sparse matrix S in compressed rows."""
    cdef Py_ssize_t i, j, e, count, n = rows.at.rows
    require(starts.shape[0] == n + 1 and columns.shape[0] == stored.shape[0])
    require(sums.shape[1] == rows.width)
    cdef bint inside = starts[0] >= 0 and starts[n] <= columns.shape[0]
    cdef double *corner
    cdef double *target
    cdef double[4] values
    cdef double value
    with nogil:
        for i in range(n):
            inside &= starts[i] <= starts[i + 1]
        for e in range(columns.shape[0]):
            inside &= 0 <= columns[e] < sums.shape[0]
        for j in range(slots(&rows.at) if inside else 0):
            for i in range(n):
                corner, count = &sums[0, rows.at.first[j * n + i]], read(&rows.at, j, i, values)
                for e in range(starts[i], starts[i + 1]):
                    target, value = corner + columns[e] * sums.shape[1], stored[e]
                    target[0] += value * values[0]
                    if count == 4:
                        target[1] += value * values[1]
                        target[2] += value * values[2]
                        target[3] += value * values[3]
    require_inside(inside)


cdef int check_table(const int64_t[::1] starts, const int64_t[::1] columns,
                     const double[::1] entries, Py_ssize_t height, Py_ssize_t width) except -1:
    """A table T is a sparse matrix in CSR form."""
    cdef Py_ssize_t j
    require(starts.shape[0] == height + 1 and columns.shape[0] == entries.shape[0])
    for j in range(height):
        require_inside(0 <= starts[j] <= starts[j + 1] <= columns.shape[0])
    for j in range(starts[0], starts[height]):
        require_inside(0 <= columns[j] < width)
    return 0


def congruent(const double[:, :, ::1] halves not None, const int64_t[::1] starts not None,
              const int64_t[::1] columns not None, const double[::1] entries not None,
              Py_ssize_t width):
    """Return TᵀUT for each lane U of the halves, where the table T has this width."""
    cdef Py_ssize_t height = halves.shape[0], lanes = halves.shape[2]
    require(halves.shape[1] >= height and lanes in (1, active.lanes))
    check_table(starts, columns, entries, height, width)
    result = aligned(width + 1, width * lanes)
    cdef double[:, ::1] out = result
    with nogil:
        active.congruent(&halves[0, 0, 0], height, halves.shape[1], lanes, &starts[0], &columns[0],
                         &entries[0], width, &out[0, 0], &out[width, 0])
    return result[:width].reshape(width, width, lanes)


def symmetrise(const double[:, :, ::1] halves not None, double[:, :, ::1] out not None):
    """Write U + Uᵀ for each lane U of the halves to the leading columns of out[lane]."""
    cdef Py_ssize_t i, j, k, lane, width = halves.shape[0], lanes = halves.shape[2]
    require(halves.shape[1] >= width and out.shape[0] == lanes)
    require(out.shape[1] == width <= out.shape[2])
    with nogil:
        for k in range((width + TILE - 1) // TILE):
            for i in range(width):
                for lane in range(lanes):
                    for j in range(k * TILE, min(k * TILE + TILE, width)):
                        out[lane, i, j] = halves[i, j, lane] + halves[j, i, lane]


def add_tabled(const double[:, :] sums not None, const int64_t[::1] starts not None,
               const int64_t[::1] columns not None, const double[::1] entries not None,
               double[:, :] out not None):
    """Add sums @ T to out, for a table T. Most of the sums are 0, and are skipped."""
    cdef Py_ssize_t i, j, k, levels = sums.shape[1]
    cdef double total
    require(out.shape[0] == sums.shape[0])
    check_table(starts, columns, entries, levels, out.shape[1])
    with nogil:
        for i in range(sums.shape[0]):
            for j in range(levels):
                total = sums[i, j]
                if total != 0:
                    for k in range(starts[j], starts[j + 1]):
                        out[i, columns[k]] += total * entries[k]
