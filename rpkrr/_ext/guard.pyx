"""Keep the i.i.d. test's size when the noise is not normal and a few rows carry weight.

The normal law takes an event in a sparse corner, or three events close together, for a
one-in-a-billion signal. The guard looks along the direction in which a candidate found its
signal. There the statistic is a weighted sum of the residuals, whose tail it finds under the noise
that the data show. The statistic's excess is shrunk by the ratio ρ of the two tails' exponents.
docs/derivations/guard.md derives it, and explains each constant.
"""

import numpy as np

from libc.float cimport DBL_MIN
from libc.math cimport fabs, log, sqrt
from libc.stdint cimport int64_t

from rpkrr._ext cimport jumps, tail
from rpkrr._ext.alternative cimport RSS, Tested
from rpkrr._ext.dense cimport (
    NEITHER,
    SECOND,
    Arena,
    Matrix,
    dot,
    exported,
    exported_integers,
    exported_vector,
    product,
    require,
    row,
)
from rpkrr._ext.held_rows cimport HeldRows
from rpkrr._ext.jumps cimport TALLY, RowNoise
from rpkrr._ext.search cimport Search

# studies/calibration.py and studies/families.py check the first three.
#: For the heaviest tails the laws cross sooner: this share of the way from the level to the mean.
cdef double RETREAT = 0.3
#: A departure from normal noise counts once it is this many of a normal sample's standard errors.
cdef double SIGNIFICANT = 3.0
#: The guard acts when the weighted sum's skewness and kurtosis may add up to this.
cdef double MATERIAL = 0.1
#: A row whose weight has a smaller root carries nothing, and its reciprocal must not overflow.
cdef double LEAST_ROOT = 1e-50
LEAST_WEIGHT_ROOT = LEAST_ROOT

cpdef enum Stage:
    # Most responses are settled by one of three tests, each costlier than the one before:
    # whether a p-value is small, the noise is suspect, and some candidate's sum is far from normal.
    SETTLED
    SMALL
    SUSPECT
    FAR


cdef struct Shape:
    double skew
    double kurtosis


cdef Shape noise_shape(const double *noise, Py_ssize_t count, double variance,
                       Py_ssize_t n) noexcept nogil:
    """From so many of n rows: the absolute skewness and the excess kurtosis, or zeros if neither is
    significant. `variance` is the mean square of all n."""
    cdef Py_ssize_t i
    cdef double mean_square = dot(noise, noise, count) / count, mean = 0.0
    # In units of the root mean square, no fourth power overflows.
    cdef double e, scale = 1 / max(sqrt(mean_square), DBL_MIN)
    cdef double second = 0.0, third = 0.0, fourth = 0.0
    for i in range(count):
        mean += noise[i]
    mean /= count
    for i in range(count):
        e = (noise[i] - mean) * scale
        second += e * e
        third += e * e * e
        fourth += (e * e) * (e * e)
    cdef Shape shape = Shape(0.0, 0.0)
    if second * second > DBL_MIN:
        shape.skew = fabs(sqrt(count) * third) / (second * sqrt(second))
        shape.kurtosis = max(count * fourth / (second * second) - 3, 0.0)
    # This share of the variance lies in rows that the sample missed, as it may rare events. Fewer
    # than one row in `count` holds it, which implies so much kurtosis.
    cdef double missed = 1 - mean_square / max(variance, DBL_MIN)
    if count < n and missed > SIGNIFICANT * sqrt(2.0 / count):
        shape.kurtosis = max(shape.kurtosis, count * missed**2)
    if shape.skew > SIGNIFICANT * sqrt(6.0 / count):
        return shape
    return shape if shape.kurtosis > SIGNIFICANT * sqrt(24.0 / count) else Shape(0.0, 0.0)


cdef double departure(const double *c, const double *multiplicity, Py_ssize_t rows, double skew,
                      double kurtosis) noexcept nogil:
    """Σ cᵢ eᵢ has at most the noise's `skew` times Σ |cᵢ|³, and `kurtosis` times Σ cᵢ⁴."""
    cdef Py_ssize_t i
    cdef double square, hidden = 1.0, third = 0.0, fourth = 0.0
    for i in range(rows):
        square = multiplicity[i] * c[i] * c[i]
        hidden -= square
        third += square * fabs(c[i])
        fourth += square * c[i] * c[i]
    # Σ cᵢ² is 1. At worst, what the sample lacks of that is in one row.
    hidden = max(hidden, 0.0)
    return skew * (third + hidden * sqrt(hidden)) + kurtosis * (fourth + hidden * hidden)


