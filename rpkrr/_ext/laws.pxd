from rpkrr._ext.dense cimport Arena, Matrix


cdef struct Law:
    # Candidate j's value is Σ coefficients[j] z², whose law is that of Σ weights[j] χ²₁.
    const Matrix *coefficients
    Matrix *weights
    double *means
    # As in `SandwichLaw`. The `terms` are NULL unless they are few.
    const double *self_terms
    const double *inverse_dofs
    const Matrix *terms


cdef Matrix *weights_of(Arena arena, const Matrix *coefficients,
                        const Matrix *covariance) except NULL nogil
cdef double *means_of(Arena arena, const Matrix *coefficients,
                      const Matrix *covariance) except NULL nogil
cdef double zscore(const Law *law, Py_ssize_t j, double value) noexcept nogil
cdef double log_tail(Arena arena, double q, const double *weights, const double *dfs,
                     Py_ssize_t count) except? 1.0 nogil
cdef double sandwich_log_tail(Arena arena, const Law *law, Py_ssize_t j,
                              double value) except? 1.0 nogil
