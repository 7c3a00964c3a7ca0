from libc.stdint cimport int64_t

from rpkrr._ext.alternative cimport Tested
from rpkrr._ext.dense cimport Arena, Matrix
from rpkrr._ext.held_rows cimport HeldRows
from rpkrr._ext.search cimport Search, Tried


cdef struct Judged:
    # A plain test of the null's responses at some `places`. Each has a column of standardised
    # scores z, and an entry of `deviations` and of `count_sizes` as in `NoiseScales`.
    const int64_t *places
    Matrix *z
    double *deviations
    double *count_sizes
    # Each candidate has a row of its law's `weights`, which sum to its entry of `means`, on `dof`
    # degrees of freedom; and a row of the responses' `values`, and of their `logs` of p-values.
    Tried tried
    Matrix *weights
    double *means
    Py_ssize_t dof
    Matrix *values
    Matrix *logs


cdef struct Finds:
    # Where one candidate found its signal, for `count` of some rows' responses. Each has its
    # `place` among them, its observed `level`, and a row of the coefficients c of its sum.
    Py_ssize_t count
    Py_ssize_t *places
    double *levels
    Matrix *sums


cdef class ResidualRows:
    cdef Arena arena
    cdef HeldRows design
    cdef Py_ssize_t count
    cdef const int64_t *responses
    cdef const double *root
    cdef const double *multiplicity
    cdef const Matrix *residuals
    cdef const Matrix *slopes
    cdef bint are_all

    cdef int require_of(self, Tested tested, const Judged *test) except -1 nogil
    cdef Matrix *at_rows(self, const Matrix *coef) except NULL nogil
    cdef Matrix *smoothed(self, Tested tested, const Judged *test) except NULL nogil


cdef class Guard:
    cdef Arena arena
    cdef Tested tested
    cdef Search search
    cdef Judged test
    cdef double level
    # For each response: the `Stage` that it has reached, whether its y is 0/1, and its noise's
    # absolute skewness and excess kurtosis.
    cdef int64_t *stages
    cdef const int64_t *are_binary
    cdef double *skews
    cdef double *kurtoses
    # For each candidate: the log p-value at which the tails cross, and a row of ρ.
    cdef double *crossings
    cdef Matrix *ratios

    cdef int start(self, const Judged *test) except -1 nogil
    cdef bint run(self, ResidualRows rows) except -1 nogil
    cdef Matrix *shrunk(self) except NULL nogil
    cdef bint any_at(self, int64_t stage) noexcept nogil
    cdef int describe(self, ResidualRows rows) except -1 nogil
    cdef int cross(self) except -1 nogil
    cdef int find(self, ResidualRows rows, Finds *finds, Py_ssize_t candidate,
                  int64_t stage) except -1 nogil
    cdef int sift(self, ResidualRows rows) except -1 nogil
    cdef Matrix *tallies(self, ResidualRows rows) except NULL nogil
    cdef int weigh(self, ResidualRows rows, const Matrix *tallies) except -1 nogil
