"""Some rows X = [L, D] of a design, of which L is coded and D is dense; and their products."""

import numpy as np

from libc.string cimport memcpy

from rpkrr._ext.dense cimport (
    FIRST,
    NEITHER,
    Arena,
    Matrix,
    add_product,
    dot,
    exported_vector,
    multiply,
    row,
    weighted_gram,
)
from rpkrr._ext.local cimport Rows, padded_columns
from rpkrr._ext.loops cimport RP_LOCAL_WORK, active, require

#: A product that is added at a place of its own costs about as much as so many in a dense product.
cdef double SCATTERED = 6.0


cdef class HeldRows:
    """`coded` may be None. The `dense` columns include the constant."""

    def __cinit__(self, Rows coded, dense):
        self.coded, self.entries = coded, np.ascontiguousarray(dense, float)
        self.count = self.entries.shape[0]
        self.dense = Matrix(<double *>&self.entries[0, 0], self.count, self.entries.shape[1])
        require(self.count > 0 and self.dense.columns > 0)
        require(coded is None or coded.at.rows == self.count)
        self.width = self.dense.columns + (0 if coded is None else coded.width)
        self.has_only_ones = self.dense.columns == 1 and (np.asarray(self.entries) == 1).all()

    cdef Matrix *times(self, Arena arena, const Matrix *coef,
                       const double *scale) except NULL nogil:
        """X @ coef, with each row times its `scale`."""
        cdef Matrix *out = arena.empty(self.count, coef.columns)
        self.write_times(arena, coef, scale, out)
        return out

    cdef int write_times(self, Arena arena, const Matrix *coef, const double *scale,
                         Matrix *out) except -1 nogil:
        cdef Py_ssize_t i, j, columns = coef.columns, split = self.width - self.dense.columns
        cdef Matrix of_dense = Matrix(row(coef, split), self.dense.columns, columns)
        cdef Matrix *padded
        if self.coded is not None and columns:
            padded = arena.cleared(split + 1, padded_columns(columns))
            for i in range(split + self.has_only_ones):
                memcpy(row(padded, i), row(coef, i), columns * sizeof(double))
            active.local_times(&self.coded.at, padded.at, padded.columns, row(padded, split),
                               scale if self.has_only_ones else NULL, columns, out.at)
            arena.release(padded.at)
            if self.has_only_ones:
                return 0
        multiply(out, self.coded is not None, 1.0, &self.dense, &of_dense, NEITHER)
        for i in range(self.count if scale != NULL else 0):
            for j in range(columns if scale[i] != 1 else 0):
                row(out, i)[j] *= scale[i]
        return 0

    cdef Matrix *totals(self, Arena arena, const Matrix *factors) except NULL nogil:
        """Xᵀ factors."""
        cdef Py_ssize_t columns = factors.columns
        cdef Matrix *out = arena.over(arena.zeros(self.width * columns), self.width, columns)
        cdef Matrix of_dense = Matrix(row(out, self.width - self.dense.columns), self.dense.columns,
                                      columns)
        if self.coded is not None:
            active.local_cross(&self.coded.at, NULL, factors.at, columns, columns, out.at,
                               arena.numbers(RP_LOCAL_WORK))
        add_product(&of_dense, 1.0, &self.dense, factors, FIRST)
        return out

    cdef double products_of_a_row(self) noexcept nogil:
        """The cost of a row in `gram`, in multiplications that a dense product makes as fast."""
        cdef double touched = 0.0
        if self.coded is not None:
            touched = self.coded.at.levels + self.coded.at.numbers + 4 * self.coded.at.splines
        return SCATTERED * touched * (touched + 2 * self.dense.columns) + self.dense.columns**2

    cdef Matrix *gram(self, Arena arena, const double *weights) except NULL nogil:
        """Σ w x xᵀ. The weights may be negative."""
        cdef Py_ssize_t i, j, columns = self.dense.columns, split = self.width - self.dense.columns
        cdef Matrix *of_dense = weighted_gram(arena, &self.dense, weights)
        if self.coded is None:
            return of_dense
        cdef Matrix *gram = arena.cleared(self.width, self.width)
        cdef Matrix *sides = arena.cleared(split, columns)
        cdef double *work = arena.numbers(RP_LOCAL_WORK)
        active.local_gram(&self.coded.at, weights, 1, gram.at, self.width, work)
        active.local_cross(&self.coded.at, weights, self.dense.at, columns, columns, sides.at, work)
        for i in range(split):
            for j in range(i + 1):
                row(gram, i)[j] = row(gram, j)[i] = row(gram, i)[j] + row(gram, j)[i]
            for j in range(columns):
                row(gram, i)[split + j] = row(gram, split + j)[i] = row(sides, i)[j]
        for i in range(columns):
            memcpy(row(gram, split + i) + split, row(of_dense, i), columns * sizeof(double))
        return gram

    cdef double *forms(self, Arena arena, const Matrix *matrix) except NULL nogil:
        """xᵀ `matrix` x for each row x = (l, d): lᵀ M₁₁ l + (2 lᵀ M₁₂ + dᵀ M₂₂) d."""
        cdef Py_ssize_t i, j, columns = self.dense.columns, split = self.width - self.dense.columns
        cdef Matrix *sides = arena.empty(self.width, columns)
        for i in range(self.width):
            memcpy(row(sides, i), row(matrix, i) + split, columns * sizeof(double))
            for j in range(columns if i < split else 0):
                row(sides, i)[j] *= 2
        sides = self.times(arena, sides, NULL)
        cdef double *forms = arena.zeros(self.count)
        if self.coded is not None:
            active.local_forms(&self.coded.at, matrix.at, self.width, forms)
        for i in range(self.count):
            forms[i] += dot(row(sides, i), row(&self.dense, i), columns)
        return forms

    def quadratic_forms(self, matrix):
        """Return `forms`."""
        cdef Arena arena = Arena()
        cdef Matrix *own = arena.matrix(matrix, self.width, self.width)
        cdef double *found
        with nogil:
            found = self.forms(arena, own)
        return exported_vector(found, self.count)
