from rpkrr._ext.dense cimport Arena, Matrix


cdef class Bands:
    cdef Arena arena
    cdef Py_ssize_t size
    cdef Matrix *differences
    cdef Matrix *gram
    cdef Matrix *roughness
    cdef Matrix *products
    # L and H, at the last penalty.
    cdef Matrix *lower
    cdef Matrix *half

    cdef double factorise(self, double penalty) noexcept nogil
    cdef void solve(self) noexcept nogil
    cdef void solve_transposed(self, Matrix *sides) noexcept nogil
