"""The products and the factorisation of a penalised regression. `rpkrr/_solve/` says what for."""

import numpy as np

from lapack_types cimport blas_int
from libc.math cimport sqrt
from scipy.linalg cimport cython_lapack as lapack

from rpkrr._ext.dense cimport (
    FIRST,
    NEITHER,
    Arena,
    Matrix,
    Pivoted,
    add_product,
    pivoted,
    require,
    row,
)

# Each function is shortened by so much more than the one before it. That is far above rounding, so
# of two equal functions it is always the later that is dropped.
cdef double TIE = 1e-9


cdef struct Run:
    # Its functions have the `places` from there on, and combine the columns of X from `column` on.
    Py_ssize_t place
    Py_ssize_t column
    Matrix *matrix


cdef class Combinations:
    """A model's functions X @ T, where T has a matrix for each run of them, in some `width` rows.

    Each of the `parts` is those rows and that matrix. One that is no array has its own products.
    """

    cdef Arena arena
    cdef Run *runs
    cdef Py_ssize_t width, count, size
    cdef list others

    def __init__(self, parts, Py_ssize_t width):
        self.arena, self.width, self.others = Arena(), width, []
        self.runs = <Run *>self.arena.take(len(parts) * sizeof(Run))
        for rows, matrix in parts:
            start, stop, _ = rows.indices(width)
            require(matrix.shape[0] == stop - start)
            if not isinstance(matrix, np.ndarray):
                self.others.append((rows, slice(self.size, self.size + matrix.shape[1]), matrix))
            elif matrix.size:
                self.runs[self.count] = Run(self.size, start, self.arena.matrix(matrix, -1, -1))
                self.count += 1
            self.size += matrix.shape[1]

    cdef int apply(self, const double[:, ::1] functions, const double[:, ::1] columns,
                   bint transposed) except -1:
        """Add T @ functions to the columns; or Tᵀ @ columns to the functions."""
        cdef Py_ssize_t j, width = columns.shape[1]
        cdef Matrix own, rows
        cdef Run run
        with nogil:
            for j in range(self.count if width else 0):
                run = self.runs[j]
                if run.place + run.matrix.columns > functions.shape[0]:
                    break
                own = Matrix(<double *>&functions[run.place, 0], run.matrix.columns, width)
                rows = Matrix(<double *>&columns[run.column, 0], run.matrix.rows, width)
                if transposed:
                    add_product(&own, 1.0, run.matrix, &rows, FIRST)
                else:
                    add_product(&rows, 1.0, run.matrix, &own, NEITHER)
        return 0

    def of_functions(self, of_columns):
        """Return Tᵀ times products with X's columns, which have a row each."""
        columns = of_columns[:, None] if of_columns.ndim == 1 else of_columns
        columns = np.ascontiguousarray(columns, float)
        require(len(columns) == self.width)
        found = np.zeros((self.size, columns.shape[1]))
        self.apply(found, columns, True)
        for rows, own, matrix in self.others:
            found[own] = matrix.T @ columns[rows]
        return found[:, 0] if of_columns.ndim == 1 else found

    def to_columns(self, coef):
        """Return T times coefficients of the leading runs, which are then coefficients of X."""
        coef = np.ascontiguousarray(coef, float)
        found = np.zeros((self.width, coef.shape[1]))
        self.apply(coef, found, False)
        for rows, own, matrix in self.others:
            if own.stop <= len(coef):
                found[rows] += matrix @ coef[own]
        return found


def inverse_root(const double[:, :] gram not None, const double[:] ridge not None,
                 const double[:] lengths not None, bint intercept, double tolerance):
    """Return the `scale` and the `matrix` of `InverseRoot`, by Cholesky's method with pivots."""
    cdef Py_ssize_t i, j, size = gram.shape[0]
    require(0 < size == gram.shape[1] == ridge.shape[0] == lengths.shape[0])
    cdef Arena arena = Arena()
    cdef double[::1] scale = np.empty(size)
    cdef Matrix *scaled = arena.cleared(size, size)
    cdef Pivoted *factor
    cdef blas_int rank, info = 0
    with nogil:
        for i in range(size):
            scale[i] = sqrt(lengths[i] + ridge[i]) * (1 + i * TIE)
        scale[0] /= 2  # The constant is the first pivot, so it is never the one dropped.
        for i in range(not intercept, size):
            for j in range(not intercept, size):
                row(scaled, i)[j] = gram[i, j] / scale[i] / scale[j]
            row(scaled, i)[i] += ridge[i] / scale[i] ** 2
        factor = pivoted(arena, scaled, tolerance)
        arena.release(scaled.at)
        rank = factor.lower.columns
        if rank:
            lapack.dtrtri(b"U", b"N", &rank, factor.lower.at, &rank, &info)
    result = np.zeros((size, rank))
    cdef double[:, ::1] matrix = result
    with nogil:
        for i in range(rank):
            for j in range(i, rank):
                matrix[factor.order[i], j] = row(factor.lower, j)[i] / scale[factor.order[i]]
    return np.asarray(scale), result
