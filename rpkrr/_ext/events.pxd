from rpkrr._ext.dense cimport Arena, Matrix


cdef struct Noise:
    # At so many sampled `rows`: what each `counts` for, and the size of its events, or NULL.
    Py_ssize_t rows
    const double *counts
    const double *sizes


cdef double asymmetry(const double *residuals, const double *counts, Py_ssize_t rows) noexcept nogil
cdef int find_sizes(Arena arena, Noise *noise, const double *left, const double *root,
                    const double *family_sizes, bint are_whole) except -1 nogil
cdef double *lacking(Arena arena, const Noise *noise, const Matrix *parts, bint squared,
                     const Matrix *fitted) except NULL nogil
cdef bint are_skewed(const Noise *noise, const Matrix *leverages) noexcept nogil
cdef double *bulk_of(Arena arena, const double *squares, Py_ssize_t rows) except NULL nogil
cdef int vary(Arena arena, const double *counts, const Matrix *leverages, const Matrix *functions,
              const double *squares, const double *bulk) except -1 nogil
