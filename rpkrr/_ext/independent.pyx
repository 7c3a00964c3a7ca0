"""From the scores to p-values and distances under errors="iid", without the GIL.

Every response has the same law, which `NullLaw` of `rpkrr/_laws/law.py` describes. The matrices of
figures have a row for each candidate, and a column for each response.
"""

from libc.math cimport INFINITY, M_PI, cos, exp, fabs, log, sqrt

from rpkrr._ext cimport distance, laws, tail
from rpkrr._ext.dense cimport NEITHER, Arena, Matrix, exported, product, require, row
from rpkrr._ext.search cimport Search, Tried, tried_of, verdict

#: A weight below this share of the largest is rounding error.
cdef double ROUNDING = 1e-15
#: Many values of one statistic share a polynomial for their log tails, if its last coefficients are
#: below this, which is about the tail integral's own error.
cdef double TOLERANCE = 1e-9

cdef enum:
    # That polynomial has so many terms, and repays twice as many values.
    TERMS = 16


cdef struct Form:
    # One candidate's positive `weights`, and room for `form_tail`.
    const double *weights
    Py_ssize_t size
    double dof
    double *work


cdef inline double log_tail(const Form *form, double statistic) except? 1.0 nogil:
    return tail.checked(
        tail.form_tail(statistic, form.weights, form.size, form.dof, False, form.work, NULL)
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


cdef class PlainTest:
    """Of the `candidates`, for scores z in units of the noise. With no `search` it is the paper's.

    The distance is of the `orthonormal` scores, whose covariance is the `metric` if there is one.
    """

    cdef Arena arena
    cdef Search search
    cdef Tried tried
    cdef Py_ssize_t dof
    cdef bint graded
    cdef Matrix *z
    cdef Matrix *covariance
    cdef Matrix *orthonormal
    cdef Matrix *metric
    # What is found.
    cdef Matrix *weights
    cdef double *means
    cdef Matrix *values
    cdef Matrix *zscores
    cdef Matrix *logs
    cdef Matrix *verdict
    cdef Matrix *moments

    def __init__(self, candidates, Search search, z, covariance, Py_ssize_t dof, orthonormal,
                 metric, bint graded):
        self.arena, self.search, self.dof, self.graded = Arena(), search, dof, graded
        self.tried = tried_of(self.arena, candidates)
        cdef Py_ssize_t size = self.tried.coefficients.columns
        self.z = self.arena.matrix(z, size, -1)
        self.covariance = self.arena.matrix(covariance, size, size)
        self.orthonormal = self.arena.matrix(orthonormal, -1, self.z.columns)
        if metric is not None:
            self.metric = self.arena.matrix(metric, len(orthonormal), len(orthonormal))

    cdef int judge(self) except -1 nogil:
        """Each candidate's values ‖d z‖², and their own log p-values."""
        cdef Py_ssize_t i
        cdef const Matrix *forms = self.tried.coefficients
        cdef Matrix *squares = self.arena.copy(self.z)
        for i in range(squares.rows * squares.columns):
            squares.at[i] *= squares.at[i]
        self.values = product(self.arena, forms, squares, NEITHER)
        self.means = laws.means_of(self.arena, forms, self.covariance)
        if self.search is None:
            self.zscores = printed_zscores(self.arena, forms, self.covariance, self.means,
                                           self.values)
            self.logs = self.arena.cleared(self.values.rows, self.values.columns)
            return 0
        self.weights = laws.weights_of(self.arena, forms, self.covariance)
        if 0 < self.dof < self.weights.columns:
            self.weights = self.arena.columns(self.weights, 0, self.dof)
        self.search.start(self.covariance, self.weights)
        self.zscores = zscores_of(self.arena, self.weights, self.means, self.values)
        self.logs = log_tails_of(self.arena, self.weights, self.dof, self.values)
        return 0

    cdef int conclude(self) except -1 nogil:
        self.verdict = verdict(self.arena, self.search, &self.tried, self.logs, self.zscores,
                               self.values, self.means, -1)
        self.moments = distance.moments_of(self.arena, self.orthonormal, self.metric, self.graded)
        return 0

    cdef bint any_below(self, double log_p) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.logs.rows * self.logs.columns):
            if self.logs.at[i] < log_p:
                return True
        return False

    def run(self, double doubted):
        """Return the `figures`; or None, if a candidate's log p-value is below `doubted`."""
        with nogil:
            self.judge()
            if self.search is None or not self.any_below(doubted):
                self.conclude()
        return None if self.verdict == NULL else self.figures()

    def doubts(self):
        """Return the law's weights and the candidates' log p-values, once `run` has stopped."""
        require(self.weights != NULL)
        return exported(self.weights), exported(self.logs)

    def finish(self, log_pvalues):
        """Return the `figures`, with these for the candidates' own."""
        require(self.logs != NULL)
        self.logs = self.arena.matrix(log_pvalues, self.logs.rows, self.logs.columns)
        with nogil:
            self.conclude()
        return self.figures()

    cdef object figures(self):
        """The candidates' log p-values and z-scores, the verdict and the distance's moments."""
        return (exported(self.logs), exported(self.zscores), exported(self.verdict),
                exported(self.moments))


def log_tails(weights, Py_ssize_t dof, values):
    """Return the log p-values of some values, under a row of descending weights for each row."""
    cdef Arena arena = Arena()
    cdef Matrix *own = arena.matrix(values, -1, -1)
    cdef Matrix *of_law = arena.matrix(weights, own.rows, -1)
    require(of_law.columns > 0)
    with nogil:
        own = log_tails_of(arena, of_law, dof, own)
    return exported(own)