cdef class ResidualRows:
    """A sample's rows of the `design`, with the `root` of their weights and their `multiplicity`.

    Some of a test's `responses` have a column each of the null's weighted `residuals`, and under a
    family of V′(μ) in `slopes`. A step that needs neither may be given None. The rows may be all.
    """

    def __init__(self, HeldRows design not None, root, multiplicity, responses, residuals, slopes,
                 bint are_all):
        self.arena, self.design, self.are_all = Arena(), design, are_all
        self.count = len(responses)
        self.responses = self.arena.integers(responses, self.count)
        self.root = self.arena.vector(root, design.count)
        self.multiplicity = self.arena.vector(multiplicity, design.count)
        if residuals is not None:
            self.residuals = self.arena.matrix(residuals.T, self.count, design.count)
        if slopes is not None:
            self.slopes = self.arena.matrix(slopes.T, self.count, design.count)

    cdef int require_of(self, Tested tested, const Judged *test) except -1 nogil:
        cdef Py_ssize_t k
        require(test.z != NULL and self.design.width == tested.to_z.rows)
        for k in range(self.count):
            require(0 <= self.responses[k] < test.z.columns)
        return 0

    cdef Matrix *at_rows(self, const Matrix *coef) except NULL nogil:
        """The weighted X @ coef, with a row for each column of that."""
        cdef Matrix *columns = self.design.times(self.arena, coef, self.root)
        cdef Matrix *found = self.arena.transposed(columns)
        self.arena.release(columns.at)
        return found

    cdef Matrix *smoothed(self, Tested tested, const Judged *test) except NULL nogil:
        """What each response's smooth leaves of its residuals, in a row each."""
        cdef Py_ssize_t i, k
        cdef Matrix *coef = self.arena.empty(self.design.width, self.count)
        require(self.residuals != NULL)
        for i in range(coef.rows):
            for k in range(self.count):
                row(coef, i)[k] = row(tested.coef, i)[test.places[self.responses[k]]]
        cdef Matrix *left = self.at_rows(coef)
        for i in range(left.rows * left.columns):
            left.at[i] = self.residuals.at[i] - left.at[i]
        return left


