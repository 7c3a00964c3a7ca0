"""The guard's algebra: the tail of a weighted sum of noise that is normal plus Poisson jumps.

Such a law of mean 0 and variance 1 is fixed by the share mⱼ of the variance that comes from
jumps of each size xⱼ. Its cumulant generating function is, in Kolmogorov's canonical form,

    K(t) = (1 − Σ mⱼ) t²/2 + Σ mⱼ (exp(t xⱼ) − 1 − t xⱼ) / xⱼ².

`rpkrr/_inference/guard.py` says what goes in, and docs/derivations/guard.md derives each step.
"""

import numpy as np

from libc.math cimport expm1, fabs, log1p, sqrt
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy, memset

from rpkrr._ext.dense cimport NEITHER, SECOND, Arena, Matrix, dot, product, require, row
from rpkrr._ext.held_rows cimport HeldRows

#: A jump below this is normal to six digits, and its formula would lose more than those.
cdef double SMALLEST = 1e-7
#: exp overflows soon after this.
cdef double LARGEST_EXPONENT = 500.0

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


cdef struct RowNoise:
    # One response's. Its `count` classes of outliers have their sizes in each row's `units`. The
    # rest of the variance is in jumps of the size `skewness`. Gaussian noise has neither array.
    Py_ssize_t count
    const double *sizes
    const double *shares
    const double *units
    const double *skewness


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


cdef struct Finds:
    # Where one candidate found its signal, for `count` of the responses. Each has its `place` among
    # them, its observed `level`, and a row of the coefficients c of its sum.
    Py_ssize_t count
    Py_ssize_t *places
    double *levels
    Matrix *sums


