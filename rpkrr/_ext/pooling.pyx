"""Pool weighted values into classes of like size."""

import numpy as np

from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from rpkrr._ext.loops cimport require

cdef enum:
    # A class holds the values of one sign whose squares have one binary exponent. The classes at
    # the ends take all below 2⁻²⁰ and above 2²⁸.
    LEAST_EXPONENT = -40
    EXPONENTS = 96


cdef inline int64_t class_of(double value) noexcept nogil:
    cdef double square = value * value
    cdef uint64_t bits
    memcpy(&bits, &square, sizeof(bits))
    cdef int64_t step = <int64_t>(bits >> 52) - 1023 - LEAST_EXPONENT
    return 2 * min(max(step, 0), EXPONENTS - 1) + (value < 0)


def pool(const double[:, ::1] values, const double[:, ::1] weights):
    """Return each class's weighted mean and its weight, in a row for each row of the values.

    The values in a class have one sign, and are within a factor √2. An empty class has zeros.
    """
    require(values.shape[0] == weights.shape[0] and values.shape[1] == weights.shape[1])
    means_array, totals_array = np.zeros((2, values.shape[0], 2 * EXPONENTS))
    cdef double[:, ::1] means = means_array, totals = totals_array
    cdef Py_ssize_t i, j, place
    with nogil:
        for i in range(values.shape[0]):
            for j in range(values.shape[1]):
                place = class_of(values[i, j])
                totals[i, place] += weights[i, j]
                means[i, place] += weights[i, j] * values[i, j]
            for place in range(2 * EXPONENTS):
                if totals[i, place] > 0:
                    means[i, place] /= totals[i, place]
    return means_array, totals_array
