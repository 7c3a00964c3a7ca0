"""The default errors' test of one response, from its null's sums and rows, without the GIL.

Each sampled row is a group of its own. `rpkrr/_inference/error_models/row_test.py` says what goes
in, and docs/derivations/sandwich.md derives each step.
"""

from libc.float cimport DBL_MIN
from libc.math cimport fabs, log, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from rpkrr._ext cimport distance, events, laws, sandwich
from rpkrr._ext.alternative cimport Combination, Smoothed, Tested, combined, require_tried
from rpkrr._ext.dense cimport (
    FIRST,
    NEITHER,
    SECOND,
    Arena,
    Matrix,
    add_product,
    congruent,
    dot,
    exported,
    gram_of_columns,
    product,
    require,
    row,
    squares_times,
)
from rpkrr._ext.events cimport Noise
from rpkrr._ext.guard cimport ResidualRows
from rpkrr._ext.held_rows cimport HeldRows
from rpkrr._ext.independent cimport PlainTest
from rpkrr._ext.laws cimport Law
from rpkrr._ext.sandwich cimport Scores, Steadier, Terms
from rpkrr._ext.search cimport Search, Tried, tried_of, verdict

#: A leverage within this of 1 is 1 but for rounding: the fit is exact there.
cdef double ROUNDING = 1e-7


