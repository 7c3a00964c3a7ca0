from libc.stdint cimport int64_t

from rpkrr._ext.dense cimport Arena, Matrix
from rpkrr._ext.search cimport Tried
from rpkrr._ext.spectra cimport Kernel, Null, Ridge, Spectrum

cdef enum:
    # The rows of the smooths' figures, as `Smooth` has them; and the share of the null's variance
    # that each removes.
    RSS = 0
    DOF = 1
    SATURATION = 2
    EXPLAINED = 3


cdef struct Component:
    Kernel kernel
    double prior
    bint classical
    Spectrum *spectrum
    # It is NULL if the null leaves the kernel nothing.
    Ridge *ridge
    # Its place in z; its functions there, as coefficients of its basis; and z's own covariance.
    Py_ssize_t start
    Py_ssize_t stop
    Matrix *functions
    Matrix *covariance
    # From those to the ridge's functions of unit length. It is NULL where they are the same.
    Matrix *to_unit
    # The degrees of freedom of its roughest statistic, if it is scanned.
    double reach


cdef struct Combination:
    # `size` functions: those of the scores from `start` to `stop`, times any `matrix`.
    Py_ssize_t start
    Py_ssize_t stop
    Py_ssize_t size
    const Matrix *matrix


cdef struct Smoothed:
    # One response's likeliest ridge, in some unit: its `functions` of unit length, the residuals'
    # `coordinates` along those, their `shrinkage`, and the null's squared `bias` along each.
    Combination functions
    double *coordinates
    double *shrinkage
    double *bias
    # The component that the best candidate is to be of, or −1.
    int64_t favoured


cdef int require_tried(Tested tested, const Tried *tried) except -1 nogil
cdef Matrix *combined(Arena arena, const Matrix *matrix, const Combination *own) except NULL nogil


cdef class Tested:
    cdef Arena arena
    cdef Null *null
    cdef Component *components
    cdef Py_ssize_t count, size, ridges
    cdef double variance, copies, seen
    cdef bint measured, graded
    cdef object refusal
    # z; the rows of (I − H)U as coefficients of X; and the root of their squared bias.
    cdef Matrix *z
    cdef Matrix *functions
    cdef Matrix *to_z
    cdef Matrix *rough
    # Uᵀ(I − H)U, which is z's covariance under the null's prior; and that under `BIAS`.
    cdef Matrix *overlaps
    cdef Matrix *covariance
    # The candidates, with a row of `shrinkages` each.
    cdef double *lams
    cdef double *priors
    cdef int64_t *owners
    cdef Matrix *shrinkages
    cdef Tried scan
    # Each response's likeliest component, and its fit: X @ `coef`, and its `figures`.
    cdef int64_t *likeliest
    cdef Matrix *coef
    cdef Matrix *figures
    # The functions whose scores give the distance; and those scores' covariance under unit noise,
    # or NULL for the identity.
    cdef Combination orthonormal
    cdef Matrix *metric

    cdef int find(self) except -1 nogil
    cdef Smoothed *smoothed(self, Arena arena, Py_ssize_t response, double unit) except NULL nogil
    cdef int decompose(self, Component *one) except -1 nogil
    cdef Matrix *with_functions(self, const Matrix *of_basis) except NULL nogil
    cdef int join(self) except -1 nogil
    cdef int find_covariance(self) except -1 nogil
    cdef int list_candidates(self) except -1 nogil
    cdef int smooth(self) except -1 nogil
    cdef Matrix *to_units(self) except NULL nogil
    cdef int find_orthonormal(self) except -1 nogil
