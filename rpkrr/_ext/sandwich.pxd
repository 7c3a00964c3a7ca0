from libc.stdint cimport int64_t

from rpkrr._ext.dense cimport Arena, Matrix
from rpkrr._ext.events cimport Noise
from rpkrr._ext.laws cimport Law


cdef struct Terms:
    # Group g adds its row of the `matrix`, times its entry of `factors`, to some scores. It stands
    # for its entry of `counts`, and so many groups `overlap` in one independent term.
    Matrix *matrix
    const double *factors
    const double *counts
    double overlap


cdef struct Scores:
    # The scores z of some `kernels`, of which kernel j has those from ends[j] to ends[j + 1].
    double *z
    Matrix *covariance
    Py_ssize_t kernels
    const int64_t *ends


cdef struct Steadier:
    # The matrix I − Σ cut × axis axisᵀ, for the rows of `axes` and those rows times their cuts.
    Matrix *axes
    Matrix *cut_axes


cdef Steadier *steadied(Arena arena, Scores *scores, Terms *terms,
                        bint has_plain_events) except NULL nogil
cdef int steady(Arena arena, const Steadier *steadier, Matrix *matrix) except -1 nogil
cdef Law *law_of(Arena arena, const Scores *scores, const Terms *terms, const Matrix *leverages,
                 const Matrix *coefficients, double skew, bint may_pair) except NULL nogil
cdef Matrix *directions_of(Arena arena, const Matrix *coefficients,
                           const double *z) except NULL nogil
cdef int restore_events(Arena arena, double *values, const Law *law, const Scores *scores,
                        const Noise *noise, const Matrix *leverages, const Matrix *shapes,
                        const Matrix *unshrunk) except -1 nogil
cdef double wald_log_pvalue(Arena arena, const double *t_squares, const Terms *terms,
                            double skew) except? 1e300 nogil
