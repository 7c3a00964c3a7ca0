from rpkrr._ext.dense cimport Arena, Matrix
from rpkrr._ext.paths cimport Rule


cdef struct Null:
    # As `Beside` of rpkrr/_fit/spectrum.py. `between` may be NULL.
    const Matrix *gram
    const Matrix *between
    const Matrix *in_null
    const Matrix *rough
    const Matrix *explained
    const Matrix *cross
    const double *probe
    const double *rss
    Py_ssize_t n
    Py_ssize_t dof


cdef struct Kernel:
    # As `Kernel` there.
    const Matrix *features
    Py_ssize_t start
    Py_ssize_t stop
    Py_ssize_t place
    bint is_local
    bint is_curve
    bint projected


cdef struct Spectrum:
    # As `Spectrum` there, but the `axes` are rows. `least_norm` is NULL for a projected kernel.
    Py_ssize_t size
    Py_ssize_t rank
    double *mu
    Matrix *z
    Matrix *axes
    double *unexplained
    Matrix *functions
    Matrix *least_norm


cdef struct Ridge:
    # As `Ridge` of rpkrr/_fit/ridge.py. The `deviance` is each response's restricted one.
    Matrix *rotation
    double *nu
    double *live
    Matrix *coordinates
    Matrix *coef
    double *lam
    double *rss
    double *dof
    double *deviance


cdef Null *null_of(Arena arena, beside) except NULL
cdef Kernel kernel_of(Arena arena, const Null *null, kernel) except *
cdef object exported_spectrum(const Spectrum *spectrum)
cdef object exported_ridge(const Ridge *ridge)
cdef Spectrum *spectrum_of(Arena arena, const Null *null, const Kernel *kernel) except NULL nogil
cdef Matrix *powered(Arena arena, const Spectrum *spectrum, double exponent,
                     const Matrix *matrix) except NULL nogil
cdef Ridge *ridge_of(Arena arena, const Spectrum *spectrum, const double *rss, double dof,
                     Rule rule, const double *lams, double variance,
                     double copies) except NULL nogil
