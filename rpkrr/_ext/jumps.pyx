"""The tail of a weighted sum of noise that is normal plus Poisson jumps, and a tally of those.

Such a law of mean 0 and variance 1 is fixed by the share mⱼ of the variance that comes from
jumps of each size xⱼ. Its cumulant generating function is, in Kolmogorov's canonical form,

    K(t) = (1 − Σ mⱼ) t²/2 + Σ mⱼ (exp(t xⱼ) − 1 − t xⱼ) / xⱼ².

docs/derivations/guard.md derives each step.
"""

import numpy as np

from libc.math cimport expm1, fabs, log1p, log2, sqrt
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy, memset

from rpkrr._ext.dense cimport require

#: A jump below this is normal to six digits, and its formula would lose more than those.
cdef double SMALLEST = 1e-7
#: exp overflows soon after this.
cdef double LARGEST_EXPONENT = 500.0

#: A residual beyond this many standard deviations is an outlier. Normal noise has 3% of its
#: variance there. A family's own skewness accounts for more of the tail, so it has the second
#: figure. studies/calibration.py and studies/families.py check them.
cdef double OUTLYING = 3.0, OUTLYING_IN_FAMILY = 5.0
LEAST_OUTLYING, TALLY_SIZE = OUTLYING, TALLY

cdef enum:
    # A class holds the jumps of one sign whose squares have one binary exponent, so that they are
    # within a factor √2. The classes at the ends take all below 2⁻²⁰ and above 2²⁸.
    LEAST_EXPONENT = -40
    EXPONENTS = 96
    CLASSES = 2 * EXPONENTS
    # Halvings of the range of log t. The exponent is flat at its maximum, so its error is squared.
    BISECTIONS = 14


cdef struct Jumps:
    # Jumps of like size are one, of their mean size: the variance and the skewness stay.
    double[CLASSES] shares
    double[CLASSES] moments


cdef inline void add_jump(Jumps *jumps, double size, double share) noexcept nogil:
    cdef double square = size * size
    cdef uint64_t bits
    memcpy(&bits, &square, sizeof(bits))
    cdef int64_t step = <int64_t>(bits >> 52) - 1023 - LEAST_EXPONENT
    cdef int64_t place = 2 * min(max(step, 0), EXPONENTS - 1) + (size < 0)
    jumps.shares[place] += share
    jumps.moments[place] += share * size


cdef double exponent_of(const Jumps *jumps, double level) noexcept nogil:
    """Chernoff's exponent, max over t of t·level − K(t), or a normal's if that is less.

    A jump beyond the level reaches it no more surely than one that just does, so it is cut to that
    size, at the same rate (Fuk and Nagaev, 1971).
    """
    cdef Py_ssize_t j, count = 0
    cdef double[CLASSES] sizes, rates
    cdef double size, t, slope, normal = 1.0
    for j in range(CLASSES):
        if jumps.shares[j] > 0:
            size = jumps.moments[j] / jumps.shares[j]
            size = SMALLEST if fabs(size) < SMALLEST else size
            sizes[count], rates[count] = min(size, level), jumps.shares[j] / (size * size)
            normal -= jumps.shares[j]
            count += 1
    normal = max(normal, 0.0)
    # K′(t) = level between where the largest possible jumps put it, and where a normal does.
    cdef double low = log1p(level * level) / level, high = level
    for _ in range(BISECTIONS):
        t = sqrt(low * high)
        slope = normal * t
        for j in range(count):
            slope += rates[j] * sizes[j] * expm1(min(t * sizes[j], LARGEST_EXPONENT))
        low, high = (low, t) if slope > level else (t, high)
    cdef double found = low * level - normal * low * low / 2
    for j in range(count):
        found -= rates[j] * (expm1(low * sizes[j]) - low * sizes[j])
    return min(found, level * level / 2)


cdef void jumps_of_sum(Jumps *jumps, const RowNoise *noise, const double *coefficients,
                       const double *multiplicity, Py_ssize_t rows) noexcept nogil:
    """Those of Σ cᵢ eᵢ. A jump a of the share m in row i is one of cᵢ a, of the share cᵢ² m."""
    cdef Py_ssize_t i, j, k
    cdef Jumps of_rows
    cdef double c, share, total = 0.0, rest = 1.0
    memset(jumps, 0, sizeof(Jumps))
    memset(&of_rows, 0, sizeof(Jumps))
    for k in range(noise.count):
        rest -= noise.shares[k]
    for i in range(rows):
        total += multiplicity[i] * coefficients[i] * coefficients[i]
    for i in range(rows):
        c = coefficients[i]
        share = multiplicity[i] * c * c / total
        add_jump(&of_rows, c if noise.units == NULL else c * noise.units[i], share)
        if noise.skewness != NULL:
            add_jump(jumps, c * noise.skewness[i], share * max(rest, 0.0))
    for j in range(CLASSES):
        for k in range(noise.count if of_rows.shares[j] > 0 else 0):
            add_jump(jumps, of_rows.moments[j] / of_rows.shares[j] * noise.sizes[k],
                     of_rows.shares[j] * noise.shares[k])


