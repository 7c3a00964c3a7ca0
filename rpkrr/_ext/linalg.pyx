"""The one shim over SciPy's LAPACK: NumPy matrices in and out. Only `mirror` changes one."""

import numpy as np

from lapack_types cimport blas_int  # written by meson.build, to suit the SciPy at hand
from scipy.linalg cimport cython_lapack as lapack

INTEGER = np.dtype(f"i{sizeof(blas_int)}")
cdef double LARGEST = np.iinfo(INTEGER).max

cdef enum:
    # Columns of workspace for LAPACK's blocked routines: twice its usual block of 32.
    BLOCK = 64


cdef blas_int as_int(double size) except -1:
    if size > LARGEST:
        raise ValueError(f"the matrix is too large for LAPACK's {8 * sizeof(blas_int)}-bit sizes")
    return <blas_int>size


cdef int succeeded(blas_int info, str routine) except -1:
    if info != 0:
        raise np.linalg.LinAlgError(f"{routine} failed with code {info}")
    return 0


cdef double[::1, :] working_copy(matrix):
    """Copy to column-major order. Some routines never return on NaN, so refuse it."""
    cdef double[::1, :] copy = np.array(matrix, dtype=np.float64, order="F")
    cdef Py_ssize_t i, j
    cdef bint finite = True
    as_int(<double>copy.shape[0] * copy.shape[1])
    for j in range(copy.shape[1]):
        for i in range(copy.shape[0]):
            finite &= copy[i, j] * 0.0 == 0.0
    if not finite:
        raise np.linalg.LinAlgError("the matrix to decompose is not finite")
    return copy


def eigh(matrix, bint vectors=True):
    """Return a symmetric matrix's ascending eigenvalues, and its eigenvectors if asked."""
    cdef double[::1, :] a = working_copy(matrix)
    cdef blas_int n = as_int(a.shape[0]), info = 0, liwork = 3 + 5 * n
    cdef blas_int lwork = as_int(1 + (6.0 + BLOCK) * n + 2.0 * n * n * vectors)
    cdef double[::1] values = np.empty(n), work = np.empty(lwork)
    cdef blas_int[::1] iwork = np.empty(liwork, INTEGER)
    cdef char job = b"V" if vectors else b"N", half = b"L"
    if n:
        with nogil:
            lapack.dsyevd(&job, &half, &n, &a[0, 0], &n, &values[0], &work[0], &lwork,
                          &iwork[0], &liwork, &info)
    succeeded(info, "dsyevd")
    return values.base, a.base


def svd(matrix):
    """Return the thin u, s, vt of a non-empty matrix."""
    cdef double[::1, :] a = working_copy(matrix)
    cdef blas_int m = as_int(a.shape[0]), n = as_int(a.shape[1]), k = min(m, n), info = 0
    cdef blas_int lwork = as_int(4.0 * k * k + 7.0 * k + <double>BLOCK * (m + n))
    cdef double[::1, :] u = np.empty((m, k), order="F"), vt = np.empty((k, n), order="F")
    cdef double[::1] s = np.empty(k), work = np.empty(lwork)
    cdef blas_int[::1] iwork = np.empty(8 * k, INTEGER)
    cdef char job = b"S"
    with nogil:
        lapack.dgesdd(&job, &m, &n, &a[0, 0], &m, &s[0], &u[0, 0], &m, &vt[0, 0], &k,
                      &work[0], &lwork, &iwork[0], &info)
    if info > 0:
        # Divide and conquer can fail to converge where the slower QR iteration does not.
        a = working_copy(matrix)
        with nogil:
            lapack.dgesvd(&job, &job, &m, &n, &a[0, 0], &m, &s[0], &u[0, 0], &m, &vt[0, 0], &k,
                          &work[0], &lwork, &info)
    succeeded(info, "dgesvd")
    return u.base, s.base, vt.base


def qr(matrix, bint complete=False):
    """Return q and r, with no negative entry on r's diagonal; q is square if complete."""
    cdef blas_int m = as_int(matrix.shape[0]), n = as_int(matrix.shape[1]), k = min(m, n), info = 0
    cdef blas_int width = m if complete else k, lwork = as_int(<double>BLOCK * max(n, width))
    if width > n:
        matrix = np.hstack([matrix, np.zeros((m, width - n))])
    cdef double[::1, :] a = working_copy(matrix)
    result = a.base
    cdef double[::1] tau = np.empty(k), work = np.empty(lwork)
    with nogil:
        lapack.dgeqrf(&m, &n, &a[0, 0], &m, &tau[0], &work[0], &lwork, &info)
    succeeded(info, "dgeqrf")
    r = np.triu(result[:width, :n])
    with nogil:
        lapack.dorgqr(&m, &width, &k, &a[0, 0], &m, &tau[0], &work[0], &lwork, &info)
    succeeded(info, "dorgqr")
    signs = np.ones(width)
    signs[:k] = np.copysign(1.0, r.diagonal())
    return result[:, :width] * signs, r * signs[:, None]


def pivoted_cholesky(matrix, double tolerance):
    """Return (lower, order) with matrix[order][:, order] = lower @ lower.T.

    lower has one column for each pivot above the tolerance.
    """
    cdef double[::1, :] a = working_copy(matrix)
    cdef blas_int n = as_int(a.shape[0]), info = 0, rank = 0
    cdef blas_int[::1] order = np.arange(1, n + 1, dtype=INTEGER)
    cdef double[::1] work = np.empty(2 * n)
    cdef char half = b"L"
    cdef Py_ssize_t i, j
    cdef bint has_pivot = False
    for i in range(n):
        has_pivot |= a[i, i] > tolerance
    if has_pivot:
        with nogil:
            lapack.dpstrf(&half, &n, &a[0, 0], &n, &order[0], &rank, &tolerance, &work[0], &info)
    succeeded(min(info, 0), "dpstrf")
    for j in range(n):
        order[j] -= 1
        for i in range(j):
            a[i, j] = 0.0
    return a.base[:, :rank], order.base


def invert_lower(matrix):
    """Return the inverse of a lower triangular matrix."""
    cdef double[::1, :] a = working_copy(matrix)
    cdef blas_int n = as_int(a.shape[0]), info = 0
    cdef char half = b"L", diagonal = b"N"
    if n:
        with nogil:
            lapack.dtrtri(&half, &diagonal, &n, &a[0, 0], &n, &info)
    succeeded(info, "dtrtri")
    return a.base


def mirror(double[:, :] matrix not None):
    """Copy a square matrix's upper triangle onto its lower one, in place."""
    cdef Py_ssize_t i, j
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError("the matrix is not square")
    for i in range(matrix.shape[0]):
        for j in range(i):
            matrix[i, j] = matrix[j, i]