cdef class Guard:
    """It acts below this `level` of the search's log p-value.

    Threads may take different responses through one step together, each with rows of its own.
    """

    def __init__(self, Tested tested not None, Search search, double level, are_binary):
        self.arena, self.tested, self.search, self.level = Arena(), tested, search, level
        self.are_binary = self.arena.integers(are_binary, len(are_binary))

    cdef int start(self, const Judged *test) except -1 nogil:
        """Mark the responses that have a small p-value."""
        cdef Py_ssize_t j, r, count = test.z.columns
        self.test = test[0]
        self.stages = <int64_t *>self.arena.take(count * sizeof(int64_t))
        self.skews, self.kurtoses = self.arena.zeros(count), self.arena.zeros(count)
        self.ratios = self.arena.empty(test.logs.rows, count)
        for r in range(count):
            self.stages[r] = SETTLED
            for j in range(test.logs.rows):
                row(self.ratios, j)[r] = 1.0
                if self.search is not None and row(test.logs, j)[r] < self.level:
                    self.stages[r] = SMALL
        return 0

    cdef bint any_at(self, int64_t stage) noexcept nogil:
        cdef Py_ssize_t r
        for r in range(self.test.z.columns):
            if self.stages[r] == stage:
                return True
        return False

    cdef int describe(self, ResidualRows rows) except -1 nogil:
        """The shape of the noise at the pilot's rows. A family's own events skew it too."""
        cdef Py_ssize_t i, k, r, count = rows.design.count, n = self.tested.null.n
        cdef Matrix *left = rows.smoothed(self.tested, &self.test)
        cdef double rss, inverse_weights = 0.0
        cdef Shape shape
        for i in range(count):
            inverse_weights += 1 / (max(rows.root[i], LEAST_ROOT) * max(rows.root[i], LEAST_ROOT))
        for k in range(rows.count):
            r = rows.responses[k]
            if self.stages[r] == SMALL:
                rss = row(self.tested.figures, RSS)[self.test.places[r]]
                shape = noise_shape(row(left, k), count, rss / n, n)
                self.skews[r] = max(shape.skew,
                                    self.test.count_sizes[r] * sqrt(inverse_weights / count))
                self.kurtoses[r] = shape.kurtosis
                self.stages[r] = SUSPECT if self.skews[r] or shape.kurtosis else SETTLED
        return 0

    cdef int cross(self) except -1 nogil:
        """Each candidate's own log p-value at which the search's is at the level."""
        cdef Py_ssize_t j
        cdef double own = self.search.unadjusted(self.level)
        self.crossings = self.arena.numbers(self.test.logs.rows)
        for j in range(self.test.logs.rows):
            self.crossings[j] = own + log(self.test.tried.priors[j])
        return 0

    cdef int find(self, ResidualRows rows, Finds *finds, Py_ssize_t candidate,
                  int64_t stage) except -1 nogil:
        """For the responses at a stage that are beyond the candidate's crossing.

        The statistic Σ d² z² is g·z for g = d² z, which is scaled to give g·z unit variance.
        """
        cdef Py_ssize_t owner = self.test.tried.components[candidate]
        cdef Py_ssize_t i, k, r, start = self.tested.components[owner].start
        cdef Py_ssize_t stop = self.tested.components[owner].stop
        finds.count = 0
        finds.places = <Py_ssize_t *>rows.arena.take(rows.count * sizeof(Py_ssize_t))
        for k in range(rows.count):
            r = rows.responses[k]
            if self.stages[r] == stage:
                finds.places[finds.count] = k
                finds.count += row(self.test.logs, candidate)[r] < self.crossings[candidate]
        if not finds.count:
            return 0
        cdef Matrix *gradients = rows.arena.empty(finds.count, stop - start)
        cdef double z, spread
        finds.levels = rows.arena.zeros(finds.count)
        for k in range(finds.count):
            for i in range(start, stop):
                z = row(self.test.z, i)[rows.responses[finds.places[k]]]
                row(gradients, k)[i - start] = row(self.test.tried.coefficients, candidate)[i] * z
                finds.levels[k] += row(gradients, k)[i - start] * z
        cdef Matrix *covariance = rows.arena.corner(self.tested.covariance, start, stop)
        cdef Matrix *moved = product(rows.arena, gradients, covariance, NEITHER)
        for k in range(finds.count):
            spread = sqrt(dot(row(gradients, k), row(moved, k), gradients.columns))
            finds.levels[k] /= spread
            for i in range(gradients.columns):
                row(gradients, k)[i] /= spread
        cdef Matrix *to_z = rows.arena.columns(self.tested.to_z, start, stop)
        finds.sums = rows.at_rows(product(rows.arena, to_z, gradients, SECOND))
        return 0

    cdef int sift(self, ResidualRows rows) except -1 nogil:
        """Keep the responses that have a sum which is far from normal, by the pilot's rows."""
        cdef Py_ssize_t j, k, r
        cdef Finds finds
        for j in range(self.test.logs.rows):
            self.find(rows, &finds, j, SUSPECT)
            for k in range(finds.count):
                r = rows.responses[finds.places[k]]
                if departure(row(finds.sums, k), rows.multiplicity, rows.design.count,
                             self.skews[r], self.kurtoses[r]) > MATERIAL:
                    self.stages[r] = FAR
            if finds.count:
                rows.arena.release(finds.sums.at)
        for k in range(rows.count):
            if self.stages[rows.responses[k]] == SUSPECT:
                self.stages[rows.responses[k]] = SETTLED
        return 0

    cdef Matrix *tallies(self, ResidualRows rows) except NULL nogil:
        """Of the outliers, where these rows are all the data's."""
        cdef Py_ssize_t i, k, r
        cdef Matrix *tallies = rows.arena.cleared(rows.count, TALLY)
        for k in range(rows.count):
            r = rows.responses[k]
            for i in range(rows.design.count):
                jumps.add_outlier(row(tallies, k), row(rows.residuals, k)[i], rows.root[i],
                                  self.test.deviations[r], self.test.count_sizes[r])
        return tallies

    cdef int weigh(self, ResidualRows rows, const Matrix *tallies) except -1 nogil:
        """ρ for each candidate beyond its crossing. The rows hold all that have influence."""
        cdef Py_ssize_t j, k, r, place
        cdef RowNoise *noises = <RowNoise *>rows.arena.take(rows.count * sizeof(RowNoise))
        cdef Finds finds
        for k in range(rows.count):
            r = rows.responses[k]
            row_noise(&noises[k], rows, k, self.test.count_sizes[r], row(tallies, k))
            # The family's own jumps are all that 0/1 data can have, whatever a row's trials.
            noises[k].count *= not self.are_binary[r]
        for j in range(self.test.logs.rows):
            self.find(rows, &finds, j, FAR)
            for k in range(finds.count):
                place = finds.places[k]
                row(self.ratios, j)[rows.responses[place]] = jumps.surprise(
                    &noises[place], row(finds.sums, k), rows.multiplicity, rows.design.count,
                    finds.levels[k],
                )
            if finds.count:
                rows.arena.release(finds.sums.at)
        for k in range(rows.count):
            self.stages[rows.responses[k]] = SETTLED
        return 0

    cdef bint run(self, ResidualRows rows) except -1 nogil:
        """Take the steps that any rows of the pilot allow. Return whether it is done."""
        if rows is not None and self.any_at(SMALL):
            self.describe(rows)
            if self.any_at(SUSPECT):
                self.cross()
                self.sift(rows)
            if rows.are_all and self.any_at(FAR):
                self.weigh(rows, self.tallies(rows))
        return not (self.any_at(SMALL) or self.any_at(SUSPECT) or self.any_at(FAR))

    cdef Matrix *shrunk(self) except NULL nogil:
        """The values that have a ρ, shrunk toward their crossings but not past them; or else 0."""
        cdef Py_ssize_t j, r
        cdef const Matrix *weights = self.test.weights
        cdef Matrix *shrunk = self.arena.cleared(self.ratios.rows, self.ratios.columns)
        cdef double *work = self.arena.numbers(6 * weights.columns + 10)
        cdef double value, ratio, pivot, crossing
        for j in range(shrunk.rows):
            crossing = 0.0
            for r in range(shrunk.columns):
                value, ratio = row(self.test.values, j)[r], row(self.ratios, j)[r]
                if ratio == 1:
                    continue
                if not crossing:
                    crossing = max(self.test.dof, 1) * tail.quantile(
                        self.crossings[j], row(weights, j),
                        tail.leading_positive(row(weights, j), weights.columns), self.test.dof, work
                    )
                pivot = crossing - RETREAT * (1 - ratio) * (crossing - self.test.means[j])
                row(shrunk, j)[r] = min(max(pivot + ratio * (value - pivot), crossing), value)
        return shrunk

    def responses_at(self, Stage stage):
        """Return the places of those, once the test has started."""
        require(self.stages != NULL)
        return np.flatnonzero(exported_integers(self.stages, self.test.z.columns) == stage)

    def scales(self):
        """Return the fields of `NoiseScales`."""
        require(self.stages != NULL)
        return (exported_vector(self.test.deviations, self.test.z.columns),
                exported_vector(self.test.count_sizes, self.test.z.columns))

    def found_ratios(self):
        """Return ρ, in a row for each candidate."""
        require(self.stages != NULL)
        return exported(self.ratios)

    def find_crossings(self):
        """Take the step `cross`, which comes before any suspect is sifted."""
        require(self.stages != NULL and self.search is not None)
        with nogil:
            self.cross()

    def advance(self, ResidualRows rows not None, tallies=None):
        """Take the next step for the responses of these rows. The last needs their tallies."""
        rows.require_of(self.tested, &self.test)
        require(rows.count > 0)
        cdef int64_t stage = self.stages[rows.responses[0]]
        require(stage == SMALL or self.crossings != NULL)
        cdef Matrix *own = rows.arena.matrix(tallies, rows.count, TALLY) if stage == FAR else NULL
        with nogil:
            if stage == SMALL:
                self.describe(rows)
            elif stage == SUSPECT:
                self.sift(rows)
            elif stage == FAR:
                self.weigh(rows, own)