cdef double surprise(const RowNoise *noise, const double *coefficients, const double *multiplicity,
                     Py_ssize_t rows, double level) noexcept nogil:
    """ρ: the exponent of a level of Σ cᵢ eᵢ under this noise, over that under normal noise."""
    cdef Jumps jumps
    jumps_of_sum(&jumps, noise, coefficients, multiplicity, rows)
    return 2 * exponent_of(&jumps, level) / level**2


cdef inline double outlying(double deviation, double count_size) noexcept nogil:
    return (OUTLYING_IN_FAMILY if count_size > 0 else OUTLYING) * deviation


cdef void add_outlier(double *tally, double weighted, double root, double deviation,
                      double count_size) noexcept nogil:
    """Count a weighted residual if it is one. The last two are as in `NoiseScales`."""
    if not fabs(weighted) > outlying(deviation, count_size):
        return
    cdef double size = weighted / deviation / max(count_size / root, 1.0)
    if not fabs(size) > 1:
        return
    cdef Py_ssize_t place = <Py_ssize_t>min(log2(size * size), OUTLIER_SIZES - 1)
    place += OUTLIER_SIZES * (size < 0)
    tally[place] += 1
    tally[OUTLIER_CLASSES + place] += size * size


cdef void take_outliers(RowNoise *noise, const double *tally, double total) noexcept nogil:
    """Each class's root mean square, with its sign; and its share of the `total` of squares."""
    cdef Py_ssize_t k
    cdef const double *squares = tally + OUTLIER_CLASSES
    cdef double of_outliers = 0.0
    for k in range(OUTLIER_CLASSES):
        of_outliers += squares[k]
    noise.count = 0
    for k in range(OUTLIER_CLASSES):
        if tally[k]:
            noise.sizes[noise.count] = sqrt(squares[k] / tally[k]) * (1 - 2 * (k >= OUTLIER_SIZES))
            noise.shares[noise.count] = squares[k] / max(total, of_outliers)
            noise.count += 1


def tally(const double[:, :] residuals not None, const double[:] weights,
          const double[::1] deviations not None, const double[::1] count_sizes not None):
    """Return a tally for each column of residuals, which are not yet weighted."""
    cdef Py_ssize_t i, j, count = residuals.shape[1]
    cdef bint is_weighted = weights is not None
    cdef double w = 1.0
    require(deviations.shape[0] == count_sizes.shape[0] == count)
    require(not is_weighted or weights.shape[0] == residuals.shape[0])
    result = np.zeros((count, TALLY))
    cdef double[:, ::1] tallies = result
    cdef double[::1] least = np.empty(count)
    with nogil:
        for j in range(count):
            least[j] = outlying(deviations[j], count_sizes[j]) ** 2
        for i in range(residuals.shape[0]):
            if is_weighted:
                w = weights[i]
            for j in range(count):
                if w * residuals[i, j] * residuals[i, j] > least[j]:  # Few need the root.
                    add_outlier(&tallies[j, 0], sqrt(w) * residuals[i, j], sqrt(w), deviations[j],
                                count_sizes[j])
    return result


def tally_entries(const double[:] weighted not None, const double[:] roots not None,
                  const int64_t[:] responses not None, const double[::1] deviations not None,
                  const double[::1] count_sizes not None):
    """The same of single weighted residuals, each with its row's root and its response."""
    cdef Py_ssize_t i, j, count = deviations.shape[0]
    require(weighted.shape[0] == roots.shape[0] == responses.shape[0])
    require(count_sizes.shape[0] == count)
    result = np.zeros((count, TALLY))
    cdef double[:, ::1] tallies = result
    with nogil:
        for i in range(weighted.shape[0]):
            j = responses[i]
            require(0 <= j < count)
            add_outlier(&tallies[j, 0], weighted[i], roots[i], deviations[j], count_sizes[j])
    return result


def exponent(sizes, shares, double level):
    """Return `exponent_of` for some jumps."""
    cdef Jumps jumps
    memset(&jumps, 0, sizeof(Jumps))
    for size, share in zip(sizes, shares, strict=True):
        add_jump(&jumps, size, share)
    return exponent_of(&jumps, level)
