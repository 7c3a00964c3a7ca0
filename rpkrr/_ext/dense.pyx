"""Dense matrices without the GIL, for the steps that are compiled whole.

An `Arena` owns the memory of one call, so that no step need free any. BLAS and LAPACK are SciPy's,
and see each matrix as its transpose.
"""

import numpy as np

from lapack_types cimport blas_int
from libc.math cimport fabs, isfinite, sqrt
from libc.stdint cimport int64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset
from scipy.linalg cimport cython_blas as blas
from scipy.linalg cimport cython_lapack as lapack

cdef enum:
    CACHE_LINE = 64
    # Rows that are scaled or squared at a time, so that their product finds them in the cache.
    RUN = 256
    # Columns that are transposed at a time.
    TILE = 16
    # Columns of workspace for LAPACK's blocked routines.
    BLOCK = 64


cdef int require(bint condition) except -1 nogil:
    if not condition:
        raise ValueError("mismatched array shapes")
    return 0


cdef class Arena:
    """Each piece of memory begins with the address of the one before. `arrays` are lent to it."""

    def __cinit__(self):
        self.arrays = []

    def __dealloc__(self):
        cdef void *before
        while self.last != NULL:
            before = (<void **>self.last)[0]
            free(self.last)
            self.last = before

    cdef void *take(self, Py_ssize_t size) except NULL nogil:
        """So many bytes, which start on a cache line."""
        cdef char *piece = <char *>malloc(size + 2 * CACHE_LINE)
        if piece == NULL:
            with gil:
                raise MemoryError
        (<void **>piece)[0] = self.last
        self.last = piece
        return piece + 2 * CACHE_LINE - <size_t>(piece + CACHE_LINE) % CACHE_LINE

    cdef void release(self, void *taken) noexcept nogil:
        """Free one piece early, so that the next can have its pages and its place in the cache."""
        cdef void **link = &self.last
        cdef char *piece
        while link[0] != NULL:
            piece = <char *>link[0]
            if piece < <char *>taken <= piece + 2 * CACHE_LINE:
                link[0] = (<void **>piece)[0]
                free(piece)
                return
            link = <void **>piece

    cdef double *numbers(self, Py_ssize_t count) except NULL nogil:
        return <double *>self.take(count * sizeof(double))

    cdef double *zeros(self, Py_ssize_t count) except NULL nogil:
        return <double *>memset(self.numbers(count), 0, count * sizeof(double))

    cdef Matrix *over(self, double *at, Py_ssize_t rows, Py_ssize_t columns) except NULL nogil:
        """These numbers, as a matrix."""
        cdef Matrix *matrix = <Matrix *>self.take(sizeof(Matrix))
        matrix[0] = Matrix(at, rows, columns)
        return matrix

    cdef Matrix *empty(self, Py_ssize_t rows, Py_ssize_t columns) except NULL nogil:
        return self.over(self.numbers(rows * columns), rows, columns)

    cdef Matrix *cleared(self, Py_ssize_t rows, Py_ssize_t columns) except NULL nogil:
        return self.over(self.zeros(rows * columns), rows, columns)

    cdef Matrix *identity(self, Py_ssize_t size) except NULL nogil:
        cdef Py_ssize_t i
        cdef Matrix *matrix = self.cleared(size, size)
        for i in range(size):
            row(matrix, i)[i] = 1.0
        return matrix

    cdef Matrix *rows(self, const Matrix *matrix, Py_ssize_t start,
                      Py_ssize_t stop) except NULL nogil:
        """A view of them."""
        return self.over(row(matrix, start), stop - start, matrix.columns)

    cdef Matrix *columns(self, const Matrix *matrix, Py_ssize_t start,
                         Py_ssize_t stop) except NULL nogil:
        """A copy of them."""
        cdef Py_ssize_t i
        cdef Matrix *some = self.empty(matrix.rows, stop - start)
        for i in range(matrix.rows):
            memcpy(row(some, i), row(matrix, i) + start, some.columns * sizeof(double))
        return some

    cdef Matrix *corner(self, const Matrix *matrix, Py_ssize_t start,
                        Py_ssize_t stop) except NULL nogil:
        """A copy of a block on the diagonal."""
        return self.columns(self.rows(matrix, start, stop), start, stop)

    cdef Matrix *transposed(self, const Matrix *matrix) except NULL nogil:
        cdef Py_ssize_t i, j, k
        cdef Matrix *turned = self.empty(matrix.columns, matrix.rows)
        for k in range((matrix.columns + TILE - 1) // TILE):
            for i in range(matrix.rows):
                for j in range(k * TILE, min(k * TILE + TILE, matrix.columns)):
                    row(turned, j)[i] = row(matrix, i)[j]
        return turned

    cdef Matrix *copy(self, const Matrix *matrix) except NULL nogil:
        cdef Matrix *other = self.empty(matrix.rows, matrix.columns)
        memcpy(other.at, matrix.at, matrix.rows * matrix.columns * sizeof(double))
        return other

    cdef Matrix *matrix(self, array, Py_ssize_t rows, Py_ssize_t columns) except NULL:
        """An array, which must not be changed. It must have this shape, where that is not −1."""
        array = np.ascontiguousarray(array, float)
        cdef const double[:, ::1] view = array
        require(rows in (-1, view.shape[0]) and columns in (-1, view.shape[1]))
        require(max(view.shape[0], view.shape[1]) < 2**31)
        self.arrays.append(array)
        return self.over(<double *>&view[0, 0], view.shape[0], view.shape[1])

    cdef double *vector(self, array, Py_ssize_t count) except NULL:
        """The same for a vector."""
        array = np.ascontiguousarray(array, float)
        cdef const double[::1] view = array
        require(view.shape[0] == count)
        self.arrays.append(array)
        return <double *>&view[0] if count else self.numbers(0)

    cdef int64_t *integers(self, array, Py_ssize_t count) except NULL:
        array = np.ascontiguousarray(array, np.int64)
        cdef const int64_t[::1] view = array
        require(view.shape[0] == count)
        self.arrays.append(array)
        return <int64_t *>&view[0] if count else <int64_t *>self.take(0)


cdef object exported_integers(const int64_t *at, Py_ssize_t count):
    return np.array([at[i] for i in range(count)], np.intp)


cdef object exported_vector(const double *at, Py_ssize_t count):
    """A copy, for Python."""
    result = np.empty(count)
    cdef double[::1] view = result
    if count:
        memcpy(&view[0], at, count * sizeof(double))
    return result


cdef object exported(const Matrix *matrix):
    shape = matrix.rows, matrix.columns
    return exported_vector(matrix.at, matrix.rows * matrix.columns).reshape(shape)


cdef int multiply(Matrix *out, double kept, double factor, const Matrix *a, const Matrix *b,
                  Turned turned) except -1 nogil:
    """out = `kept` × out + `factor` × a b."""
    cdef blas_int rows = out.rows, columns = out.columns
    cdef blas_int inner = a.rows if turned == FIRST else a.columns
    cdef blas_int a_step = max(a.columns, 1), b_step = max(b.columns, 1)
    cdef char of_a = b"T" if turned == FIRST else b"N", of_b = b"T" if turned == SECOND else b"N"
    if (
        rows != (a.columns if turned == FIRST else a.rows)
        or columns != (b.rows if turned == SECOND else b.columns)
        or inner != (b.columns if turned == SECOND else b.rows)
    ):
        raise ValueError("the matrices of a product do not fit")
    if rows and columns:
        blas.dgemm(&of_b, &of_a, &columns, &rows, &inner, &factor, b.at, &b_step, a.at, &a_step,
                   &kept, out.at, &columns)
    return 0


cdef int add_product(Matrix *out, double factor, const Matrix *a, const Matrix *b,
                     Turned turned) except -1 nogil:
    return multiply(out, 1.0, factor, a, b, turned)


cdef Matrix *product(Arena arena, const Matrix *a, const Matrix *b,
                     Turned turned) except NULL nogil:
    cdef Matrix *out = arena.empty(a.columns if turned == FIRST else a.rows,
                                   b.rows if turned == SECOND else b.columns)
    multiply(out, 0.0, 1.0, a, b, turned)
    return out


cdef Matrix *weighted_gram(Arena arena, const Matrix *a, const double *weights) except NULL nogil:
    """Σ w a aᵀ over the rows."""
    return gram_of_columns(arena, a, 0, a.columns, weights)


cdef Matrix *gram_of_columns(Arena arena, const Matrix *a, Py_ssize_t start, Py_ssize_t stop,
                             const double *weights) except NULL nogil:
    """The same of some columns. Rows of positive and of negative weight are squared apart."""
    cdef Py_ssize_t i, j, side
    cdef blas_int size = stop - start, held
    cdef Matrix *gram = arena.cleared(size, size)
    cdef double *run = arena.numbers(RUN * size)
    cdef double sign, root, one = 1.0
    for side in range(2 if size else 0):
        sign, held = 1 - 2 * side, 0
        for i in range(a.rows):
            if sign * weights[i] > 0:
                root = sqrt(fabs(weights[i]))
                for j in range(size):
                    run[held * size + j] = root * row(a, i)[start + j]
                held += 1
            if held == RUN or (held and i == a.rows - 1):
                blas.dsyrk(b"L", b"N", &size, &held, &sign, run, &size, &one, gram.at, &size)
                held = 0
    arena.release(run)
    for i in range(size):
        for j in range(i):
            row(gram, i)[j] = row(gram, j)[i]
    return gram


cdef Matrix *squares_times(Arena arena, const Matrix *a, const Matrix *b) except NULL nogil:
    """The squares of a's entries, times bᵀ."""
    cdef Py_ssize_t i, start = 0
    cdef Matrix *out = arena.empty(a.rows, b.rows)
    cdef Matrix *squares = arena.empty(RUN, a.columns)
    cdef Matrix part
    cdef const double *entries
    while start < a.rows:
        squares.rows = min(<Py_ssize_t>RUN, a.rows - start)
        entries = row(a, start)
        for i in range(squares.rows * a.columns):
            squares.at[i] = entries[i] * entries[i]
        part = Matrix(row(out, start), squares.rows, b.rows)
        multiply(&part, 0.0, 1.0, squares, b, SECOND)
        start += RUN
    arena.release(squares.at)
    return out


cdef Matrix *congruent(Arena arena, const Matrix *a, const Matrix *by) except NULL nogil:
    """byᵀ a by."""
    cdef Matrix *half = product(arena, a, by, NEITHER)
    cdef Matrix *found = product(arena, by, half, FIRST)
    arena.release(half.at)
    return found


cdef int succeeded(blas_int info) except -1 nogil:
    if info:
        with gil:
            raise np.linalg.LinAlgError("the matrix to decompose is not finite")
    return 0


cdef int require_finite(const Matrix *a) except -1 nogil:
    """Some routines never return on NaN."""
    cdef Py_ssize_t i
    cdef blas_int info = 0
    for i in range(a.rows * a.columns):
        info |= not isfinite(a.at[i])
    return succeeded(info)


cdef double *eigenvalues(Arena arena, Matrix *a, bint with_vectors) except NULL nogil:
    """A symmetric matrix's, ascending. It is overwritten: `with_vectors`, by those as its rows."""
    cdef blas_int n = a.rows, info = 0, integers = 3 + 5 * a.rows
    # The least workspace keeps LAPACK from its blocked reduction, which is slower when n is small.
    cdef blas_int room = 1 + (3 + BLOCK * (n > 2 * BLOCK) + (3 + 2 * n) * with_vectors) * n
    cdef char job = b"V" if with_vectors else b"N"
    cdef double *values = arena.numbers(n)
    cdef double *work = arena.numbers(room)
    cdef blas_int *places = <blas_int *>arena.take(integers * sizeof(blas_int))
    require_finite(a)
    if n:
        lapack.dsyevd(&job, b"L", &n, a.at, &n, values, work, &room, places, &integers, &info)
    arena.release(work)
    succeeded(info)
    return values


cdef Singular *singular(Arena arena, const Matrix *a) except NULL nogil:
    """The thin decomposition of a matrix that is not empty."""
    cdef blas_int m = a.columns, n = a.rows, k = min(m, n), info = 0
    require(0 < k and 4.0 * k * k + 7.0 * k + <double>BLOCK * (m + n) < 2.0**31)
    cdef blas_int room = (4 * k + 7) * k + BLOCK * (m + n)
    cdef Singular *found = <Singular *>arena.take(sizeof(Singular))
    found[0] = Singular(arena.empty(n, k), arena.numbers(k), arena.empty(k, m))
    cdef double *work = arena.numbers(room)
    cdef blas_int *places = <blas_int *>arena.take(8 * k * sizeof(blas_int))
    require_finite(a)
    cdef double *spoilt = arena.copy(a).at
    lapack.dgesdd(b"S", &m, &n, spoilt, &m, found.values, found.right.at, &m,
                  found.left.at, &k, work, &room, places, &info)
    if info > 0:  # Divide and conquer can fail to converge where the slower QR iteration does not.
        lapack.dgesvd(b"S", b"S", &m, &n, arena.copy(a).at, &m, found.values, found.right.at, &m,
                      found.left.at, &k, work, &room, &info)
    arena.release(spoilt)
    arena.release(work)
    succeeded(info)
    return found


cdef Pivoted *pivoted(Arena arena, const Matrix *a, double tolerance) except NULL nogil:
    """Cholesky's factor, with a column for each pivot above the tolerance."""
    cdef Py_ssize_t i, j
    cdef blas_int n = a.rows, rank = 0, info = 0
    cdef Matrix *upper = arena.copy(a)
    cdef blas_int *order = <blas_int *>arena.take(n * sizeof(blas_int))
    cdef bint has_pivot = False
    require_finite(a)
    for i in range(n):
        order[i] = i + 1
        has_pivot |= row(a, i)[i] > tolerance
    if has_pivot:
        lapack.dpstrf(b"L", &n, upper.at, &n, order, &rank, &tolerance, arena.numbers(2 * n), &info)
    succeeded(min(info, 0))
    cdef Pivoted *found = <Pivoted *>arena.take(sizeof(Pivoted))
    found.lower = arena.transposed(arena.rows(upper, 0, rank))
    arena.release(upper.at)
    found.order = <int64_t *>arena.take(n * sizeof(int64_t))
    for i in range(n):
        found.order[i] = order[i] - 1
        for j in range(i + 1, rank):
            row(found.lower, i)[j] = 0.0
    return found


cdef int divide_by_root(const Pivoted *factor, Py_ssize_t rank, Matrix *matrix) except -1 nogil:
    """Replace the matrix by L⁻ᵀ times it, where L has the first `rank` pivots."""
    cdef blas_int size = rank, columns = matrix.columns, step = factor.lower.columns
    cdef double one = 1.0
    require(matrix.rows == rank <= step)
    if size and columns:
        blas.dtrsm(b"R", b"U", b"T", b"N", &columns, &size, &one, factor.lower.at, &step,
                   matrix.at, &columns)
    return 0
