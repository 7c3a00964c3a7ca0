"""Blockwise kernel products and the other passes over rows."""

import numpy as np

from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memcpy, memset


cdef enum:
    # Rows per step of the Gram update, so that one panel stays in the L1 cache.
    DEPTH = 96
    DOUBLE = 8
    # Rows between asking for a scattered target and writing it.
    AHEAD = 8

#: When this share of the rows find an edge in their bucket, ranking them among the edges is faster.
cdef double CROWDED = 0.2

MAX_DEGREE = RP_MAX_DEGREE
KINDS = {
    "gaussian": RP_GAUSSIAN,
    "matern0.5": RP_MATERN12,
    "matern1.5": RP_MATERN32,
    "matern2.5": RP_MATERN52,
    "bernoulli": RP_BERNOULLI,
}

active = rp_loops_for(0)


def available():
    """Name the instruction sets that this processor can run, fastest first."""
    names = []
    while rp_loops_for(len(names)) != NULL:
        names.append(rp_loops_for(len(names)).name.decode())
    return names


def selected():
    return active.name.decode()


def lanes():
    """The number of doubles in a vector."""
    return active.lanes


def select(name):
    """Switch instruction set. No other call may be running."""
    global active
    active = rp_loops_for(available().index(name))


cdef inline Py_ssize_t round_up(Py_ssize_t size, Py_ssize_t step) noexcept nogil:
    return (size + step - 1) // step * step


def padded(Py_ssize_t columns):
    """Round a row length up to whole vectors."""
    return round_up(columns, active.lanes)


cdef int require(bint condition) except -1:
    if not condition:
        raise ValueError("arrays of mismatched shapes reached the compiled core")
    return 0


cdef int require_inside(bint condition) except -1:
    if not condition:
        raise ValueError("an index out of range reached the compiled core")
    return 0


cdef const double *column_or_null(const double[::1] column, Py_ssize_t n) except? NULL:
    if column is None:
        return NULL
    require(column.shape[0] == n)
    return &column[0]


cdef const double[:, :] by_rows(const double[:, :] matrix):
    """Return the matrix, or a copy if its rows are not contiguous."""
    if (matrix.shape[1] <= 1 or matrix.strides[1] == DOUBLE) and matrix.strides[0] % DOUBLE == 0:
        return matrix
    return np.array(matrix, order="C")


def aligned(Py_ssize_t rows, Py_ssize_t columns, bint zero=True):
    """Allocate a matrix that starts on a cache line."""
    raw = (np.zeros if zero else np.empty)(rows * columns + 8)
    cdef double[::1] view = raw
    cdef Py_ssize_t skip = (64 - <size_t>&view[0] % 64) % 64 // 8
    return raw[skip:skip + rows * columns].reshape(rows, columns)


cdef rp_kernel describe(int kind, const double[::1] poly, Py_ssize_t dim) noexcept:
    cdef rp_kernel kernel
    kernel.kind = kind
    kernel.dim = dim
    kernel.poly = &poly[0]
    kernel.terms = poly.shape[0]
    return kernel


def transposed(points):
    """Lay points out as the tile loops read them: one padded row per coordinate."""
    out = aligned(points.shape[1], round_up(len(points), RP_PAD))
    out[:, :len(points)] = points.T
    return out


def kernel_block(int kind, const double[::1] poly, const double[:, ::1] a,
                 const double[:, ::1] bt):
    """Return k(a_i, b_j), for b laid out by `transposed`."""
    cdef Py_ssize_t width = bt.shape[1]
    require(a.shape[1] == bt.shape[0] and width % RP_PAD == 0)
    cdef rp_kernel kernel = describe(kind, poly, a.shape[1])
    result = aligned(a.shape[0], width, False)
    cdef double[:, ::1] out = result
    with nogil:
        active.tile(&kernel, &a[0, 0], a.shape[0], &bt[0, 0], width, width, &out[0, 0], width)
    return result


