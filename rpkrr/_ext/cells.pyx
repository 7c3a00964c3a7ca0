"""Loops over a sparse table C of cells' weights, whose rows are the first factor's levels.

C is in compressed rows: `starts`, `columns` and `weights`. Its columns ascend in each row.
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t

from rpkrr._ext.loops cimport require

ctypedef fused index_t:
    int32_t
    int64_t


cdef int check(const index_t[::1] starts, const index_t[::1] columns, const double[::1] weights,
               Py_ssize_t width) except -1:
    cdef Py_ssize_t i, rows = starts.shape[0] - 1
    cdef bint inside = rows >= 0 and columns.shape[0] == weights.shape[0]
    inside = inside and starts[0] >= 0 and starts[rows] <= columns.shape[0]
    with nogil:
        for i in range(rows):
            inside &= starts[i] <= starts[i + 1]
        for i in range(starts[0] if inside else 0, starts[rows] if inside else 0):
            inside &= 0 <= columns[i] < width
    return require(inside)


def subtract_gram(const index_t[::1] starts not None, const index_t[::1] columns not None,
                  const double[::1] weights not None, double[:, ::1] out not None):
    """Take CᵀC from out, on and above the diagonal."""
    require(out.shape[0] == out.shape[1])
    check(starts, columns, weights, out.shape[0])
    cdef Py_ssize_t i, j, k
    cdef double *target
    with nogil:
        for i in range(starts.shape[0] - 1):
            for j in range(starts[i], starts[i + 1]):
                target = &out[columns[j], 0]
                for k in range(j, starts[i + 1]):
                    target[columns[k]] -= weights[j] * weights[k]


def subtract_product(const index_t[::1] starts not None, const index_t[::1] columns not None,
                     const double[::1] weights not None, const double[:, ::1] dense not None,
                     double[:, ::1] out not None):
    """Take C @ dense from out."""
    cdef Py_ssize_t i, j, c, width = out.shape[1]
    require(out.shape[0] == starts.shape[0] - 1 and dense.shape[1] == width)
    check(starts, columns, weights, dense.shape[0])
    cdef const double *a
    cdef const double *b
    cdef double *target
    cdef double u, v
    with nogil:
        for i in range(out.shape[0]):
            target, j = &out[i, 0], starts[i]
            while j < starts[i + 1]:  # Two cells at a time, which halves the stores.
                a, u = &dense[columns[j], 0], weights[j]
                b, v = a, 0.0
                if j + 1 < starts[i + 1]:
                    b, v = &dense[columns[j + 1], 0], weights[j + 1]
                for c in range(width):
                    target[c] -= u * a[c] + v * b[c]
                j += 2


cdef inline Py_ssize_t root_of(int64_t *parent, Py_ssize_t level) noexcept nogil:
    while parent[level] != level:
        parent[level] = parent[parent[level]]
        level = parent[level]
    return level


def connected_sets(const index_t[::1] starts not None, const index_t[::1] columns not None,
                   const double[::1] weights not None, const unsigned char[::1] members not None):
    """Each level's set, once the cells of a square table have joined the levels that are `members`.

    A set is named by its last level. This is union-find, with paths halved (Tarjan and van
    Leeuwen, 1984).
    """
    cdef Py_ssize_t i, j, a, b, levels = members.shape[0]
    require(starts.shape[0] == levels + 1)
    check(starts, columns, weights, levels)
    cdef int64_t[::1] parent = np.arange(levels, dtype=np.int64)
    with nogil:
        for i in range(levels):
            if not members[i]:
                continue
            for j in range(starts[i], starts[i + 1]):
                if members[columns[j]]:
                    a, b = root_of(&parent[0], i), root_of(&parent[0], columns[j])
                    parent[min(a, b)] = max(a, b)
        for i in range(levels):
            parent[i] = root_of(&parent[0], i)
    return np.asarray(parent)