cdef class Signals:
    """Some responses' standardised scores z, in a column each, which are those of X @ `to_z`.

    Each candidate has a row of `coefficients` d², and the scores between its two `ends`. It is
    judged for the responses that it marks as `beyond` its crossing. The `rows` of X are a sample's,
    with the `root` of their weights and their `multiplicity`.
    """

    cdef Arena arena
    cdef HeldRows rows
    cdef const double *root
    cdef const double *multiplicity
    cdef Matrix *to_z
    cdef Matrix *coefficients
    cdef Matrix *covariance
    cdef Matrix *z
    cdef Matrix *beyond
    cdef const int64_t *ends

    def __init__(self, HeldRows rows not None, root, multiplicity, to_z, coefficients, ends,
                 covariance, z, beyond):
        cdef Arena arena = Arena()
        self.arena, self.rows, self.to_z = arena, rows, arena.matrix(to_z, rows.width, -1)
        cdef Py_ssize_t size = self.to_z.columns
        self.root = arena.vector(root, rows.count)
        self.multiplicity = arena.vector(multiplicity, rows.count)
        self.coefficients = arena.matrix(coefficients, -1, size)
        self.covariance, self.z = arena.matrix(covariance, size, size), arena.matrix(z, size, -1)
        self.beyond = arena.matrix(beyond, self.coefficients.rows, self.z.columns)
        self.ends = arena.integers(ends.ravel(), 2 * self.coefficients.rows)
        require((0 <= ends[:, 0]).all() and (np.diff(ends) >= 0).all() and ends.max() <= size)

    cdef int find(self, Arena arena, Finds *finds, Py_ssize_t candidate,
                  const unsigned char *settled) except -1 nogil:
        """The statistic Σ d² z² is g·z for g = d² z, which is scaled to give g·z unit variance."""
        cdef Py_ssize_t i, k, start = self.ends[2 * candidate], stop = self.ends[2 * candidate + 1]
        finds.count = 0
        finds.places = <Py_ssize_t *>arena.take(self.z.columns * sizeof(Py_ssize_t))
        for k in range(self.z.columns):
            if row(self.beyond, candidate)[k] and (settled == NULL or not settled[k]):
                finds.places[finds.count] = k
                finds.count += 1
        cdef Matrix *gradients = arena.empty(finds.count, stop - start)
        cdef double z, spread
        finds.levels = arena.zeros(finds.count)
        for k in range(finds.count):
            for i in range(start, stop):
                z = row(self.z, i)[finds.places[k]]
                row(gradients, k)[i - start] = row(self.coefficients, candidate)[i] * z
                finds.levels[k] += row(gradients, k)[i - start] * z
        if not finds.count:
            return 0
        cdef Matrix *covariance = arena.corner(self.covariance, start, stop)
        cdef Matrix *moved = product(arena, gradients, covariance, NEITHER)
        for k in range(finds.count):
            spread = sqrt(dot(row(gradients, k), row(moved, k), gradients.columns))
            finds.levels[k] /= spread
            for i in range(gradients.columns):
                row(gradients, k)[i] /= spread
        cdef Matrix *coef = product(arena, arena.columns(self.to_z, start, stop), gradients, SECOND)
        finds.sums = arena.transposed(self.rows.times(arena, coef, self.root))
        return 0

    cdef double departure(self, const double *c, double skew, double kurtosis) noexcept nogil:
        """Σ cᵢ eᵢ has at most the noise's `skew` times Σ |cᵢ|³, and `kurtosis` times Σ cᵢ⁴."""
        cdef Py_ssize_t i
        cdef double square, hidden = 1.0, third = 0.0, fourth = 0.0
        for i in range(self.rows.count):
            square = self.multiplicity[i] * c[i] * c[i]
            hidden -= square
            third += square * fabs(c[i])
            fourth += square * c[i] * c[i]
        # Σ cᵢ² is 1. At worst, what the sample lacks of that is in one row.
        hidden = max(hidden, 0.0)
        return skew * (third + hidden * sqrt(hidden)) + kurtosis * (fourth + hidden * hidden)

    def are_material(self, const double[:] skew not None, const double[:] kurtosis not None,
                     double least):
        """Return whether some candidate's `departure` is above the `least`, for each response."""
        require(skew.shape[0] == kurtosis.shape[0] == self.z.columns > 0)
        cdef unsigned char[::1] found = np.zeros(self.z.columns, np.uint8)
        cdef Py_ssize_t j, k, r
        cdef Finds finds
        cdef Arena arena
        for j in range(self.coefficients.rows):
            arena = Arena()
            with nogil:
                self.find(arena, &finds, j, &found[0])
                for k in range(finds.count):
                    r = finds.places[k]
                    found[r] = self.departure(row(finds.sums, k), skew[r], kurtosis[r]) > least
        return np.asarray(found).astype(bool)

    def ratios(self, sizes, shares, units, skewness):
        """Return how surprising each level is under its noise, beside under normal noise.

        The arguments are those of `RowNoise`, in a row for each response. The last two may be None.
        """
        cdef Py_ssize_t j, k, r, count = self.z.columns, rows = self.rows.count
        cdef Matrix *of_outliers = self.arena.matrix(sizes, count, -1)
        cdef Matrix *their_shares = self.arena.matrix(shares, count, of_outliers.columns)
        cdef Matrix *in_units = NULL if units is None else self.arena.matrix(units, count, rows)
        cdef Matrix *skews = NULL if skewness is None else self.arena.matrix(skewness, count, rows)
        cdef double[:, ::1] found = np.ones((self.coefficients.rows, count))
        cdef RowNoise noise = RowNoise(of_outliers.columns, NULL, NULL, NULL, NULL)
        cdef Finds finds
        cdef Jumps jumps
        cdef Arena arena
        for j in range(self.coefficients.rows):
            arena = Arena()
            with nogil:
                self.find(arena, &finds, j, NULL)
                for k in range(finds.count):
                    r = finds.places[k]
                    noise.sizes, noise.shares = row(of_outliers, r), row(their_shares, r)
                    noise.units = NULL if in_units == NULL else row(in_units, r)
                    noise.skewness = NULL if skews == NULL else row(skews, r)
                    jumps_of_sum(&jumps, &noise, row(finds.sums, k), self.multiplicity, rows)
                    found[j, r] = 2 * exponent_of(&jumps, finds.levels[k]) / finds.levels[k] ** 2
        return np.asarray(found)


def exponent(sizes, shares, double level):
    """Return `exponent_of` for some jumps."""
    cdef Jumps jumps
    memset(&jumps, 0, sizeof(Jumps))
    for size, share in zip(sizes, shares, strict=True):
        add_jump(&jumps, size, share)
    return exponent_of(&jumps, level)
