from rpkrr._ext.dense cimport Arena, Matrix
from rpkrr._ext.local cimport Rows


cdef class HeldRows:
    cdef Rows coded
    cdef const double[:, ::1] entries
    cdef Matrix dense
    cdef Py_ssize_t count, width
    cdef bint has_only_ones

    cdef Matrix *times(self, Arena arena, const Matrix *coef, const double *scale) except NULL nogil
    cdef int write_times(self, Arena arena, const Matrix *coef, const double *scale,
                         Matrix *out) except -1 nogil
    cdef Matrix *totals(self, Arena arena, const Matrix *factors) except NULL nogil
    cdef double products_of_a_row(self) noexcept nogil
    cdef Matrix *gram(self, Arena arena, const double *weights) except NULL nogil
    cdef double *forms(self, Arena arena, const Matrix *matrix) except NULL nogil
