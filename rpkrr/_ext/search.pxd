from libc.stdint cimport int64_t

from rpkrr._ext.dense cimport Arena, Matrix
from rpkrr._ext.overlap cimport Sampler, Selection

cdef enum:
    WINDOWS = 14


cdef struct Tried:
    # The candidates whose p-values count, as `Candidates` has them.
    const Matrix *coefficients
    const double *priors
    const int64_t *components


cdef class Search:
    cdef Arena arena
    cdef const Matrix *coefficients
    cdef double *priors
    cdef double log_largest_prior, bonferroni
    cdef Py_ssize_t dof
    cdef bint is_bounded
    cdef Selection *selection
    cdef const Matrix *covariance
    cdef const Matrix *weights
    cdef Sampler *sampler
    # log τ in each window, or NaN until it is needed.
    cdef double log_tries[WINDOWS]

    cdef int take(self, const Tried *searched) except -1 nogil
    cdef double unadjusted(self, double log_p) except? 1e300 nogil
    cdef int start(self, const Matrix *covariance, const Matrix *weights) except -1 nogil
    cdef bint costs(self) noexcept nogil
    cdef int simulate(self, const bint *wanted, double low, double high, double tilt_level,
                      double draws) except -1 nogil
    cdef int estimate(self, const double *log_p, Py_ssize_t count) except -1 nogil
    cdef double log_tries_at(self, double log_p) noexcept nogil
    cdef int adjust(self, double *log_p, Py_ssize_t count) except -1 nogil


cdef Tried tried_of(Arena arena, candidates) except *
cdef Matrix *verdict(Arena arena, Search search, const Tried *tried, const Matrix *log_pvalues,
                     const Matrix *zscores, const Matrix *values, const double *means,
                     int64_t favoured) except NULL nogil