def layered_block(int kind, const double[::1] poly, const double[:, ::1] a,
                  const double[:, ::1] bt, const double[:, ::1] scale):
    """Return sum_l scale[l, j] k(a_i, b_lj): the columns of a sparse sketch."""
    cdef Py_ssize_t i, layers = scale.shape[0], width = scale.shape[1], total = bt.shape[1]
    require(a.shape[1] == bt.shape[0] and width % RP_PAD == 0 and layers * width == total)
    cdef rp_kernel kernel = describe(kind, poly, a.shape[1])
    result = aligned(a.shape[0], width, False)
    cdef double[:, ::1] out = result, row = aligned(1, total, False)
    with nogil:
        for i in range(a.shape[0]):
            active.tile(&kernel, &a[i, 0], 1, &bt[0, 0], total, total, &row[0, 0], total)
            active.fold(&row[0, 0], 1, layers, width, &scale[0, 0], &out[i, 0])
    return result


def add_product(int kind, const double[::1] poly, const double[:, ::1] a,
                const double[:, ::1] b, const double[:, ::1] at_b, double[:, ::1] out_a,
                const double[:, ::1] at_a=None, double[:, ::1] out_b=None):
    """Add k(a, b) @ at_b to out_a and, from the same tiles, k(b, a) @ at_a to out_b.

    If a and b are the same rows, only one triangle of the kernel is computed.
    """
    cdef Py_ssize_t na = a.shape[0], nb = b.shape[0], s = at_b.shape[1]
    cdef bint both = at_a is not None
    require(a.shape[1] == b.shape[1] and s % active.lanes == 0 and at_b.shape[0] == nb)
    require(out_a.shape[0] == na and out_a.shape[1] == s)
    if both:
        require(at_a.shape[0] == na and at_a.shape[1] == s)
        require(out_b is not None and out_b.shape[0] == nb and out_b.shape[1] == s)
    cdef bint same = both and &out_a[0, 0] == &out_b[0, 0]
    cdef rp_kernel kernel = describe(kind, poly, a.shape[1])
    cdef const double[:, ::1] bt = transposed(np.asarray(b))
    cdef double[:, ::1] tile = aligned(TILE, TILE, False)
    cdef double *k = &tile[0, 0]
    cdef Py_ssize_t step, i, j, rows, cols, strips = round_up(nb, TILE) // TILE
    with nogil:
        # Two bands of a share each strip of b, whose slices are then fetched half as often.
        for step in range(round_up(na, 2 * TILE) // TILE * strips):
            i = (step // (2 * strips) * 2 + step % 2) * TILE
            j = step // 2 % strips * TILE
            if i >= na or (same and j < i):
                continue
            rows, cols = min(<Py_ssize_t>TILE, na - i), min(<Py_ssize_t>TILE, nb - j)
            active.tile(&kernel, &a[i, 0], rows, &bt[0, j], bt.shape[1], cols, k, TILE)
            active.multiply(rows, cols, s, k, TILE, 1, &at_b[j, 0], s, &out_a[i, 0], s)
            if both and not (same and i == j):
                active.multiply(cols, rows, s, k, 1, TILE, &at_a[i, 0], s, &out_b[j, 0], s)


def times(const double[:, :] a, matrix, onto=None):
    """Return a @ matrix for a tall a, which BLAS would spend most of its time packing.

    With `onto`, whose rows are padded, the product is added to that in place.
    """
    cdef Py_ssize_t n = a.shape[0], depth = a.shape[1], width = padded(matrix.shape[1])
    cdef Py_ssize_t band, strip, i, start, rows
    require(matrix.shape[0] == depth)
    a = by_rows(a)
    cdef bint fresh = onto is None
    right, result = aligned(depth, width), aligned(n, width, False) if fresh else onto
    require(result.shape == (n, width))
    right[:, :matrix.shape[1]] = matrix
    cdef double[:, ::1] b = right, out = result
    with nogil:
        for band in range(round_up(n, TILE) // TILE):
            i = band * TILE
            rows = min(<Py_ssize_t>TILE, n - i)
            if fresh:
                memset(&out[i, 0], 0, rows * width * sizeof(double))
            for strip in range(round_up(depth, TILE) // TILE):
                start = strip * TILE
                active.multiply(rows, min(<Py_ssize_t>TILE, depth - start), width, &a[i, start],
                                a.strides[0] // DOUBLE, 1, &b[start, 0], width, &out[i, 0], width)
    return result[:, :matrix.shape[1]]


def linear_residuals(const double[:, :] a, whitener, coef, const double[:] y, double origin):
    """Return [Z, r] and the Gram matrix of [1, Z, r], in one pass.

    Z is a @ whitener, and r is y - origin - Z @ coef.
    """
    cdef Py_ssize_t n = a.shape[0], p = a.shape[1], width = padded(p + 2), step = 3 * active.lanes
    cdef Py_ssize_t run, start, rows, i, panel, c
    require(whitener.shape == (p, p) and coef.shape == (p,) and y.shape[0] == n)
    a = by_rows(a)
    factors, products, result = aligned(p, width), aligned(p + 2, width), np.empty((n, p + 1))
    factors[:, 1:p + 1] = whitener
    factors[:, p + 1] = -(whitener @ coef)
    cdef double[:, ::1] right = factors, gram = products, out = result, tile = aligned(DEPTH, width)
    with nogil:
        for run in range(round_up(n, DEPTH) // DEPTH):
            start = run * DEPTH
            rows = min(<Py_ssize_t>DEPTH, n - start)
            memset(&tile[0, 0], 0, rows * width * sizeof(double))
            for i in range(rows):
                tile[i, 0], tile[i, p + 1] = 1.0, y[start + i] - origin
            active.multiply(rows, p, width, &a[start, 0], a.strides[0] // DOUBLE, 1, &right[0, 0],
                            width, &tile[0, 0], width)
            for panel in range(round_up(p + 2, step) // step):
                c = panel * step
                active.multiply(p + 2 - c, rows, min(step, width - c), &tile[0, c], 1, width,
                                &tile[0, c], width, &gram[c, c], width)
            active.scale_rows(&tile[0, 1], width, rows, p + 1, NULL, &out[start, 0], p + 1)
    for i in range(p + 2):
        for c in range(i):
            gram[c, i] = gram[i, c]
    return result, products[:, :p + 2]


def standardise(const double[:, :] a, const double[::1] centre, const double[::1] scale,
                const double[::1] shift, double[:, :] out):
    """Set out = (a - centre) * scale - shift. out is another array, whose rows are contiguous."""
    cdef Py_ssize_t n = a.shape[0], columns = a.shape[1]
    require(centre.shape[0] == scale.shape[0] == shift.shape[0] == out.shape[1] == columns)
    require(out.shape[0] == n and out.strides[0] % DOUBLE == 0)
    require(n == 0 or columns <= 1 or out.strides[1] == DOUBLE)
    a = by_rows(a)
    with nogil:
        active.standardise(&a[0, 0], a.strides[0] // DOUBLE, n, columns, &centre[0], &scale[0],
                           &shift[0], &out[0, 0], out.strides[0] // DOUBLE)


def monomials(const double[:, :] margins not None, const double[:] centre not None, double bound,
              const Py_ssize_t[:, ::1] factors not None):
    """Return products of the columns of margins - centre, each held within the bound.

    Row j of factors lists the columns of product j.
    """
    cdef Py_ssize_t i, j, k, n = margins.shape[0], columns = margins.shape[1]
    require(centre.shape[0] == columns)
    for j in range(factors.shape[0]):
        for k in range(factors.shape[1]):
            require(0 <= factors[j, k] < columns)
    result = np.empty((n, factors.shape[0]))
    cdef double[:, ::1] out = result
    cdef double[::1] held = np.empty(columns)
    cdef double product
    with nogil:
        for i in range(n):
            for k in range(columns):
                held[k] = min(max(margins[i, k] - centre[k], -bound), bound)
            for j in range(factors.shape[0]):
                product = 1.0
                for k in range(factors.shape[1]):
                    product *= held[factors[j, k]]
                out[i, j] = product
    return result


cdef void pack(const double *a, Py_ssize_t lda, Py_ssize_t rows, Py_ssize_t columns,
               const double *factor, Py_ssize_t first, double *panels) noexcept nogil:
    """Spread scaled rows over panels of three vectors, starting at column `first`."""
    cdef Py_ssize_t run, step = 3 * active.lanes, offset = first % step
    panels += first // step * step * DEPTH
    while columns > 0:
        run = min(step - offset, columns)
        active.scale_rows(a, lda, rows, run, factor, panels + offset, step)
        a += run
        panels += step * DEPTH
        columns -= run
        offset = 0


def add_gram(const double[:, :] a, const double[::1] weight, const double[:, :] side,
             double[:, ::1] out):
    """Add [a, 1, side].T @ diag(weight) @ a to out, on and below its diagonal.

    out's rows are padded, and its other entries are scratch.
    """
    cdef Py_ssize_t n = a.shape[0], s = a.shape[1], total = s + 1 + side.shape[1]
    cdef Py_ssize_t step = 3 * active.lanes, width = round_up(s, active.lanes)
    cdef Py_ssize_t panels = round_up(total, step) // step, chunk, start, depth, i, j
    require(out.shape[0] == total and out.shape[1] == width and side.shape[0] == n)
    require(weight is None or len(weight) == n)
    a, side = by_rows(a), by_rows(side)
    cdef double[:, ::1] packed = aligned(panels, DEPTH * step)
    cdef double one = 1.0
    cdef double[DEPTH] roots
    cdef const double *factor = NULL if weight is None else &roots[0]
    with nogil:
        for chunk in range(round_up(n, DEPTH) // DEPTH):
            start = chunk * DEPTH
            depth = min(<Py_ssize_t>DEPTH, n - start)
            for i in range(depth if factor else 0):
                roots[i] = sqrt(weight[start + i])
            pack(&a[start, 0], a.strides[0] // DOUBLE, depth, s, factor, 0, &packed[0, 0])
            pack(&one, 0, depth, 1, factor, s, &packed[0, 0])
            pack(&side[start, 0], side.strides[0] // DOUBLE, depth, side.shape[1], factor, s + 1,
                 &packed[0, 0])
            for j in range(round_up(s, step) // step):
                for i in range(j, panels):
                    active.multiply(min(step, total - i * step), depth, min(step, width - j * step),
                                    &packed[i, 0], 1, step, &packed[j, 0], step,
                                    &out[i * step, j * step], width)


cdef class Cells:
    """A spline's cells, which lie between `edges` on the scale (x - shift) * scale.

    `frames` has each cell's anchor and inverse width, and `lookup` the first cell of each bucket.
    """

    def __cinit__(self, double shift, double scale, bint periodic, const double[::1] edges,
                  const double[:, ::1] frames, const int32_t[::1] lookup):
        cdef Py_ssize_t c, count = frames.shape[0], buckets = lookup.shape[0] - 2
        require(edges.shape[0] == count + 1 and frames.shape[1] == 2 and buckets > 0)
        # Cells hold about as many rows each. Count in cells the rows whose bucket holds an edge.
        cdef double sharing = 0.0
        for c in range(count):
            sharing += 1.0 / max((edges[c + 1] - edges[c]) * buckets, 1.0)
        self.edges, self.frames, self.lookup = edges, frames, lookup
        self.at = rp_cells(shift, scale, periodic, &edges[0], &frames[0, 0], &lookup[0], buckets,
                           count, sharing > CROWDED * count)


def locate(const double[::1] x, Cells cells not None):
    """Return the cell of each x and its coordinate within the cell."""
    result = np.empty(x.shape[0], np.int32), np.empty(x.shape[0])
    cdef int32_t[::1] cell = result[0]
    cdef double[::1] t = result[1]
    with nogil:
        active.locate(&cells.at, &x[0], x.shape[0], &cell[0], &t[0])
    return result


def add_moments(const int32_t[::1] cell, const double[::1] t, const double[::1] weight,
                const double[:, ::1] side, Py_ssize_t degree, double[:, ::1] sums):
    """Add each row's powers of t, alone and times the side columns, to its cell's sums."""
    cdef Py_ssize_t n = t.shape[0], columns = side.shape[1]
    require(cell.shape[0] == n and side.shape[0] == n and degree <= RP_MAX_DEGREE)
    require(weight is None or weight.shape[0] == n)
    require(sums.shape[1] == 4 * (degree // 2 + 1 + columns * (degree // 4 + 1)))
    cdef const double *w = NULL
    if weight is not None:
        w = &weight[0]
    with nogil:
        active.moments(&cell[0], &t[0], n, w, &side[0, 0], columns, degree, &sums[0, 0])


def evaluate(const int32_t[::1] cell, const double[::1] t, const double[:, :, ::1] coef):
    """Evaluate piecewise polynomials whose coef is indexed by cell, power and column."""
    require(cell.shape[0] == t.shape[0])
    result = np.empty((t.shape[0], coef.shape[2]))
    cdef double[:, ::1] out = result
    with nogil:
        active.evaluate(&cell[0], &t[0], t.shape[0], &coef[0, 0, 0], coef.shape[1] - 1,
                        coef.shape[2], &out[0, 0])
    return result


def sweep(const double[::1] v, const double[:, ::1] values, const double[::1] t, double jump,
          Py_ssize_t degree, const int64_t[::1] index, double[:, ::1] out):
    """Set out[index[i]] = jump * sum_{v_j < t_i} (t_i - v_j)^(degree - 1) values[j].

    v and t ascend. If t is None it is v, and the result is values.T @ out[index], on and below its
    diagonal; otherwise it is zero.
    """
    cdef bint own = t is None
    if own:
        t = v
    cdef Py_ssize_t n = t.shape[0], s = values.shape[1], width = padded(s), step = 3 * active.lanes
    cdef Py_ssize_t run, start, rows, i, c, panel, used = 0
    require(values.shape[0] == v.shape[0] and 0 < degree <= RP_MAX_DEGREE)
    require(index.shape[0] == n and out.shape[1] == s)
    for i in range(n):
        require(0 <= index[i] < out.shape[0])
    result = aligned(s, width)
    # The product reads whole vectors, and so runs into the next row, or into the spare ones.
    cdef double[:, ::1] inner = result, poly = aligned(degree, s), near = aligned(DEPTH + RP_PAD, s)
    with nogil:
        for run in range(round_up(n, DEPTH) // DEPTH):
            start = run * DEPTH
            rows = min(<Py_ssize_t>DEPTH, n - start)
            used += active.sweep(&v[used], &values[used, 0], v.shape[0] - used, &t[start], rows,
                                 degree, jump, s, &poly[0, 0], &near[0, 0])
            for i in range(rows):
                # The targets are scattered, so they are fetched ahead of time.
                if start + i + AHEAD < n:
                    for c in range(0, s, 8):
                        __builtin_prefetch(&out[index[start + i + AHEAD], c])
                memcpy(&out[index[start + i], 0], &near[i, 0], s * sizeof(double))
            for panel in range(round_up(s, step) // step if own else 0):
                c = panel * step
                active.multiply(s - c, rows, min(step, width - c), &values[start, c], 1, s,
                                &near[0, c], s, &inner[c, c], width)
    return np.tril(result[:, :s])


def draw(key, const int64_t[::1] index, Py_ssize_t columns, bint signs=False, double scale=1.0):
    """Return one row of normals or signs for each index; a row depends on no other."""
    cdef uint64_t[2] words
    words[0], words[1] = key
    result = np.empty((index.shape[0], columns))
    cdef double[:, ::1] out = result
    with nogil:
        active.draw(words, &index[0], index.shape[0], columns, signs, scale, &out[0, 0], columns)
    return result


def extremes(const double[:, ::1] a):
    """Return each column's minimum and maximum, or None if any entry is not finite."""
    result = np.empty((2, a.shape[1]))
    cdef double[:, ::1] bounds = result
    cdef int bad = 0
    bounds[0, :] = np.inf
    bounds[1, :] = -np.inf
    if a.shape[1]:
        with nogil:
            bad = active.extremes(&a[0, 0], a.shape[0], a.shape[1], &bounds[0, 0], &bounds[1, 0])
    return None if bad else result


def scatter(const int64_t[::1] group, const double[:, ::1] factor, const double[:, ::1] rows,
            double[:, :, ::1] sums):
    """Add factor[i, c] * rows[i] to sums[group[i], c]."""
    cdef Py_ssize_t i, n = group.shape[0]
    require(factor.shape[0] == n and rows.shape[0] == n)
    require(sums.shape[1] == factor.shape[1] and sums.shape[2] == rows.shape[1])
    for i in range(n):
        require(0 <= group[i] < sums.shape[0])
    with nogil:
        active.scatter(&group[0], n, &factor[0, 0], factor.shape[1], &rows[0, 0], rows.shape[1],
                       &sums[0, 0, 0])
