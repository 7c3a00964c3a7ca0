from libc.stdint cimport int64_t

from rpkrr._ext.dense cimport Arena, Matrix, Pivoted
from rpkrr._ext.loops cimport rp_range, rp_search


cdef struct Forms:
    # The `support` of each is where its coefficients are not zero.
    rp_search layout
    const Matrix *covariance
    const Matrix *coefficients
    rp_range *support


cdef struct NullDraws:
    # Batches of untilted `scores`, with the sum of the squared normals behind each draw.
    Py_ssize_t batches
    float *scores
    float *totals


cdef struct Tilts:
    # Candidate j has batches[j] of draws, tilted by tilts[j] on widths[j] of its scores. offsets[j]
    # is added to that tilt's log likelihood ratio.
    double *tilts
    double *offsets
    int64_t *widths
    int64_t *batches


cdef Forms *forms_of(Arena arena, const Matrix *covariance, const Matrix *coefficients, double dof,
                     const Matrix *criteria, const Matrix *affine) except NULL nogil
cdef Py_ssize_t width_of(const Forms *forms, Py_ssize_t j, double tilt,
                         double tolerance) noexcept nogil
cdef NullDraws *null_draws(Arena arena, const Pivoted *factor, Py_ssize_t rank, Py_ssize_t batches,
                           const float *normals) except NULL nogil
cdef Matrix *simulate(Arena arena, const Forms *forms, const Tilts *plan, const Matrix *ramps,
                      const NullDraws *null, const float *normals) except NULL nogil
