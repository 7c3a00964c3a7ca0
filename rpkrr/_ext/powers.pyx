"""One curve's rows as a cell and an offset t, and the sums of their powers in each cell."""

import numpy as np

from libc.stdint cimport int32_t

from rpkrr._ext.loops cimport Cells, active, column_or_null, require


cdef enum:
    # Rows per step, whose temporaries stay in the L1 cache.
    RUN = 512


cdef class Rows:
    """The rows of x in some `cells`, after the warp asinh((x − centre) / width) if one is given.

    With a `line`, which is a centre and a scale, they also hold x less the one and times the other.
    """

    cdef readonly object cell, t, line
    cdef readonly Py_ssize_t nbytes
    cdef Py_ssize_t count

    def __cinit__(self, const double[::1] x not None, Cells cells not None, warp, line):
        cdef Py_ssize_t i, run, start, rows, n = x.shape[0]
        self.cell, self.t, self.count = np.empty(n, np.int32), np.empty(n), cells.at.count
        self.line = None if line is None else np.empty(n)
        self.nbytes = n * (12 if line is None else 20)
        cdef int32_t[::1] cell = self.cell
        cdef double[::1] t = self.t, straight = self.line
        cdef double[RUN] warped
        cdef bint warps = warp is not None, has_line = line is not None
        cdef double centre, width, middle, scale
        centre, width = warp or (0.0, 1.0)
        middle, scale = line or (0.0, 1.0)
        with nogil:
            for run in range((n + RUN - 1) // RUN):
                start = run * RUN
                rows = min(<Py_ssize_t>RUN, n - start)
                if warps:
                    active.warp(&x[start], 1, rows, centre, width, warped)
                    active.locate(&cells.at, warped, rows, &cell[start], &t[start])
                else:
                    active.locate(&cells.at, &x[start], rows, &cell[start], &t[start])
                for i in range(start, start + rows if has_line else 0):
                    straight[i] = (x[i] - middle) * scale


def add_moments(Rows rows not None, const double[::1] weight, const double[::1] other,
                double[:, ::1] sums not None):
    """Add to each cell's row w tᵖ for p < 8, and then w tᵖ times the line and the other for p < 4.

    The last row gains Σ w line² and Σ w line × other. weight and other may be None.
    """
    cdef const int32_t[::1] cell = rows.cell
    cdef const double[::1] t = rows.t
    cdef Py_ssize_t n = t.shape[0]
    require(sums.shape[0] == rows.count + 1 and sums.shape[1] == 16)
    cdef const double *w = column_or_null(weight, n)
    cdef const double *line = column_or_null(rows.line, n)
    cdef const double *r = column_or_null(other, n)
    with nogil:
        active.cubic_moments(&cell[0], &t[0], n, w, line, r, &sums[0, 0])
        if line:
            sums[rows.count, 0] += active.dot(w, line, line, n)
        if line and r:
            sums[rows.count, 1] += active.dot(w, line, r, n)


def evaluate(Rows rows not None, const double[:, ::1] cubics not None, double slope):
    """Return each row's cubic, plus the slope times its line, as a column."""
    cdef const int32_t[::1] cell = rows.cell
    cdef const double[::1] t = rows.t
    cdef Py_ssize_t i, n = t.shape[0]
    require(cubics.shape[0] == rows.count and cubics.shape[1] == 4)
    cdef const double *line = column_or_null(rows.line, n)
    result = np.empty((n, 1))
    cdef double[:, ::1] out = result
    with nogil:
        active.evaluate(&cell[0], &t[0], n, &cubics[0, 0], 3, 1, &out[0, 0])
        for i in range(n if line and slope else 0):
            out[i, 0] += slope * line[i]
    return result
