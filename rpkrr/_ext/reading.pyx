"""Loops that read the caller's columns: too slow in NumPy, and bound by memory, not arithmetic."""

import numpy as np

from libc.math cimport NAN, isfinite
from libc.stdint cimport INT64_MIN, int8_t, int16_t, int32_t, int64_t, uint64_t

from rpkrr._ext.loops cimport active, require, require_inside


ctypedef fused code_t:
    int8_t
    int16_t
    int32_t
    int64_t

ctypedef fused index_t:
    int32_t
    int64_t

cdef enum:
    # A tile of 128 rows by 16 columns takes 16 kB, and so stays in the first cache.
    TILE_ROWS = 128
    TILE_COLUMNS = 16
    # The hash table has 2⁶ slots for each key, so that under 2% of look-ups need a second step.
    SPARE_BITS = 6
    EMPTY = -1
    DOUBLE = 8

# 2⁶⁴ over the golden ratio, the multiplier of Fibonacci hashing (Knuth, TAOCP vol. 3, §6.4).
cdef uint64_t GOLDEN = 0x9E3779B97F4A7C15


def side_by_side(list matrices, are_codes=None):
    """Join aligned matrices of any strides into one of float64, in row-major order.

    Each holds float64 or int64. Among those that are marked as codes, a negative one gives NaN.
    """
    cdef Py_ssize_t n = len(matrices[0]), width = sum([matrix.shape[1] for matrix in matrices])
    result = np.empty((n, width))
    if not n:
        return result
    cdef double[:, ::1] out = result
    cdef const double[:, :] view
    # For each loose column: its address, the bytes from one of its rows to the next, its place, and
    # the least integer that is not missing, or 1 for floats.
    cdef int64_t[:, ::1] layout = np.empty((width, 4), np.int64)
    cdef Py_ssize_t i, j, k, loose = 0, place = 0, top = 0, left, step
    cdef int64_t least, whole
    cdef const char *column
    for j, matrix in enumerate(matrices):
        least = 1
        if matrix.dtype == np.int64:
            matrix, least = matrix.view(np.float64), 0 if are_codes and are_codes[j] else INT64_MIN
        view = matrix
        require(view.shape[0] == n)
        if (least == 1 and view.shape[1] > 1 and view.strides[1] == DOUBLE
                and view.strides[0] % DOUBLE == 0):
            with nogil:
                active.scale_rows(&view[0, 0], view.strides[0] // DOUBLE, n, view.shape[1], NULL,
                                  &out[0, place], width)
        else:
            for k in range(view.shape[1]):
                layout[loose, 0], layout[loose, 1] = <Py_ssize_t>&view[0, k], view.strides[0]
                layout[loose, 2], layout[loose, 3] = place + k, least
                loose += 1
        place += view.shape[1]
    with nogil:
        while top < n:
            left = 0
            while left < loose:
                for j in range(left, min(left + TILE_COLUMNS, loose)):
                    column, step = <const char *><Py_ssize_t>layout[j, 0], layout[j, 1]
                    place, least = layout[j, 2], layout[j, 3]
                    if least == 1:
                        for i in range(top, min(top + TILE_ROWS, n)):
                            out[i, place] = (<const double *>(column + i * step))[0]
                    else:
                        for i in range(top, min(top + TILE_ROWS, n)):
                            whole = (<const int64_t *>(column + i * step))[0]
                            out[i, place] = <double>whole if whole >= least else NAN
                left += TILE_COLUMNS
            top += TILE_ROWS
    return result


def codes_as_floats(const code_t[:] codes):
    """One column, with NaN for the negative codes."""
    result = np.empty((codes.shape[0], 1))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t i
    with nogil:
        for i in range(codes.shape[0]):
            out[i, 0] = <double>codes[i] if codes[i] >= 0 else NAN
    return result


def add_counts(const double[:] levels, int64_t[::1] counts):
    """Add 1 to counts[level] for each of the levels."""
    cdef Py_ssize_t i
    cdef bint inside = True
    with nogil:
        for i in range(levels.shape[0]):
            inside = 0 <= levels[i] < counts.shape[0]
            if not inside:
                break
            counts[<Py_ssize_t>levels[i]] += 1
    require_inside(inside)


cdef inline uint64_t home(uint64_t key, int shift) noexcept nogil:
    """A key's first slot. Whole floats differ only in their high bits, so those are folded down."""
    return (key ^ key >> 32) * GOLDEN >> shift


def buckets(const uint64_t[::1] keys not None, int bits):
    """The leading bits of each key after three rounds of `home`, when neighbours look unrelated."""
    require(0 < bits < 32)
    result = np.empty(keys.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t i
    with nogil:
        for i in range(keys.shape[0]):
            out[i] = <int32_t>home(home(home(keys[i], 0), 0), 64 - bits)
    return result


cdef class KeyTable:
    """Finds the places of fewer than 2¹⁵ distinct 64-bit keys, by hashing with linear probing."""

    cdef const uint64_t[::1] keys
    cdef int16_t[::1] slots
    cdef int shift

    def __init__(self, const uint64_t[::1] keys):
        require(keys.shape[0] < 2**15)
        cdef int bits = int(keys.shape[0]).bit_length() + SPARE_BITS
        cdef uint64_t slot, mask = (<uint64_t>1 << bits) - 1
        cdef Py_ssize_t place
        self.keys, self.slots, self.shift = keys, np.full(mask + 1, EMPTY, np.int16), 64 - bits
        for place in range(keys.shape[0]):
            slot = home(keys[place], self.shift)
            while self.slots[slot] != EMPTY:
                slot = (slot + 1) & mask
            self.slots[slot] = <int16_t>place

    def find(self, const uint64_t[::1] wanted, double[::1] places):
        """Write each key's place, or −1 if it has none. Return how many have none."""
        require(places.shape[0] == wanted.shape[0])
        cdef const uint64_t[::1] keys = self.keys
        cdef const int16_t[::1] slots = self.slots
        cdef uint64_t slot, mask = slots.shape[0] - 1
        cdef int shift = self.shift, place
        cdef Py_ssize_t i, absent = 0
        with nogil:
            for i in range(wanted.shape[0]):
                slot = home(wanted[i], shift)
                while (place := slots[slot]) != EMPTY:
                    if keys[place] == wanted[i]:
                        break
                    slot = (slot + 1) & mask
                else:
                    absent += 1
                places[i] = place
        return absent


def sparse_extremes(const index_t[::1] columns, const double[::1] values, Py_ssize_t n,
                    Py_ssize_t width):
    """Each column's minimum and maximum over n rows, or None if a stored value is not finite.

    No cell may be stored twice. Those that are not stored count as 0.
    """
    require(columns.shape[0] == values.shape[0])
    result = np.empty((2, width))
    result[0], result[1] = np.inf, -np.inf
    cdef double[:, ::1] bounds = result
    cdef Py_ssize_t[::1] stored = np.zeros(width, np.intp)
    cdef Py_ssize_t i, j
    cdef bint inside = True, finite = True
    with nogil:
        for i in range(values.shape[0]):
            j = columns[i]
            inside, finite = 0 <= j < width, isfinite(values[i])
            if not (inside and finite):
                break
            bounds[0, j] = min(bounds[0, j], values[i])
            bounds[1, j] = max(bounds[1, j], values[i])
            stored[j] += 1
        for j in range(width):
            if stored[j] < n:
                bounds[0, j] = min(bounds[0, j], 0.0)
                bounds[1, j] = max(bounds[1, j], 0.0)
    require_inside(inside)
    return result if finite else None
