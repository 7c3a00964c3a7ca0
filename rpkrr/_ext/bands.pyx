"""A curve of many knots, at a cost that is linear in their number.

Its penalised functions are those of `spacing.sobolev_features`: the line u − ½, and for each inner
place t the hinge r (u − t)₊ less a line, where r is the root of the stretch about t. A hinge has
the same value at both ends. Less that, it is a combination c of the inner B-splines, and the
hinges' coefficients are b = Dc for the tridiagonal matrix D of changes of slope. So in c the
penalty ‖b‖² is banded, as the B-splines' Gram matrix G is (Eilers and Marx, 1996).
"""

import numpy as np

from libc.math cimport INFINITY, log, sqrt

from rpkrr._ext.dense cimport Arena, Matrix, exported, require, row

cdef enum:
    # A cubic B-spline meets itself and three earlier ones.
    BANDS = 4


cdef inline double root_of_stretch(const double[::1] places, Py_ssize_t j) noexcept nogil:
    return sqrt((places[j + 1] - places[j - 1]) / 2)


cdef inline void add_row(double *target, double factor, const double *source,
                         Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(count):
        target[k] += factor * source[k]


cdef inline void divide_row(double *target, double divisor, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t k
    cdef double factor = 1 / divisor
    for k in range(count):
        target[k] *= factor


def hinges_times(const double[::1] places not None, const double[:, ::1] coef not None,
                 Py_ssize_t rows):
    """Return the functions times `coef`, by summing slopes from the left. Further `rows` are 0."""
    cdef Py_ssize_t j, n = places.shape[0], count = coef.shape[1]
    require(coef.shape[0] == n - 1 and rows >= n > 1)
    result = np.zeros((rows, count))
    cdef double[:, ::1] out = result
    cdef double[::1] slope = np.array(coef[0])
    cdef double root, after
    with nogil:
        add_row(&out[0, 0], places[0] - 0.5, &coef[0, 0], count)
        for j in range(1, n - 1):
            root, after = root_of_stretch(places, j), 1 - places[j]
            add_row(&out[0, 0], -root * after * (after / 2 + places[0] - 0.5), &coef[j, 0], count)
            add_row(&slope[0], -root * after, &coef[j, 0], count)
        for j in range(1, n):
            add_row(&out[j, 0], 1.0, &out[j - 1, 0], count)
            add_row(&out[j, 0], places[j] - places[j - 1], &slope[0], count)
            if j < n - 1:
                add_row(&slope[0], root_of_stretch(places, j), &coef[j, 0], count)
    return result


def hinges_transposed_times(const double[::1] places not None,
                            const double[:, ::1] products not None):
    """Return the functions' transpose times `products`, by summing twice from the right."""
    cdef Py_ssize_t j, n = places.shape[0], count = products.shape[1]
    require(products.shape[0] >= n > 1)
    result = np.zeros((n - 1, count))
    cdef double[:, ::1] out = result, sums = np.zeros((3, count))
    cdef double *total = &sums[0, 0]
    cdef double *beyond = &sums[1, 0]
    cdef double *moment = &sums[2, 0]
    cdef double root, after
    with nogil:
        for j in range(n):
            add_row(total, 1.0, &products[j, 0], count)
            add_row(&out[0, 0], places[j] - 0.5, &products[j, 0], count)
        for j in range(n - 2, 0, -1):
            root, after = root_of_stretch(places, j), 1 - places[j]
            add_row(beyond, 1.0, &products[j + 1, 0], count)
            add_row(moment, places[j + 1] - places[j], beyond, count)
            add_row(&out[j, 0], root, moment, count)
            add_row(&out[j, 0], -root * after * after / 2, total, count)
            add_row(&out[j, 0], -root * after, &out[0, 0], count)
    return result


cdef Matrix *differences_of(Arena arena, const double[::1] places) except NULL:
    """D. Its row i has the entries of the B-splines i − 1, i and i + 1, or 0 beyond the ends."""
    cdef Py_ssize_t i, size = places.shape[0] - 2
    cdef Matrix *differences = arena.empty(size, 3)
    cdef double before, after, root
    for i in range(size):
        root = root_of_stretch(places, i + 1)
        before = 1 / (places[i + 1] - places[i]) / root
        after = 1 / (places[i + 2] - places[i + 1]) / root
        row(differences, i)[0] = before if i else 0.0
        row(differences, i)[1] = -before - after
        row(differences, i)[2] = after if i < size - 1 else 0.0
    return differences


cdef Matrix *roughness_of(Arena arena, const Matrix *differences) except NULL:
    """DᵀD, by its bands."""
    cdef Py_ssize_t i, a, b
    cdef Matrix *roughness = arena.cleared(differences.rows, BANDS)
    for i in range(differences.rows):
        for a in range(max(1 - i, 0), min(differences.rows + 1 - i, 3)):
            for b in range(a + 1):
                row(roughness, i + a - 1)[a - b] += row(differences, i)[a] * row(differences, i)[b]
    return roughness


cdef class Bands:
    """The inner B-splines, with their `gram` matrix and their `products` C with other functions.

    At the penalty κ, G + κDᵀD = LLᵀ and H = L⁻¹C. The other functions then lose HᵀH. A matrix that
    is held by its bands has the entry (i, i − k) at (i, k).
    """

    def __init__(self, const double[::1] places not None, const double[:, :] gram not None,
                 products):
        cdef Py_ssize_t i, k, size = places.shape[0] - 2
        require(size > 0 and gram.shape[0] == gram.shape[1] == size)
        self.arena, self.size = Arena(), size
        self.differences = differences_of(self.arena, places)
        self.roughness = roughness_of(self.arena, self.differences)
        self.gram, self.lower = self.arena.cleared(size, BANDS), self.arena.cleared(size, BANDS)
        for i in range(size):
            for k in range(min(i + 1, BANDS)):
                row(self.gram, i)[k] = gram[i, i - k]
        self.products = self.arena.matrix(products, size, -1)
        self.half = self.arena.empty(size, self.products.columns)

    cdef double factorise(self, double penalty) noexcept nogil:
        """Find L, and return log |LLᵀ|; or ∞, if rounding leaves a pivot that is not positive."""
        cdef Py_ssize_t i, k, m, reach
        cdef double entry, log_determinant = 0.0
        cdef double *own
        for i in range(self.size):
            own, reach = row(self.lower, i), min(i + 1, BANDS)
            for k in range(reach - 1, -1, -1):
                entry = row(self.gram, i)[k] + penalty * row(self.roughness, i)[k]
                for m in range(k + 1, reach):
                    entry -= own[m] * row(self.lower, i - k)[m - k]
                own[k] = entry / row(self.lower, i - k)[0] if k else entry
            if not own[0] > 0:
                return INFINITY
            log_determinant += log(own[0])
            own[0] = sqrt(own[0])
        return log_determinant

    cdef void solve(self) noexcept nogil:
        """Find H."""
        cdef Py_ssize_t i, j, k, count = self.half.columns
        cdef double *target
        for i in range(self.size):
            target = row(self.half, i)
            for j in range(count):
                target[j] = row(self.products, i)[j]
            for k in range(1, min(i + 1, BANDS)):
                add_row(target, -row(self.lower, i)[k], row(self.half, i - k), count)
            divide_row(target, row(self.lower, i)[0], count)

    cdef void solve_transposed(self, Matrix *sides) noexcept nogil:
        """Replace them by L⁻ᵀ times them."""
        cdef Py_ssize_t i, k
        for i in range(self.size - 1, -1, -1):
            for k in range(1, min(self.size - i, BANDS)):
                add_row(row(sides, i), -row(self.lower, i + k)[k], row(sides, i + k), sides.columns)
            divide_row(row(sides, i), row(self.lower, i)[0], sides.columns)

    def eliminated(self, double penalty):
        """Return H at a penalty; or None, if rounding leaves no L."""
        if self.factorise(penalty) == INFINITY:
            return None
        with nogil:
            self.solve()
        return exported(self.half)

    def hinges_of(self, sides):
        """Return DL⁻ᵀ `sides`, at the last penalty."""
        cdef Py_ssize_t i, a
        cdef Matrix *splines = self.arena.matrix(np.array(sides, float), self.size, -1)
        result = np.zeros((self.size, splines.columns))
        cdef double[:, ::1] out = result
        with nogil:
            self.solve_transposed(splines)
            for i in range(self.size):
                for a in range(max(1 - i, 0), min(self.size + 1 - i, 3)):
                    add_row(&out[i, 0], row(self.differences, i)[a], row(splines, i + a - 1),
                            splines.columns)
        return result