cdef class RowTest:
    cdef Arena arena
    # The rows, as `Rows` of row_test.py. `squared_scores` and the sizes are NULL if there are none.
    cdef HeldRows design
    cdef Py_ssize_t count
    cdef double *root
    cdef double *residuals
    cdef double *inflation
    cdef double *family_sizes
    cdef double *plain_sizes
    cdef Matrix *squared_scores
    cdef bint are_whole, are_of_z
    cdef Py_ssize_t factors, level_count
    cdef const int64_t *levels
    cdef const double *level_weights
    # The null, as `Leverage` there.
    cdef double *leverage
    cdef double *of_residuals
    cdef Matrix *inverse
    cdef Matrix *lost
    cdef Matrix *mixed
    # The response at this place, in its `unit`, and the rest of `Problem` there.
    cdef Tested tested
    cdef Py_ssize_t response
    cdef double unit, share_seen
    cdef bint is_steadied
    cdef Tried tried
    cdef Search search
    # What `tested` has found of it.
    cdef Matrix *to_z
    cdef Smoothed *ridge
    cdef Matrix *to_curved
    # What is found: the rows' functions in z and in the smooth, and their noise.
    cdef Matrix *functions
    cdef Matrix *curved
    cdef Matrix *leverages
    cdef Matrix *coefficients
    cdef double *smoothed
    cdef Noise noise
    cdef double skew
    cdef Scores scores
    cdef Terms terms
    cdef Law *law
    cdef double *values
    cdef double *zscores
    cdef double *log_pvalues

    def __init__(self, rows, leverage, problem):
        self.arena, self.design = Arena(), <HeldRows?>rows.design
        self.count = self.design.count
        self.tested, self.response = <Tested?>problem.tested, problem.response
        self.unit = problem.unit
        self.share_seen, self.is_steadied = problem.share_seen, problem.is_steadied
        self.search = problem.search
        if problem.tried is not None:
            self.tried = tried_of(self.arena, problem.tried)
        self.take_rows(rows)
        self.leverage = self.arena.vector(leverage.of_fit.copy(), self.count)
        self.of_residuals = self.arena.vector(leverage.of_residuals.copy(), self.count)
        self.inverse = self.arena.matrix(leverage.inverse, self.design.width, self.design.width)
        self.lost = self.arena.matrix(leverage.lost, self.design.width, -1)
        self.mixed = self.arena.matrix(leverage.mixed, self.design.width, self.lost.columns)

    cdef int take_rows(self, rows) except -1:
        cdef Arena arena = self.arena
        cdef Py_ssize_t i, count = self.count
        self.root = arena.vector(rows.root, count)
        self.residuals = arena.vector(rows.residuals, count)
        self.inflation = arena.vector(rows.inflation, count)
        self.noise = Noise(count, arena.vector(rows.counts, count), NULL)
        self.are_whole, self.are_of_z = rows.are_whole, rows.are_of_z
        if rows.family_sizes is not None:
            self.family_sizes = arena.vector(rows.family_sizes, count)
        if rows.plain_sizes is not None:
            self.plain_sizes = arena.vector(rows.plain_sizes, count)
        if rows.squared_scores is not None:
            i = self.tested.size if self.are_of_z else self.design.width
            self.squared_scores = arena.matrix(rows.squared_scores, i, i)
        self.factors, self.level_count = len(rows.levels), len(rows.level_weights)
        self.levels = arena.integers(rows.levels.ravel(), self.factors * count)
        self.level_weights = arena.vector(rows.level_weights, self.level_count)
        for i in range(self.factors * count):
            require(0 <= self.levels[i] < self.level_count)
        return 0

    cdef int take_scores(self) except -1 nogil:
        """The response's z and its smooth, and the candidates if none were given."""
        cdef Py_ssize_t j, size = self.tested.size, kernels = self.tested.count * self.is_steadied
        self.to_z = self.tested.to_z
        require(self.to_z.rows == self.design.width)
        self.ridge = self.tested.smoothed(self.arena, self.response, self.unit)
        if self.tried.coefficients == NULL:
            self.tried = self.tested.scan
        require_tried(self.tested, &self.tried)
        self.coefficients = <Matrix *>self.tried.coefficients
        cdef int64_t *ends = <int64_t *>self.arena.take((kernels + 1) * sizeof(int64_t))
        ends[0] = 0
        for j in range(kernels):
            ends[j + 1] = self.tested.components[j].stop
        self.scores = Scores(self.arena.numbers(size), NULL, kernels, ends)
        for j in range(size):
            self.scores.z[j] = row(self.tested.z, j)[self.response] / self.unit
        return 0

    cdef Matrix *at_rows(self, const Matrix *to_z, const Matrix *in_z) except NULL nogil:
        """The weighted rows of X @ to_z @ in_zᵀ."""
        return self.design.times(self.arena, product(self.arena, to_z, in_z, SECOND), self.root)

    cdef int smooth(self) except -1 nogil:
        """What the smooth leaves of the residuals, and the shape of that noise."""
        cdef Py_ssize_t i, j
        cdef Matrix *coef = self.arena.empty(1, self.ridge.functions.size)
        for j in range(coef.columns):
            coef.at[j] = self.ridge.shrinkage[j] * self.ridge.coordinates[j]
        self.to_curved = combined(self.arena, self.to_z, &self.ridge.functions)
        cdef double *left = self.at_rows(self.to_curved, coef).at
        self.smoothed = self.arena.numbers(self.count)
        for i in range(self.count):
            self.smoothed[i] = self.residuals[i] - left[i] * self.inflation[i]
            left[i] = self.residuals[i] - left[i]
        self.skew = events.asymmetry(self.smoothed, self.noise.counts, self.count)
        return events.find_sizes(self.arena, &self.noise, left, self.root, self.family_sizes,
                                 self.are_whole)

    cdef int family_stands(self) except -1 nogil:
        """Whether the scores are skewed, and the residuals do not speak against the family.

        A signal must not pass for unequal variance. The null's residuals e keep a wild row that a
        smooth would absorb. If the size b of an event is plain, e² − b e is free of the signal too.
        """
        cdef Py_ssize_t i
        if self.noise.sizes == NULL:
            return False
        self.leverages = squares_times(self.arena, self.functions, self.coefficients)
        if not events.are_skewed(&self.noise, self.leverages):
            return False
        cdef double *squares = self.arena.numbers(self.count)
        cdef double *bulk = squares
        for i in range(self.count):
            squares[i] = self.smoothed[i] ** 2
        if self.plain_sizes == NULL:
            bulk = events.bulk_of(self.arena, squares, self.count)
        for i in range(self.count):
            squares[i] = self.residuals[i] ** 2
            if self.plain_sizes != NULL:
                squares[i] -= self.plain_sizes[i] * self.residuals[i]
        return not events.vary(self.arena, self.noise.counts, self.leverages, self.functions,
                               squares, bulk)

    cdef int lose_leverage(self) except -1 nogil:
        """From the whole model's xᵀMx to the null's, for the two M of `Hat.inverses`."""
        cdef Py_ssize_t i, size = self.lost.columns
        if not size:
            return 0
        cdef Matrix *lost = self.design.times(self.arena, self.lost, NULL)
        cdef Matrix *mixed = self.design.times(self.arena, self.mixed, NULL)
        for i in range(self.count):
            self.leverage[i] -= dot(row(lost, i), row(lost, i), size)
            self.of_residuals[i] -= 2 * dot(row(lost, i), row(mixed, i), size)
        self.arena.release(lost.at)
        self.arena.release(mixed.at)
        return 0

    cdef double *restored(self) except NULL nogil:
        """HC2: the null's residuals over √(1 − h), but where its fit is exact."""
        cdef Py_ssize_t i
        cdef double *factors = self.arena.numbers(self.count)
        cdef double leverage
        for i in range(self.count):
            leverage = self.of_residuals[i] * (self.root[i] * self.inflation[i]) ** 2
            factors[i] = self.residuals[i] / (sqrt(1 - leverage) if leverage < 1 - ROUNDING else 1)
        return factors

    cdef double *jackknife(self) except NULL nogil:
        """The smooth's residuals over 1 − h: those of the fits that each leave one row out."""
        cdef Py_ssize_t i
        cdef Matrix *functions = self.functions
        cdef Matrix *shrinkage = self.arena.over(self.ridge.shrinkage, 1, self.ridge.functions.size)
        if self.ridge.functions.matrix == NULL:
            shrinkage = self.arena.cleared(1, functions.columns)
            memcpy(shrinkage.at + self.ridge.functions.start, self.ridge.shrinkage,
                   self.ridge.functions.size * sizeof(double))
        else:
            functions = combined(self.arena, functions, &self.ridge.functions)
        cdef double *factors = squares_times(self.arena, functions, shrinkage).at
        cdef double leverage
        for i in range(self.count):
            leverage = (self.leverage[i] * self.root[i] ** 2 + factors[i]) * self.inflation[i] ** 2
            factors[i] = self.smoothed[i] * (1 + leverage / max(1 - leverage, ROUNDING))
        return factors

    cdef Matrix *meat(self, const Combination *own, const double *factors) except NULL nogil:
        """Σ t tᵀ for the scores t of some functions: the sample's, and what it lacks of all rows'.

        The sample's is summed in X's columns or in the scores, whichever costs less.
        """
        cdef Py_ssize_t i
        cdef double *weights = self.arena.numbers(self.count)
        for i in range(self.count):
            weights[i] = factors[i] ** 2 - (self.squared_scores != NULL) * self.residuals[i] ** 2
            weights[i] *= self.noise.counts[i]
        cdef double size = own.stop - own.start, width = self.design.width
        cdef double in_x = self.count * self.design.products_of_a_row()
        cdef Matrix *meat
        if in_x + 2 * size * width * (width + size) < self.count * size * size:
            for i in range(self.count):
                weights[i] *= self.root[i] ** 2
            meat = self.arena.columns(self.to_z, own.start, own.stop)
            meat = congruent(self.arena, self.design.gram(self.arena, weights), meat)
        else:
            meat = gram_of_columns(self.arena, self.functions, own.start, own.stop, weights)
        cdef Matrix *of_all
        if self.squared_scores != NULL:
            of_all = self.arena.corner(self.squared_scores, own.start, own.stop)
            for i in range(meat.rows * meat.rows):
                meat.at[i] += of_all.at[i]
        return meat if own.matrix == NULL else congruent(self.arena, meat, own.matrix)

    cdef Matrix *unshrunk_fits(self) except NULL nogil:
        """At each row, the fit of all of each candidate's functions."""
        cdef Py_ssize_t i, j
        cdef Matrix *chosen = self.arena.copy(self.coefficients)
        for j in range(chosen.rows):
            for i in range(chosen.columns):
                row(chosen, j)[i] = self.scores.z[i] if row(chosen, j)[i] > 0 else 0.0
        return self.at_rows(self.to_z, chosen)

    cdef Matrix *fitted_by_null(self, const Matrix *scores) except NULL nogil:
        """The weighted rows of the null's fit to some columns with these scores, levels and all."""
        cdef Py_ssize_t f, i, j, columns = scores.columns
        cdef Matrix *cross = self.design.totals(self.arena, scores)
        cdef Matrix *coef = product(self.arena, self.inverse, cross, NEITHER)
        add_product(coef, -1.0, self.lost, product(self.arena, self.lost, cross, FIRST), NEITHER)
        cdef Matrix *fitted = self.design.times(self.arena, coef, self.root)
        cdef Matrix *totals = self.arena.cleared(self.level_count, columns)
        cdef const int64_t *levels
        for f in range(self.factors):
            levels = self.levels + f * self.count
            for i in range(self.count):
                for j in range(columns):
                    row(totals, levels[i])[j] += row(scores, i)[j]
            for i in range(self.count):
                for j in range(columns if self.level_weights[levels[i]] > 0 else 0):
                    row(fitted, i)[j] += (
                        self.root[i] * row(totals, levels[i])[j] / self.level_weights[levels[i]]
                    )
        return fitted

    cdef double *hidden_by_the_null(self, const Matrix *shapes) except NULL nogil:
        """The variance along g at Cragg's (1983) efficient fit of the null, over that at its own.

        Under unequal variance the null's fit is correlated with g·z, so it hides the most noise
        just when that is large. The efficient fit is the plain one less its regression on g·z.
        """
        cdef Py_ssize_t i, j, count = shapes.columns
        cdef const double *factors = self.terms.factors
        cdef double *variances = self.arena.zeros(count)
        cdef double *efficient = self.arena.zeros(count)
        cdef Matrix *scores = self.arena.empty(self.count, count)
        cdef double square
        for i in range(self.count):
            square = self.noise.counts[i] * factors[i] ** 2
            for j in range(count):
                variances[j] += square * row(shapes, i)[j] ** 2
                row(scores, i)[j] = square * self.root[i] * row(shapes, i)[j]
        cdef Matrix *hidden = self.fitted_by_null(scores)
        cdef double *slopes = self.arena.numbers(count)
        for j in range(count):
            variances[j] = max(variances[j], DBL_MIN)
            slopes[j] = self.values[j] / variances[j]
        for i in range(self.count):
            for j in range(count):
                square = (row(shapes, i)[j] * (factors[i] + slopes[j] * row(hidden, i)[j])) ** 2
                efficient[j] += self.noise.counts[i] * square
        for j in range(count):
            efficient[j] = max(efficient[j] / variances[j], 1.0)
        return efficient

    cdef int score_test(self, double most_paired) except -1 nogil:
        """Each candidate's value, z-score and log p-value."""
        cdef Py_ssize_t i, j, count = self.coefficients.rows
        cdef double groups = 0.0
        cdef bint is_above = False
        cdef Matrix *unshrunk = self.unshrunk_fits() if self.noise.sizes != NULL else NULL
        self.terms = Terms(self.functions, self.restored(), self.noise.counts, 1.0)
        cdef Combination every = Combination(0, self.to_z.columns, self.to_z.columns, NULL)
        self.scores.covariance = self.meat(&every, self.terms.factors)
        cdef Steadier *steadier = sandwich.steadied(self.arena, &self.scores, &self.terms,
                                                    self.plain_sizes != NULL)
        if steadier.axes.rows or self.leverages == NULL:
            self.leverages = squares_times(self.arena, self.functions, self.coefficients)
        for i in range(self.count):
            groups += fabs(self.noise.counts[i])
        self.law = sandwich.law_of(self.arena, &self.scores, &self.terms, self.leverages,
                                   self.coefficients, self.skew, groups <= most_paired)
        cdef Matrix *directions = sandwich.directions_of(self.arena, self.coefficients,
                                                         self.scores.z)
        self.values, self.zscores = self.arena.numbers(count), self.arena.numbers(count)
        for j in range(count):
            self.values[j] = dot(row(directions, j), self.scores.z, directions.columns)
            self.zscores[j] = laws.zscore(self.law, j, self.values[j])
            is_above |= self.values[j] > self.law.means[j]
        cdef double *judged = <double *>memcpy(self.arena.numbers(count), self.values,
                                               count * sizeof(double))
        cdef Matrix *shapes
        cdef double *hidden
        if is_above:
            sandwich.steady(self.arena, steadier, directions)
            shapes = self.at_rows(self.to_z, directions)
            if unshrunk != NULL:
                sandwich.restore_events(self.arena, judged, self.law, &self.scores, &self.noise,
                                        self.leverages, shapes, unshrunk)
            hidden = self.hidden_by_the_null(shapes)
            for j in range(count):
                judged[j] *= self.share_seen / hidden[j]
        self.log_pvalues = self.arena.numbers(count)
        for j in range(count):
            self.log_pvalues[j] = laws.sandwich_log_tail(self.arena, self.law, j, judged[j])
        return 0

    cdef double wald(self, const double *jackknife, double least_variance) except? 1e300 nogil:
        """The t tests of the smooth's coordinates, with the jackknife's variances."""
        cdef Py_ssize_t i, j, size = self.ridge.functions.size
        # The rows' functions in z have been steadied, and are needed no more.
        self.curved = self.arena.over(self.functions.at, self.count, size)
        self.design.write_times(self.arena, self.to_curved, self.root, self.curved)
        cdef double *variances = self.arena.zeros(size)
        cdef double *held = self.arena.zeros(size)
        cdef double left_out, own, square
        for i in range(self.count):
            left_out = self.noise.counts[i] * jackknife[i] ** 2
            own = self.noise.counts[i] * self.residuals[i] ** 2
            for j in range(size):
                square = row(self.curved, i)[j] ** 2
                variances[j] += left_out * square
                held[j] += own * square
        cdef Matrix *of_all
        if self.squared_scores != NULL:  # A wild row that the sample lacks stays in the variance.
            of_all = self.arena.corner(self.squared_scores, self.ridge.functions.start,
                                       self.ridge.functions.stop)
            if self.ridge.functions.matrix != NULL:
                of_all = congruent(self.arena, of_all, self.ridge.functions.matrix)
            for j in range(size):
                variances[j] += max(row(of_all, j)[j] - held[j], 0.0)
        cdef Matrix *smooth = self.arena.over(self.ridge.coordinates, size, 1)
        cdef Matrix *fitted = product(self.arena, self.curved, smooth, NEITHER)
        cdef double *lacking = events.lacking(self.arena, &self.noise, self.curved, True, fitted)
        cdef double *t_squares = self.arena.numbers(size)
        for j in range(size):
            square = self.share_seen * self.ridge.coordinates[j] ** 2
            variances[j] += self.ridge.bias[j] + lacking[j]
            t_squares[j] = square / max(variances[j], least_variance)
        cdef Terms terms = Terms(self.curved, self.residuals, self.noise.counts, 1.0)
        return sandwich.wald_log_pvalue(self.arena, t_squares, &terms, self.skew)

    cdef Matrix *searched(self) except NULL nogil:
        cdef Py_ssize_t count = self.coefficients.rows
        if self.search is not None:
            self.search.take(&self.tried)
            self.search.start(self.scores.covariance, self.law.weights)
        return verdict(self.arena, self.search, &self.tried,
                       self.arena.over(self.log_pvalues, count, 1),
                       self.arena.over(self.zscores, count, 1),
                       self.arena.over(self.values, count, 1), self.law.means, self.ridge.favoured)

    cdef bint is_strong(self, double gate) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.coefficients.rows):
            if self.zscores[j] > gate:
                return True
        return False

    cdef Matrix *measure(self, const double *jackknife) except NULL nogil:
        """The distance's moments. z must not have been steadied."""
        cdef const Combination *own = &self.tested.orthonormal
        cdef Matrix *z = self.arena.over(self.scores.z, 1, self.tested.size)
        z = combined(self.arena, z, own)
        return distance.moments_of(self.arena, self.arena.over(z.at, own.size, 1),
                                   self.meat(own, jackknife), self.tested.graded)

    def run(self, bint may_keep_family, PlainTest plain, ResidualRows plain_rows,
            double most_paired, double gate, double wald_weight, double enough,
            double least_variance):
        """Return the candidates' log p-values and z-scores, the verdict, and the distance's moments
        if it is measured.

        Return None if the family's variance stands. Any `plain` test has then been run on its rows.
        """
        cdef double *jackknife = NULL
        cdef Matrix *moments = NULL
        cdef Matrix *found = NULL
        with nogil:
            self.tested.find()
            self.take_scores()
            self.smooth()
            self.functions = self.design.times(self.arena, self.to_z, self.root)
            if not (may_keep_family and self.family_stands()):
                if self.squared_scores != NULL and not self.are_of_z:
                    self.squared_scores = congruent(self.arena, self.squared_scores, self.to_z)
                self.lose_leverage()
                jackknife = self.jackknife()
                if self.tested.measured:
                    moments = self.measure(jackknife)
                self.score_test(most_paired)
                found = self.searched()
                if self.search is not None and found.at[0] >= enough and self.is_strong(gate):
                    # The smooth was chosen by y from among all the ridges.
                    found.at[0] = min(found.at[0], self.wald(jackknife, least_variance)
                                      - log(wald_weight / self.tested.ridges))
            elif plain is not None:
                plain.complete(plain_rows)
        if found == NULL:
            return None
        cdef Py_ssize_t count = self.coefficients.rows
        return (
            exported(self.arena.over(self.log_pvalues, count, 1)),
            exported(self.arena.over(self.zscores, count, 1)),
            exported(found),
            None if moments == NULL else exported(moments),
        )
