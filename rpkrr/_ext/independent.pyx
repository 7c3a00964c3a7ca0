"""From a null's sums to p-values and distances under errors="iid", without the GIL.

Every response has the same law, which `NullLaw` of `rpkrr/_laws/law.py` describes. The matrices of
figures have a row for each candidate, and a column for each response.
"""

import numpy as np

from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.math cimport INFINITY, M_PI, cos, exp, fabs, log, sqrt
from libc.string cimport memcpy

from rpkrr._ext cimport distance, laws, tail
from rpkrr._ext.alternative cimport DOF, RSS, Tested, combined, require_tried
from rpkrr._ext.dense cimport NEITHER, SECOND, Arena, Matrix, exported, product, require, row
from rpkrr._ext.distance cimport ALONG, SPREAD, SQUARES, TRACE
from rpkrr._ext.guard cimport Guard, Judged, ResidualRows
from rpkrr._ext.search cimport Search, tried_of, verdict

#: A weight below this share of the largest is rounding error.
cdef double ROUNDING = 1e-15
#: Many values of one statistic share a polynomial for their log tails, if its last coefficients are
#: below this, which is about the tail integral's own error.
cdef double TOLERANCE = 1e-9

cdef enum:
    # That polynomial has so many terms, and repays twice as many values.
    TERMS = 16
    # The rows of a test's `noise`.
    OF_TEST = 0
    OF_DISTANCE = 1
    ITS_DOF = 2


cdef struct Form:
    # One candidate's positive `weights`, and room for `form_tail`.
    const double *weights
    Py_ssize_t size
    double dof
    double *work


cdef inline double log_tail(const Form *form, double statistic) except? 1.0 nogil:
    return tail.checked(
        tail.form_tail(statistic, form.weights, form.size, form.dof, False, form.work)
    )


cdef int chebyshev_fit(const Form *form, double middle, double radius,
                       double *coef) except -1 nogil:
    """The log tail's series in the log of the statistic. Return whether it has converged."""
    cdef Py_ssize_t i, k
    cdef double angle, value
    for k in range(TERMS):
        coef[k] = 0.0
    for i in range(TERMS):
        angle = M_PI * (i + 0.5) / TERMS
        value = log_tail(form, exp(middle + radius * cos(angle)))
        for k in range(TERMS):
            coef[k] += value * cos(k * angle) * (2.0 if k else 1.0) / TERMS
    value = max(fabs(coef[TERMS - 1]), fabs(coef[TERMS - 2]), fabs(coef[TERMS - 3]))
    return value < TOLERANCE * (1 + fabs(coef[0]))


cdef double chebyshev_at(const double *coef, double x) noexcept nogil:
    """By Clenshaw's (1955) recurrence."""
    cdef Py_ssize_t k
    cdef double last = 0.0, before = 0.0
    for k in range(TERMS - 1, 0, -1):
        last, before = coef[k] + 2 * x * last - before, last
    return coef[0] + x * last - before


cdef int write_tails(const Form *form, double *values, Py_ssize_t *places,
                     Py_ssize_t count) except -1 nogil:
    """Replace the positive statistics at these places by their log tails.

    Their range is halved until a polynomial fits it, or it holds too few to repay one.
    """
    cdef Py_ssize_t i, left = 0
    cdef double low = INFINITY, high = 0.0, middle, radius
    cdef double[TERMS] coef
    if count <= 2 * TERMS:
        for i in range(count):
            values[places[i]] = log_tail(form, values[places[i]])
        return 0
    for i in range(count):
        low, high = min(low, values[places[i]]), max(high, values[places[i]])
    middle, radius = (log(high) + log(low)) / 2, (log(high) - log(low)) / 2
    for i in range(count):
        if log(values[places[i]]) < middle:
            places[i], places[left] = places[left], places[i]
            left += 1
    if not left:
        low = log_tail(form, low)
        for i in range(count):
            values[places[i]] = low
    elif chebyshev_fit(form, middle, radius, coef):
        for i in range(count):
            values[places[i]] = chebyshev_at(coef, (log(values[places[i]]) - middle) / radius)
    else:
        write_tails(form, values, places, left)
        write_tails(form, values, places + left, count - left)
    return 0


