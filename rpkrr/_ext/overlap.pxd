from rpkrr._ext.dense cimport Arena, Matrix, Pivoted
from rpkrr._ext.sampler cimport Forms

cdef enum:
    # Six Gauss-Legendre nodes integrate e^−ℓ over a window to seven digits.
    NODES = 6


cdef struct Window:
    # A range of levels, over which a ramp rises from 0 to 1 (equation 2). It stands for the level
    # whose log is `log_level`. A ramp that is linear in the statistic is exact near its `anchors`.
    double start
    double width
    double log_level
    double anchors[2]
    # A quadrature against the squared ramp's slope, and there the log chance that one try misses.
    double weights[NODES]
    double log_misses[NODES]


cdef struct Selection:
    # As `Selection` of rpkrr/_laws/search.py, but its `rest` is NaN for None.
    const Matrix *gains
    const double *denominators
    Py_ssize_t dof
    double rest


cdef struct Sampler:
    # Of the candidates that have any variance. Each form has 1 as its largest weight.
    Matrix *weights
    Py_ssize_t *lengths
    double *priors
    double total_prior
    Forms *forms
    # The scores' covariance has this `factor`, of which `rank` columns are drawn.
    Pivoted *factor
    Py_ssize_t rank
    Py_ssize_t dof
    Py_ssize_t total_dof


cdef int keep_normals() except -1
cdef Sampler *sampler_of(Arena arena, const Matrix *coefficients, const double *priors,
                         const Matrix *covariance, const Matrix *weights, Py_ssize_t dof,
                         const Selection *selection) except NULL nogil
cdef double *overlaps(Arena arena, const Sampler *sampler, double tilt_level,
                      const Window **windows, Py_ssize_t count, double draws) except NULL nogil
