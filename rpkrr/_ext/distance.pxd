from rpkrr._ext.dense cimport Arena, Matrix

cdef enum:
    # The rows of the moments.
    SQUARES = 0
    TRACE = 1
    SPREAD = 2
    ALONG = 3


cdef Matrix *moments_of(Arena arena, const Matrix *z, const Matrix *covariance,
                        bint graded) except NULL nogil
