"""Block diagonal matrices of many small square blocks, too small for a call of LAPACK each."""

import numpy as np

from libc.math cimport sqrt


def times(const double[:, :, :] blocks not None, const double[:, :] table not None):
    """The matrix times a table. One block may stand for all."""
    cdef Py_ssize_t level, i, k, c, size = blocks.shape[1], width = table.shape[1]
    cdef Py_ssize_t count = table.shape[0] // size, step = blocks.shape[0] > 1
    if (blocks.shape[2] != size or count * size != table.shape[0]
            or blocks.shape[0] not in (1, count)):
        raise ValueError("the blocks do not fit the table")
    result = np.empty((table.shape[0], width))
    cdef double[:, ::1] out = result
    cdef double total
    with nogil:
        for level in range(count):
            for i in range(size):
                for c in range(width):
                    total = 0.0
                    for k in range(size):
                        total += blocks[level * step, i, k] * table[level * size + k, c]
                    out[level * size + i, c] = total
    return result


cdef zeros_like(const double[:, :, :] blocks):
    if blocks.shape[1] != blocks.shape[2]:
        raise ValueError("the blocks must be square")
    return np.zeros((blocks.shape[0], blocks.shape[1], blocks.shape[1]))


def cholesky(const double[:, :, :] blocks not None):
    """The lower factor of each positive definite block."""
    cdef Py_ssize_t level, i, j, k
    result = zeros_like(blocks)
    cdef double[:, :, ::1] lower = result
    cdef double left
    with nogil:
        for level in range(blocks.shape[0]):
            for i in range(blocks.shape[1]):
                for j in range(i + 1):
                    left = blocks[level, i, j]
                    for k in range(j):
                        left -= lower[level, i, k] * lower[level, j, k]
                    lower[level, i, j] = sqrt(left) if i == j else left / lower[level, j, j]
    return result


def inverse(const double[:, :, :] lower not None):
    """That of each lower triangular block, by forward substitution."""
    cdef Py_ssize_t level, i, j, k
    result = zeros_like(lower)
    cdef double[:, :, ::1] out = result
    cdef double left
    with nogil:
        for level in range(lower.shape[0]):
            for i in range(lower.shape[1]):
                for j in range(i + 1):
                    left = i == j
                    for k in range(j, i):
                        left -= lower[level, i, k] * out[level, k, j]
                    out[level, i, j] = left / lower[level, i, i]
    return result