cdef int row_noise(RowNoise *noise, ResidualRows rows, Py_ssize_t k, double count_size,
                   const double *tally) except -1 nogil:
    """That of the rows' k-th response. Under a family, one count is `count_size` / √w in a row."""
    cdef Py_ssize_t i, count = rows.design.count
    cdef double size, total = 0.0
    cdef double *units = NULL
    cdef double *skewness = NULL
    if rows.slopes != NULL:
        units, skewness = rows.arena.numbers(count), rows.arena.numbers(count)
    for i in range(count):
        if units == NULL:
            total += rows.multiplicity[i]
            continue
        size = count_size / max(rows.root[i], LEAST_ROOT)
        units[i], skewness[i] = max(size, 1.0), row(rows.slopes, k)[i] * size
        total += rows.multiplicity[i] / (units[i] * units[i])
    noise.units, noise.skewness = units, skewness
    jumps.take_outliers(noise, tally, total)
    return 0


def noise_shapes(residuals, const double[::1] variances not None, Py_ssize_t n):
    """Return the `noise_shape` of each column, as a row of skewnesses and one of kurtoses."""
    cdef Arena arena = Arena()
    cdef Matrix *noise = arena.matrix(residuals.T, variances.shape[0], -1)
    cdef Matrix *found = arena.empty(2, noise.rows)
    cdef Py_ssize_t k
    cdef Shape shape
    with nogil:
        for k in range(noise.rows):
            shape = noise_shape(row(noise, k), noise.columns, variances[k], n)
            row(found, 0)[k], row(found, 1)[k] = shape.skew, shape.kurtosis
    return exported(found)
