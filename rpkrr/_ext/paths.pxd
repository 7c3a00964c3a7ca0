cdef enum Rule:
    HELD = 0
    REML = 1
    GCV = 2


cdef struct Path:
    # One response's ridge fits at every λ: see `RidgePath`. `outside` is the sum of squares that no
    # direction holds. The noise has the `variance`, unless that is 0.
    Py_ssize_t size
    const double *mu
    const double *variances
    const double *squares
    double outside
    double dof
    double variance


cdef struct Ends:
    double smoothest
    double roughest


cdef Ends ends(const Path *path) noexcept nogil
cdef double smoother_trace(const Path *path, double lam) noexcept nogil
cdef double criterion(const Path *path, Rule rule, double lam) noexcept nogil
cdef double best_lam(const Path *path, Rule rule) noexcept nogil
