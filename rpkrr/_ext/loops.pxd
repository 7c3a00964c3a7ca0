# The C core's declarations, and the choice of instruction set that the extension modules share.

from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t, int64_t, uint64_t


cdef extern from "rpkrr.h" nogil:
    enum:
        RP_PAD
        TILE "RP_TILE"
        RP_MAX_DEGREE
        RP_LOCAL_WORK
        RP_BATCH
        RP_GROUP
        RP_GAUSSIAN
        RP_MATERN12
        RP_MATERN32
        RP_MATERN52
        RP_BERNOULLI
        RP_BINOMIAL
        RP_POISSON
        RP_NEGATIVE_BINOMIAL
        RP_GAMMA

    ctypedef struct rp_kernel:
        int kind
        ptrdiff_t dim
        const double *poly
        ptrdiff_t terms

    ctypedef struct rp_cells:
        double shift
        double scale
        int periodic
        const double *edges
        const double *frames
        const int32_t *lookup
        ptrdiff_t buckets
        ptrdiff_t count
        int crowded

    ctypedef struct rp_piece:
        pass

    ctypedef struct rp_range:
        int32_t low
        int32_t high

    ctypedef struct rp_local:
        ptrdiff_t levels
        ptrdiff_t numbers
        ptrdiff_t splines
        ptrdiff_t rows
        const int32_t *first
        const double *scalars
        const double *quads
        const rp_range *ranges

    ctypedef struct rp_working:
        ptrdiff_t n
        ptrdiff_t lanes
        ptrdiff_t y_lanes
        const double *fitted
        const double *offset
        const double *y
        const double *prior
        const double *less
        const double *theta
        const double *least
        double *weight
        double *residual

    ctypedef struct rp_search:
        ptrdiff_t scores
        ptrdiff_t forms
        ptrdiff_t candidates
        ptrdiff_t windows
        float dof
        int needs_total
        const float *coefficients
        const rp_range *used
        const float *criteria
        const float *tilts
        const float *offsets
        const float *ramps

    ctypedef struct rp_tilt:
        ptrdiff_t width
        const float *shift
        const float *root
        const rp_range *shift_used
        const rp_range *root_used

    ctypedef struct rp_loops:
        const char *name
        ptrdiff_t lanes
        void (*tile)(const rp_kernel *, const double *, ptrdiff_t, const double *,
                     ptrdiff_t, ptrdiff_t, double *, ptrdiff_t) noexcept nogil
        void (*multiply)(ptrdiff_t, ptrdiff_t, ptrdiff_t, const double *, ptrdiff_t, ptrdiff_t,
                         const double *, ptrdiff_t, double *, ptrdiff_t) noexcept nogil
        void (*fold)(const double *, ptrdiff_t, ptrdiff_t, ptrdiff_t, const double *,
                     double *) noexcept nogil
        void (*locate)(const rp_cells *, const double *, ptrdiff_t, int32_t *,
                       double *) noexcept nogil
        void (*moments)(const int32_t *, const double *, ptrdiff_t, const double *,
                        const double *, ptrdiff_t, ptrdiff_t, double *) noexcept nogil
        void (*cubic_moments)(const int32_t *, const double *, ptrdiff_t, const double *,
                              const double *, const double *, double *) noexcept nogil
        double (*dot)(const double *, const double *, const double *, ptrdiff_t) noexcept nogil
        void (*evaluate)(const int32_t *, const double *, ptrdiff_t, const double *,
                         ptrdiff_t, ptrdiff_t, double *) noexcept nogil
        ptrdiff_t (*sweep)(const double *, const double *, ptrdiff_t, const double *, ptrdiff_t,
                           ptrdiff_t, double, ptrdiff_t, double *, double *) noexcept nogil
        void (*draw)(const uint64_t *, const int64_t *, ptrdiff_t, ptrdiff_t, int, double,
                     double *, ptrdiff_t) noexcept nogil
        int (*extremes)(const double *, ptrdiff_t, ptrdiff_t, double *, double *) noexcept nogil
        void (*standardise)(const double *, ptrdiff_t, ptrdiff_t, ptrdiff_t, const double *,
                            const double *, const double *, double *, ptrdiff_t) noexcept nogil
        void (*scale_rows)(const double *, ptrdiff_t, ptrdiff_t, ptrdiff_t, const double *,
                           double *, ptrdiff_t) noexcept nogil
        void (*scatter)(const int64_t *, ptrdiff_t, const double *, ptrdiff_t, const double *,
                        ptrdiff_t, double *) noexcept nogil
        void (*warp)(const double *, ptrdiff_t, ptrdiff_t, double, double, double *) noexcept nogil
        void (*bsplines)(const double *, ptrdiff_t, ptrdiff_t, const double *, ptrdiff_t,
                         const rp_piece *, int32_t, int32_t *, double *) noexcept nogil
        rp_range (*index_range)(const int32_t *, ptrdiff_t) noexcept nogil
        void (*local_gram)(const rp_local *, const double *, ptrdiff_t, double *, ptrdiff_t,
                           double *) noexcept nogil
        void (*congruent)(const double *, ptrdiff_t, ptrdiff_t, ptrdiff_t, const int64_t *,
                          const int64_t *, const double *, ptrdiff_t, double *,
                          double *) noexcept nogil
        void (*local_cross)(const rp_local *, const double *, const double *, ptrdiff_t,
                            ptrdiff_t, double *, double *) noexcept nogil
        void (*local_times)(const rp_local *, const double *, ptrdiff_t, const double *,
                            const double *, ptrdiff_t, double *) noexcept nogil
        void (*local_norms)(const rp_local *, const double *, const double *, ptrdiff_t,
                            double *) noexcept nogil
        void (*local_forms)(const rp_local *, const double *, ptrdiff_t, double *) noexcept nogil
        void (*local_scatter)(const rp_local *, const int64_t *, const double *, ptrdiff_t,
                              ptrdiff_t, ptrdiff_t, double *, double *) noexcept nogil
        void (*working)(int, const rp_working *, double *, double *) noexcept nogil
        void (*scores)(const double *, ptrdiff_t, const double *, ptrdiff_t, ptrdiff_t, int,
                       double *, double *) noexcept nogil
        void (*null_batch)(const float *, const rp_range *, const int64_t *, ptrdiff_t, ptrdiff_t,
                           const float *, float *, float *) noexcept nogil
        void (*search_batch)(const rp_search *, const rp_tilt *, const float *, const float *,
                             const float *, float *, double *) noexcept nogil

    const rp_loops *rp_loops_for(int rank)
    void __builtin_prefetch(const void *)


cdef const rp_loops *active
cdef int require(bint condition) except -1
cdef int require_inside(bint condition) except -1
cdef const double *column_or_null(const double[::1] column, Py_ssize_t n) except? NULL
cdef const double[:, :] by_rows(const double[:, :] matrix)


cdef class Cells:
    cdef rp_cells at
    # Views that keep the arrays behind `at` alive.
    cdef const double[::1] edges
    cdef const double[:, ::1] frames
    cdef const int32_t[::1] lookup
