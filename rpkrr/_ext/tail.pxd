cdef struct Saddlepoint:
    double tilt
    double threshold
    double log_tail
    double log_mgf


cdef double checked(double value) except? 1.0 nogil
cdef double form_tail(double t, const double *w, Py_ssize_t n, double dof, bint rough,
                      double *work) noexcept nogil
cdef Py_ssize_t leading_positive(const double *w, Py_ssize_t n) noexcept nogil
cdef Saddlepoint saddlepoint_at(double log_p, const double *w, Py_ssize_t n,
                                double dof) noexcept nogil
cdef double quantile(double log_p, const double *weights, Py_ssize_t n, double dof,
                     double *work) except? -1.0 nogil
