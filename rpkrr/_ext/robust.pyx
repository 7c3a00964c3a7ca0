"""The default errors' test of one response, from its null's sums and rows, without the GIL.

Each sampled row is a group of its own. `rpkrr/_inference/error_models/row_test.py` says what goes
in, and docs/derivations/sandwich.md derives each step.
"""

from libc.float cimport DBL_MIN
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy

import numpy as np

from rpkrr._ext cimport events, laws, sandwich
from rpkrr._ext.dense cimport (
    FIRST,
    NEITHER,
    SECOND,
    Arena,
    Matrix,
    add_product,
    dot,
    exported,
    exported_vector,
    product,
    row,
    squares_times,
    weighted_gram,
)
from rpkrr._ext.events cimport Noise
from rpkrr._ext.held_rows cimport HeldRows
from rpkrr._ext.laws cimport Law
from rpkrr._ext.loops cimport require, require_inside
from rpkrr._ext.sandwich cimport Scores, Steadier, Terms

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
    cdef bint are_whole
    cdef const int64_t[:, ::1] levels
    cdef const double[::1] level_weights
    # The null, the candidates and the smooth, as `Problem` there.
    cdef Matrix *inverse
    cdef Matrix *of_residuals
    cdef Matrix *to_z
    cdef Matrix *coefficients
    cdef Matrix *to_curved
    cdef Matrix *orthonormal
    cdef double *coordinates
    cdef double *shrinkage
    cdef double *bias
    cdef const int64_t[::1] ends
    cdef double share_seen
    # What is found: the rows' functions in z and in the smooth, and their noise.
    cdef Matrix *functions
    cdef Matrix *curved
    cdef Matrix *leverages
    cdef double *smoothed
    cdef Noise noise
    cdef double skew
    cdef Scores scores
    cdef Terms terms
    cdef Law *law
    cdef double *values
    cdef double *zscores
    cdef double *log_pvalues

    def __init__(self, rows, problem):
        cdef Arena arena = Arena()
        self.arena, self.design = arena, <HeldRows?>rows.design
        cdef Py_ssize_t count = self.design.count, width = self.design.width
        self.count = count
        self.root = arena.vector(rows.root, count)
        self.residuals = arena.vector(rows.residuals, count)
        self.inflation = arena.vector(rows.inflation, count)
        self.noise = Noise(count, arena.vector(rows.counts, count), NULL)
        self.are_whole = rows.are_whole
        if rows.family_sizes is not None:
            self.family_sizes = arena.vector(rows.family_sizes, count)
        if rows.plain_sizes is not None:
            self.plain_sizes = arena.vector(rows.plain_sizes, count)
        if rows.squared_scores is not None:
            self.squared_scores = arena.matrix(rows.squared_scores, width, width)
        self.levels, self.level_weights = rows.levels, rows.level_weights
        require(self.levels.shape[1] == count)
        if self.levels.shape[0]:
            require_inside(0 <= rows.levels.min() <= rows.levels.max() < len(rows.level_weights))

        self.inverse = arena.matrix(problem.inverse, width, width)
        self.of_residuals = arena.matrix(problem.of_residuals, width, width)
        self.to_z = arena.matrix(problem.to_z, width, -1)
        self.coefficients = arena.matrix(problem.coefficients, -1, self.to_z.columns)
        self.ends = problem.ends
        require(self.ends[0] == 0 and problem.ends.max() <= self.to_z.columns)
        require((np.diff(problem.ends) >= 0).all())
        self.scores = Scores(arena.vector(np.array(problem.z), self.to_z.columns), NULL,
                             self.ends.shape[0] - 1, &self.ends[0])
        self.to_curved = arena.matrix(problem.to_curved, width, -1)
        self.coordinates = arena.vector(problem.coordinates, self.to_curved.columns)
        self.shrinkage = arena.vector(problem.shrinkage, self.to_curved.columns)
        self.bias = arena.vector(problem.bias, self.to_curved.columns)
        if problem.orthonormal is problem.to_curved:
            self.orthonormal = self.to_curved
        elif problem.orthonormal is not None:
            self.orthonormal = arena.matrix(problem.orthonormal, width, -1)
        self.share_seen = problem.share_seen

    cdef int smooth(self) except -1 nogil:
        """What the smooth leaves of the residuals, and the shape of that noise."""
        cdef Py_ssize_t i, j, size = self.to_curved.columns
        cdef double *coef = self.arena.numbers(size)
        cdef double *left = self.arena.numbers(self.count)
        cdef double fitted
        for j in range(size):
            coef[j] = self.shrinkage[j] * self.coordinates[j]
        self.curved = self.design.times(self.arena, self.to_curved, self.root)
        self.smoothed = self.arena.numbers(self.count)
        for i in range(self.count):
            fitted = dot(row(self.curved, i), coef, size)
            left[i] = self.residuals[i] - fitted
            self.smoothed[i] = self.residuals[i] - fitted * self.inflation[i]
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

    cdef double *restored(self) except NULL nogil:
        """HC2: the null's residuals over √(1 − h), but where its fit is exact."""
        cdef Py_ssize_t i
        cdef double *factors = self.design.forms(self.arena, self.of_residuals)
        cdef double leverage
        for i in range(self.count):
            leverage = factors[i] * (self.root[i] * self.inflation[i]) ** 2
            factors[i] = self.residuals[i] / (sqrt(1 - leverage) if leverage < 1 - ROUNDING else 1)
        return factors

    cdef double *jackknife(self) except NULL nogil:
        """The smooth's residuals over 1 − h: those of the fits that each leave one row out."""
        cdef Py_ssize_t i, j
        cdef double *factors = self.design.forms(self.arena, self.inverse)
        cdef double leverage
        for i in range(self.count):
            leverage = factors[i] * self.root[i] ** 2
            for j in range(self.curved.columns):
                leverage += self.shrinkage[j] * row(self.curved, i)[j] ** 2
            leverage *= self.inflation[i] ** 2
            factors[i] = self.smoothed[i] * (1 + leverage / max(1 - leverage, ROUNDING))
        return factors

    cdef Matrix *meat(self, const Matrix *coef, const Matrix *at_rows,
                      const double *factors) except NULL nogil:
        """Σ t tᵀ for the scores t of X @ coef: the sample's, and what it lacks of all the rows'."""
        cdef Py_ssize_t i
        cdef double *weights = self.arena.numbers(self.count)
        for i in range(self.count):
            weights[i] = factors[i] ** 2 - (self.squared_scores != NULL) * self.residuals[i] ** 2
            weights[i] *= self.noise.counts[i]
        cdef Matrix *meat = weighted_gram(self.arena, at_rows, weights)
        if self.squared_scores != NULL:
            add_product(meat, 1.0, coef, product(self.arena, self.squared_scores, coef, NEITHER),
                        FIRST)
        return meat

    cdef Matrix *unshrunk_fits(self) except NULL nogil:
        """At each row, the fit of all of each candidate's functions."""
        cdef Py_ssize_t i, j
        cdef Matrix *chosen = self.arena.copy(self.coefficients)
        for j in range(chosen.rows):
            for i in range(chosen.columns):
                row(chosen, j)[i] = self.scores.z[i] if row(chosen, j)[i] > 0 else 0.0
        return product(self.arena, self.functions, chosen, SECOND)

    cdef Matrix *fitted_by_null(self, const Matrix *scores) except NULL nogil:
        """The weighted rows of the null's fit to some columns with these scores, levels and all."""
        cdef Py_ssize_t f, i, j, columns = scores.columns, total = self.level_weights.shape[0]
        cdef Matrix *cross = self.design.totals(self.arena, scores)
        cdef Matrix *coef = product(self.arena, self.inverse, cross, NEITHER)
        cdef Matrix *fitted = self.design.times(self.arena, coef, self.root)
        cdef Matrix *totals = self.arena.over(self.arena.zeros(total * columns), total, columns)
        cdef int64_t level
        for f in range(self.levels.shape[0]):
            for i in range(self.count):
                for j in range(columns):
                    row(totals, self.levels[f, i])[j] += row(scores, i)[j]
            for i in range(self.count):
                level = self.levels[f, i]
                for j in range(columns if self.level_weights[level] > 0 else 0):
                    row(fitted, i)[j] += (
                        self.root[i] * row(totals, level)[j] / self.level_weights[level]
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
        self.scores.covariance = self.meat(self.to_z, self.functions, self.terms.factors)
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
            shapes = product(self.arena, self.functions, directions, SECOND)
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
        cdef Py_ssize_t i, j, size = self.curved.columns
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
            of_all = product(self.arena, self.squared_scores, self.to_curved, NEITHER)
            for j in range(size):
                square = 0.0
                for i in range(of_all.rows):
                    square += row(of_all, i)[j] * row(self.to_curved, i)[j]
                variances[j] += max(square - held[j], 0.0)
        cdef Matrix *smooth = self.arena.over(self.coordinates, size, 1)
        cdef Matrix *fitted = product(self.arena, self.curved, smooth, NEITHER)
        cdef double *lacking = events.lacking(self.arena, &self.noise, self.curved, True, fitted)
        cdef double *t_squares = self.arena.numbers(size)
        for j in range(size):
            square = self.share_seen * self.coordinates[j] ** 2
            t_squares[j] = square / max(variances[j] + self.bias[j] + lacking[j], least_variance)
        cdef Terms terms = Terms(self.curved, self.residuals, self.noise.counts, 1.0)
        return sandwich.wald_log_pvalue(self.arena, t_squares, &terms, self.skew)

    cdef bint needs_wald(self, double gate, double enough) noexcept nogil:
        cdef Py_ssize_t j
        cdef bint is_strong = False
        for j in range(self.coefficients.rows):
            if self.log_pvalues[j] < enough:
                return False
            is_strong |= self.zscores[j] > gate
        return is_strong

    def run(self, bint may_keep_family, double most_paired, double gate, double enough,
            double least_variance):
        """Return None if the family's variance stands. Else return z's covariance; each candidate's
        weights, value, z-score and log p-value; the Wald test's log p-value; and the covariance of
        the distance's scores."""
        cdef double wald = INFINITY
        cdef double *jackknife = NULL
        cdef Matrix *of_distance = NULL
        cdef Matrix *at_rows
        with nogil:
            self.smooth()
            self.functions = self.design.times(self.arena, self.to_z, self.root)
            if not (may_keep_family and self.family_stands()):
                self.score_test(most_paired)
                if self.orthonormal != NULL or self.needs_wald(gate, enough):
                    jackknife = self.jackknife()
                if self.needs_wald(gate, enough):
                    wald = self.wald(jackknife, least_variance)
                if self.orthonormal != NULL:
                    at_rows = self.curved
                    if self.orthonormal != self.to_curved:
                        at_rows = self.design.times(self.arena, self.orthonormal, self.root)
                    of_distance = self.meat(self.orthonormal, at_rows, jackknife)
        if self.law == NULL:
            return None
        cdef Py_ssize_t count = self.coefficients.rows
        return (
            exported(self.scores.covariance),
            exported(self.law.weights),
            exported_vector(self.values, count),
            exported_vector(self.zscores, count),
            exported_vector(self.log_pvalues, count),
            wald,
            None if of_distance == NULL else exported(of_distance),
        )