cdef Matrix *log_tails_of(Arena arena, const Matrix *weights, Py_ssize_t dof,
                          const Matrix *values) except NULL nogil:
    cdef Py_ssize_t j, r, count
    cdef Matrix *logs = arena.copy(values)
    cdef Py_ssize_t *places = <Py_ssize_t *>arena.take(values.columns * sizeof(Py_ssize_t))
    cdef Form form = Form(NULL, 0, dof, arena.numbers(6 * weights.columns + 10))
    cdef double *own
    for j in range(values.rows):
        own, count, form.weights = row(logs, j), 0, row(weights, j)
        form.size = tail.leading_positive(form.weights, weights.columns)
        for r in range(values.columns):
            if not (own[r] > 0 and form.size):
                own[r] = 0.0
                continue
            if dof:  # A fit without any residual lies on the edge of the ratio's support.
                own[r] = min(own[r] / dof, form.weights[0] * (1 - ROUNDING))
            places[count] = r
            count += 1
        write_tails(&form, own, places, count)
        for r in range(values.columns):
            own[r] = min(own[r], 0.0)
    return logs


cdef Matrix *zscores_of(Arena arena, const Matrix *weights, const double *means,
                        const Matrix *values) except NULL nogil:
    """The values less their means, over their standard deviations √(2 Σ w²)."""
    cdef Py_ssize_t i, j, r
    cdef Matrix *zscores = arena.cleared(values.rows, values.columns)
    cdef double top, squares
    for j in range(values.rows):
        top, squares = row(weights, j)[0], 0.0
        for i in range(weights.columns):
            squares += (row(weights, j)[i] / top) ** 2
        for r in range(values.columns if top > 0 else 0):
            row(zscores, j)[r] = (row(values, j)[r] - means[j]) / top / sqrt(2 * squares)
    return zscores


cdef Matrix *printed_zscores(Arena arena, const Matrix *coefficients, const Matrix *covariance,
                             const double *means, const Matrix *values) except NULL nogil:
    """Theorem 4.5 divides by an upper bound of the variance, 2 tr((I − H) Δ⁴)."""
    cdef Py_ssize_t i, j, r
    cdef Matrix *zscores = arena.empty(values.rows, values.columns)
    cdef double bound
    for j in range(values.rows):
        bound = 0.0
        for i in range(covariance.rows):
            bound += 2 * row(coefficients, j)[i] ** 2 * row(covariance, i)[i]
        for r in range(values.columns):
            row(zscores, j)[r] = (row(values, j)[r] - means[j]) / sqrt(bound)
    return zscores


cdef inline bint is_plain(const Matrix *moments, Py_ssize_t response) noexcept nogil:
    """Whether its signal is more than its noise."""
    return row(moments, SQUARES)[response] > 2 * row(moments, TRACE)[response]


