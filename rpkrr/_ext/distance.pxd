from rpkrr._ext.dense cimport Arena, Matrix


cdef Matrix *moments_of(Arena arena, const Matrix *z, const Matrix *covariance,
                        bint graded) except NULL nogil
