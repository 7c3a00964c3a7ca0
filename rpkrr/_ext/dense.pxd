from libc.stdint cimport int64_t


cdef struct Matrix:
    # Its rows follow one another from `at` on.
    double *at
    Py_ssize_t rows
    Py_ssize_t columns


cdef inline double *row(const Matrix *matrix, Py_ssize_t i) noexcept nogil:
    return matrix.at + i * matrix.columns


cdef inline double dot(const double *a, const double *b, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    cdef double total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


cdef struct Singular:
    # The matrix is `left` diag(`values`) `right`, and the values descend.
    Matrix *left
    double *values
    Matrix *right


cdef struct Pivoted:
    # The matrix's rows and columns in this `order` are `lower` lowerᵀ, which has its rank.
    Matrix *lower
    int64_t *order


cdef class Arena:
    cdef void *last
    cdef list arrays

    cdef void *take(self, Py_ssize_t size) except NULL nogil
    cdef void release(self, void *taken) noexcept nogil
    cdef double *numbers(self, Py_ssize_t count) except NULL nogil
    cdef double *zeros(self, Py_ssize_t count) except NULL nogil
    cdef Matrix *empty(self, Py_ssize_t rows, Py_ssize_t columns) except NULL nogil
    cdef Matrix *cleared(self, Py_ssize_t rows, Py_ssize_t columns) except NULL nogil
    cdef Matrix *identity(self, Py_ssize_t size) except NULL nogil
    cdef Matrix *rows(self, const Matrix *matrix, Py_ssize_t start,
                      Py_ssize_t stop) except NULL nogil
    cdef Matrix *columns(self, const Matrix *matrix, Py_ssize_t start,
                         Py_ssize_t stop) except NULL nogil
    cdef Matrix *corner(self, const Matrix *matrix, Py_ssize_t start,
                        Py_ssize_t stop) except NULL nogil
    cdef Matrix *transposed(self, const Matrix *matrix) except NULL nogil
    cdef Matrix *over(self, double *at, Py_ssize_t rows, Py_ssize_t columns) except NULL nogil
    cdef Matrix *copy(self, const Matrix *matrix) except NULL nogil
    cdef Matrix *matrix(self, array, Py_ssize_t rows, Py_ssize_t columns) except NULL
    cdef double *vector(self, array, Py_ssize_t count) except NULL
    cdef int64_t *integers(self, array, Py_ssize_t count) except NULL


cdef enum Turned:
    # Which factors of a product are transposed.
    NEITHER = 0
    FIRST = 1
    SECOND = 2


cdef object exported(const Matrix *matrix)
cdef object exported_vector(const double *at, Py_ssize_t count)
cdef int multiply(Matrix *out, double kept, double factor, const Matrix *a, const Matrix *b,
                  Turned turned) except -1 nogil
cdef int add_product(Matrix *out, double factor, const Matrix *a, const Matrix *b,
                     Turned turned) except -1 nogil
cdef Matrix *product(Arena arena, const Matrix *a, const Matrix *b, Turned turned) except NULL nogil
cdef Matrix *weighted_gram(Arena arena, const Matrix *a, const double *weights) except NULL nogil
cdef Matrix *gram_of_columns(Arena arena, const Matrix *a, Py_ssize_t start, Py_ssize_t stop,
                             const double *weights) except NULL nogil
cdef Matrix *squares_times(Arena arena, const Matrix *a, const Matrix *b) except NULL nogil
cdef double *eigenvalues(Arena arena, Matrix *a, bint with_vectors) except NULL nogil
cdef Matrix *congruent(Arena arena, const Matrix *a, const Matrix *by) except NULL nogil
cdef Singular *singular(Arena arena, const Matrix *a) except NULL nogil
cdef Pivoted *pivoted(Arena arena, const Matrix *a, double tolerance) except NULL nogil
cdef int divide_by_root(const Pivoted *factor, Py_ssize_t rank, Matrix *matrix) except -1 nogil
cdef int require(bint condition) except -1 nogil
cdef object exported_integers(const int64_t *at, Py_ssize_t count)