cdef class PlainTest:
    """Of the null's responses at some `places`. With no `search` it is the paper's test.

    Without `candidates` it tries the scan's. The guard acts below its `level`. The distance's noise
    is the test's on the `stated_dof`, unless those are 0. `factors` and `are_binary` are over the
    places.
    """

    def __init__(self, Tested tested not None, places, candidates, Search search, dispersion,
                 double stated_dof, factors, are_binary, double level):
        cdef Arena arena = Arena()
        cdef Py_ssize_t r, count = len(places)
        self.arena, self.tested, self.search, self.count = arena, tested, search, count
        self.guard, self.stated_dof = Guard(tested, search, level, are_binary), stated_dof
        self.test.places, self.test.dof = arena.integers(places, count), dispersion.dof
        self.of_null = arena.vector(dispersion.of_null, tested.null.cross.columns)
        self.of_noise = arena.vector(dispersion.of_noise, tested.null.cross.columns)
        require(len(are_binary) == count)
        for r in range(count):
            require(0 <= self.test.places[r] < tested.null.cross.columns)
        if factors is not None:
            self.factors = arena.vector(factors, count)
        if candidates is not None:
            self.test.tried = tried_of(arena, candidates)

    cdef int standardise(self) except -1 nogil:
        """z in units of the noise. A distance's variance of the noise leaves out any signal."""
        cdef Py_ssize_t i, r, place
        cdef double rss, unexplained, dof, variance, left
        self.noise = self.arena.empty(3, self.count)
        self.test.z = self.arena.empty(self.tested.size, self.count)
        self.test.deviations = self.arena.numbers(self.count)
        self.test.count_sizes = self.arena.zeros(self.count)
        for r in range(self.count):
            place = self.test.places[r]
            rss, unexplained = self.tested.null.rss[place], row(self.tested.figures, RSS)[place]
            variance = self.of_null[place] + self.of_noise[place] * min(unexplained, rss)
            dof, left = self.stated_dof, 1.0
            if not self.stated_dof:
                dof = max(row(self.tested.figures, DOF)[place], 1.0)
                left = max(unexplained / dof / (rss / self.tested.null.dof), DBL_EPSILON**2)
            row(self.noise, OF_TEST)[r] = variance
            row(self.noise, OF_DISTANCE)[r], row(self.noise, ITS_DOF)[r] = variance * left, dof
            self.test.deviations[r] = sqrt(variance)
            if self.factors != NULL:
                self.test.count_sizes[r] = sqrt(variance / self.factors[r])
            for i in range(self.tested.size):
                row(self.test.z, i)[r] = row(self.tested.z, i)[place] / self.test.deviations[r]
        return 0

    cdef int judge(self) except -1 nogil:
        """Each candidate's values ‖d z‖², and their own log p-values."""
        cdef Py_ssize_t i
        cdef Judged *test = &self.test
        cdef const Matrix *forms = test.tried.coefficients
        cdef const Matrix *covariance = self.tested.covariance
        cdef Matrix *squares = self.arena.copy(test.z)
        for i in range(squares.rows * squares.columns):
            squares.at[i] *= squares.at[i]
        test.values = product(self.arena, forms, squares, NEITHER)
        test.means = laws.means_of(self.arena, forms, covariance)
        if self.search is None:
            self.zscores = printed_zscores(self.arena, forms, covariance, test.means, test.values)
            test.logs = self.arena.cleared(test.values.rows, test.values.columns)
            return 0
        test.weights = laws.weights_of(self.arena, forms, covariance)
        if 0 < test.dof < test.weights.columns:
            test.weights = self.arena.columns(test.weights, 0, test.dof)
        self.search.take(&test.tried)
        self.search.start(covariance, test.weights)
        self.zscores = zscores_of(self.arena, test.weights, test.means, test.values)
        test.logs = log_tails_of(self.arena, test.weights, test.dof, test.values)
        return 0

    cdef int measure(self) except -1 nogil:
        """The distance's moments, from the orthonormal scores in units of its noise."""
        cdef Py_ssize_t i, r
        cdef Matrix *z = self.arena.transposed(self.test.z)
        cdef double scale
        self.orthonormal = combined(self.arena, z, &self.tested.orthonormal)
        for r in range(self.count):
            scale = sqrt(row(self.noise, OF_TEST)[r] / row(self.noise, OF_DISTANCE)[r])
            for i in range(self.orthonormal.columns):
                row(self.orthonormal, r)[i] *= scale
        self.moments = distance.moments_of(self.arena, self.arena.transposed(self.orthonormal),
                                           self.tested.metric, self.tested.graded)
        for r in range(self.count):  # The noise is itself estimated.
            row(self.moments, SPREAD)[r] += (
                row(self.moments, TRACE)[r] ** 2 / row(self.noise, ITS_DOF)[r]
            )
        return 0

    cdef int measure_along(self, ResidualRows rows) except -1 nogil:
        """A family's variance moves with its mean, so along a plain signal it is not the null's.

        For that departure f, it is Σ f² e² / Σ f² over the pilot's smoothed residuals e.
        """
        cdef Py_ssize_t i, k, r
        cdef Matrix *coordinates = rows.arena.empty(rows.count, self.orthonormal.columns)
        for k in range(rows.count):
            memcpy(row(coordinates, k), row(self.orthonormal, rows.responses[k]),
                   coordinates.columns * sizeof(double))
        cdef Matrix *functions = combined(rows.arena, self.tested.to_z, &self.tested.orthonormal)
        cdef Matrix *departures = rows.at_rows(product(rows.arena, functions, coordinates, SECOND))
        cdef Matrix *left = rows.smoothed(self.tested, &self.test)
        cdef double length, variance
        for k in range(rows.count):
            r, length, variance = rows.responses[k], 0.0, 0.0
            if not is_plain(self.moments, r):
                continue
            for i in range(left.columns):
                length += row(departures, k)[i] ** 2
                variance += (row(departures, k)[i] * row(left, k)[i]) ** 2
            variance /= max(length, DBL_MIN) * row(self.noise, OF_DISTANCE)[r]
            row(self.moments, ALONG)[r] = max(variance, 1.0)
        return 0

    cdef int raise_logs(self, const Matrix *logs, const Matrix *where) except -1 nogil:
        """Raise the candidates' log p-values to these, where a matrix is not 0."""
        cdef Py_ssize_t i
        for i in range(logs.rows * logs.columns):
            if where.at[i]:
                self.test.logs.at[i] = max(self.test.logs.at[i], logs.at[i])
        return 0

    cdef int conclude(self) except -1 nogil:
        self.verdict = verdict(self.arena, self.search, &self.test.tried, self.test.logs,
                               self.zscores, self.test.values, self.test.means, -1)
        return 0

    cdef bint complete(self, ResidualRows rows) except -1 nogil:
        """From the null's sums on, as far as the pilot's `rows` allow. Return whether it is done.

        Once the guard has had what it lacked, a second call goes on from there.
        """
        cdef Py_ssize_t r
        if self.verdict != NULL:
            return True
        if self.test.z == NULL:
            self.tested.find()
            if self.test.tried.coefficients == NULL:
                self.test.tried = self.tested.scan
            require_tried(self.tested, &self.test.tried)
            self.standardise()
            self.judge()
            self.guard.start(&self.test)
            if self.tested.measured:
                self.measure()
        if rows is not None:
            rows.require_of(self.tested, &self.test)
            for r in range(self.count if self.moments != NULL and self.factors != NULL else 0):
                if is_plain(self.moments, r):
                    self.measure_along(rows)
                    break
        if not self.guard.run(rows):
            return False
        cdef Matrix *shrunk
        if self.search is not None:
            shrunk = self.guard.shrunk()
            self.raise_logs(log_tails_of(self.arena, self.test.weights, self.test.dof, shrunk),
                            shrunk)
        self.conclude()
        return True

    def run(self, ResidualRows rows):
        """Return what `complete` does."""
        cdef bint is_done
        with nogil:
            is_done = self.complete(rows)
        return is_done

    @property
    def is_done(self):
        return self.verdict != NULL

    def plain_signals(self):
        """Return the responses that `find_along` is for."""
        if self.moments == NULL or self.factors == NULL:
            return np.empty(0, np.intp)
        return np.flatnonzero([is_plain(self.moments, r) for r in range(self.count)])

    def find_along(self, ResidualRows rows not None):
        """Take the step `measure_along`."""
        require(self.moments != NULL)
        rows.require_of(self.tested, &self.test)
        with nogil:
            self.measure_along(rows)

    def doubt(self, log_pvalues):
        """Raise the candidates' log p-values to these, once the test is done."""
        require(self.verdict != NULL)
        cdef Matrix *logs = self.arena.matrix(log_pvalues, self.test.logs.rows, self.count)
        with nogil:
            self.raise_logs(logs, self.test.logs)
            self.conclude()

    def figures(self):
        """Return the candidates' log p-values and z-scores, the verdict, the distance's moments if
        it is measured, and the noise."""
        require(self.verdict != NULL)
        return (exported(self.test.logs), exported(self.zscores), exported(self.verdict),
                None if self.moments == NULL else exported(self.moments), exported(self.noise))


def log_tails(weights, Py_ssize_t dof, values):
    """Return the log p-values of some values, under a row of descending weights for each row."""
    cdef Arena arena = Arena()
    cdef Matrix *own = arena.matrix(values, -1, -1)
    cdef Matrix *of_law = arena.matrix(weights, own.rows, -1)
    require(of_law.columns > 0)
    with nogil:
        own = log_tails_of(arena, of_law, dof, own)
    return exported(own)
