from rpkrr._ext.alternative cimport Tested
from rpkrr._ext.dense cimport Arena, Matrix
from rpkrr._ext.guard cimport Guard, Judged, ResidualRows
from rpkrr._ext.search cimport Search


cdef class PlainTest:
    cdef Arena arena
    cdef Tested tested
    cdef Search search
    cdef readonly Guard guard
    cdef Py_ssize_t count
    # As `Dispersion` of rpkrr/_fit/dispersion.py; and the responses' factors on their weights, or
    # NULL if the family is linear.
    cdef const double *of_null
    cdef const double *of_noise
    cdef const double *factors
    cdef double stated_dof
    # What is found. The `noise` has rows for the test's variance and the distance's, with its dof.
    cdef Judged test
    cdef Matrix *noise
    cdef Matrix *zscores
    cdef Matrix *verdict
    cdef Matrix *orthonormal
    cdef Matrix *moments

    cdef bint complete(self, ResidualRows rows) except -1 nogil
    cdef int standardise(self) except -1 nogil
    cdef int judge(self) except -1 nogil
    cdef int measure(self) except -1 nogil
    cdef int measure_along(self, ResidualRows rows) except -1 nogil
    cdef int raise_logs(self, const Matrix *logs, const Matrix *where) except -1 nogil
    cdef int conclude(self) except -1 nogil
