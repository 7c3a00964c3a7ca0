"""The calibrated search: the p-value of the best of several candidates.

Each candidate has its own tail, which is exact for independent normal noise. The search costs as
much as τ independent tries would, where τ changes slowly with the level ℓ = −log p. It is estimated
at a few fixed levels from the overlap of the candidates' rejection regions under normal scores, and
interpolated. docs/derivations/search.md derives this and numbers its equations, and the study
`search` checks the constants.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, exp, expm1, isnan, log, log1p
from libc.stdint cimport int64_t

from rpkrr._ext cimport laws, overlap
from rpkrr._ext.dense cimport Arena, Matrix, exported, exported_vector, require, row
from rpkrr._ext.overlap cimport NODES, Selection, Window

#: The windows of levels start this ratio apart: log τ is all but linear in log ℓ between them.
#: From this power of it they run from p = 0.46 to p = 5e-39. The last takes Bonferroni's bound.
cdef double SPACING = 1.5, FIRST_POWER = -2
#: A wider window lowers the variance. Beyond these widths its bias passes half a percent.
cdef double RELATIVE_WIDTH = 1.25, GREATEST_WIDTH = 4.0
#: The draws that serve all the usual levels, for a standard error of about 0.8% near p = 0.05.
cdef double DRAWS = 12288
#: The low windows share this many, and each far one has as many, for an error of a few percent.
cdef double FEW_DRAWS = 3072
#: GCV's choice is a rarer and rougher event than that of the least p-value.
cdef double SELECTION_FACTOR = 6
#: The level of p = 0.05, where accuracy matters most.
cdef double USUAL_LEVEL = 3.0
#: The usual windows start below Bonferroni's level for p = 0.01, so that they enclose it.
cdef double USUAL_MARGIN = 1.6
#: Windows that start below this level bear only on p-values above 0.08.
cdef double LOW_START = 1.5

cdef Window[WINDOWS] windows


cdef int lay_window(Window *window, double start) except -1:
    """Its kernel is the density of the levels at which the squared ramp says that one try rejects.

    One standard deviation either side of the kernel's mean, a quadratic error averages to zero.
    """
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    heights = (nodes + 1) / 2
    window.start, window.width = start, min(RELATIVE_WIDTH * start, GREATEST_WIDTH)
    levels = start + window.width * heights
    window.weights, window.log_misses = weights * heights, np.log1p(-np.exp(-levels))
    kernel = weights * heights * np.exp(-levels)
    kernel /= kernel.sum()
    window.log_level, mean = kernel @ np.log(levels), kernel @ levels
    deviation = np.sqrt(kernel @ (levels - mean) ** 2)
    window.anchors = mean - deviation, mean + deviation
    return 0


for number in range(WINDOWS):
    lay_window(&windows[number], pow(float(SPACING), FIRST_POWER + number))


cdef double tries_of(const Window *window, double price, double most) noexcept nogil:
    """The τ at which independent tries reject `price` times as often as one (equation 4).

    The mean squared ramp of the best is concave in τ, so Newton's steps from 0 rise to any root.
    """
    cdef Py_ssize_t k
    cdef double value, slope, target = 0.0, tries = 0.0, step = INFINITY
    for k in range(NODES):
        target -= price * window.weights[k] * expm1(window.log_misses[k])
    while tries < most and step > 1e-6 * tries:
        value = slope = 0.0
        for k in range(NODES):
            value -= window.weights[k] * expm1(tries * window.log_misses[k])
            slope -= window.weights[k] * exp(tries * window.log_misses[k]) * window.log_misses[k]
        step = (target - value) / slope if slope else INFINITY
        tries += step
    return min(tries, most)


cdef double sidak(double log_p, double log_tries) noexcept nogil:
    """log(1 − (1 − p)^τ), which is log τp to every digit once p is below e⁻⁴⁰."""
    if log_p < -40:
        return log_p + log_tries
    return log(-expm1(exp(log_tries) * log1p(-exp(log_p))))


cdef Py_ssize_t window_above(double log_p) noexcept nogil:
    """The first that stands for this level or a higher one."""
    cdef Py_ssize_t k = 0
    cdef double log_level = log(-log_p)
    while k < WINDOWS and windows[k].log_level < log_level:
        k += 1
    return k


cdef class Search:
    """Calibrates the least p-value over prior, or the p-value that a `Selection` picks.

    The scores' variance is estimated on `dof` degrees of freedom, unless that is 0. Nothing is
    simulated until it is needed, and what one p-value gets does not depend on any others.
    """

    def __init__(self, candidates, Py_ssize_t dof=0, selection=None, bint is_bounded=False):
        """Without `candidates`, it will take those of the test that it serves.

        If it `is_bounded`, τ is Bonferroni's at every level.
        """
        overlap.keep_normals()
        self.arena, self.dof, self.is_bounded = Arena(), dof, is_bounded
        if candidates is None:
            return
        cdef Tried searched = tried_of(self.arena, candidates)
        self.take(&searched)
        cdef Py_ssize_t count = self.coefficients.rows
        if selection is not None:
            self.selection = <Selection *>self.arena.take(sizeof(Selection))
            self.selection[0] = Selection(
                self.arena.matrix(selection.gains, count, self.coefficients.columns),
                self.arena.vector(selection.denominators, count), selection.dof,
                NAN if selection.rest is None else selection.rest,
            )

    cdef int take(self, const Tried *searched) except -1 nogil:
        """Take the candidates, once."""
        if self.coefficients != NULL:
            return 0
        cdef Py_ssize_t k, count = searched.coefficients.rows
        cdef double largest = 0.0
        self.coefficients = self.arena.copy(searched.coefficients)
        for k in range(count):
            largest = max(largest, searched.priors[k])
        self.priors, self.log_largest_prior = self.arena.numbers(count), log(largest)
        self.bonferroni = 0.0
        for k in range(count):
            self.priors[k] = searched.priors[k] / largest
            self.bonferroni += self.priors[k]
        for k in range(WINDOWS):
            self.log_tries[k] = log(self.bonferroni) if self.is_bounded or k == WINDOWS - 1 else NAN
        return 0

    cdef int start(self, const Matrix *covariance, const Matrix *weights) except -1 nogil:
        """Take the scores' covariance, once. The `weights` are of the forms that are tried."""
        if self.covariance != NULL:
            return 0
        require(self.coefficients != NULL and covariance.rows == self.coefficients.columns)
        self.covariance = self.arena.copy(covariance)
        if weights == NULL or self.selection != NULL:
            weights = laws.weights_of(self.arena, self.coefficients, covariance)
        require(weights.rows == self.coefficients.rows and weights.columns > 0)
        self.weights = self.arena.columns(weights, 0, min(weights.columns, self.dof or 2**30))
        return 0

    cdef bint costs(self) noexcept nogil:
        """Whether there are several candidates, and any has a variance."""
        cdef Py_ssize_t j
        for j in range(self.weights.rows if self.weights.rows > 1 else 0):
            if row(self.weights, j)[0] > 0:
                return True
        return False

    cdef int simulate(self, const bint *wanted, double low, double high, double tilt_level,
                      double draws) except -1 nogil:
        """Fill in log τ for those of the wanted windows that start from `low` to below `high`."""
        cdef Py_ssize_t k, count = 0
        cdef const Window *chosen[WINDOWS]
        for k in range(WINDOWS):
            if wanted[k] and isnan(self.log_tries[k]) and low <= windows[k].start < high:
                chosen[count] = &windows[k]
                count += 1
        if not count:
            return 0
        if self.sampler == NULL:
            self.sampler = overlap.sampler_of(self.arena, self.coefficients, self.priors,
                                              self.covariance, self.weights, self.dof,
                                              self.selection)
        draws *= 1.0 if self.selection == NULL else SELECTION_FACTOR
        cdef double *found = overlap.overlaps(self.arena, self.sampler, tilt_level, chosen, count,
                                              draws)
        cdef double tries
        for k in range(count):
            tries = self.bonferroni
            if not isnan(found[k]):
                tries = tries_of(chosen[k], found[k] * self.sampler.total_prior, tries)
            if self.selection == NULL:  # The least p over prior is at most the likeliest one's.
                tries = max(tries, 1.0)
            self.log_tries[chosen[k] - &windows[0]] = log(tries)
        return 0

    cdef int estimate(self, const double *log_p, Py_ssize_t count) except -1 nogil:
        """Fill in log τ on both sides of these levels. A p-value of 1 or NaN needs none."""
        cdef Py_ssize_t i, k
        cdef bint[WINDOWS] wanted
        for k in range(WINDOWS):
            wanted[k] = False
        for i in range(count):
            if log_p[i] < 0:
                k = window_above(log_p[i])
                wanted[max(k - 1, 0)] = wanted[min(k, WINDOWS - 1)] = True
        # The search's p-value is 0.05 at a level between those of one try and of Bonferroni's.
        cdef double spread = log(self.bonferroni), far = USUAL_LEVEL + spread + USUAL_MARGIN
        self.simulate(wanted, 0.0, LOW_START, LOW_START, FEW_DRAWS)
        self.simulate(wanted, LOW_START, far, USUAL_LEVEL + spread / 2, DRAWS)
        for k in range(WINDOWS - 1):
            self.simulate(wanted, windows[k].start, windows[k + 1].start, exp(windows[k].log_level),
                          FEW_DRAWS)
        return 0

    cdef double log_tries_at(self, double log_p) noexcept nogil:
        if not log_p < 0:
            return 0.0
        cdef Py_ssize_t k = window_above(log_p)
        if k == 0 or k == WINDOWS:
            return self.log_tries[min(k, WINDOWS - 1)]
        cdef double below = windows[k - 1].log_level
        cdef double share = (log(-log_p) - below) / (windows[k].log_level - below)
        return self.log_tries[k - 1] + share * (self.log_tries[k] - self.log_tries[k - 1])

    cdef int adjust(self, double *log_p, Py_ssize_t count) except -1 nogil:
        """Turn each log of a p-value over prior into the search's log p-value."""
        cdef Py_ssize_t i
        require(self.covariance != NULL)
        for i in range(count):
            log_p[i] += self.log_largest_prior
            if log_p[i] > 0:
                log_p[i] = 0.0
        if self.costs():
            self.estimate(log_p, count)
            for i in range(count):
                log_p[i] = sidak(log_p[i], self.log_tries_at(log_p[i]))
        return 0

    cdef double unadjusted(self, double log_p) except? 1e300 nogil:
        """What is adjusted to this log p-value. τ changes slowly, so two steps suffice."""
        cdef double found = log_p
        require(self.covariance != NULL)
        if self.costs():
            found -= log(self.bonferroni)
            for _ in range(2):
                self.estimate(&found, 1)
                found = sidak(log_p, -self.log_tries_at(found))
        return found - self.log_largest_prior

    def under(self, covariance, weights=None):
        """Return this search, once it has the scores' covariance."""
        require(self.coefficients != NULL)
        cdef Py_ssize_t size = self.coefficients.columns
        self.start(self.arena.matrix(covariance, size, size),
                   NULL if weights is None else self.arena.matrix(weights, -1, -1))
        return self

    def adjusted(self, log_p):
        """Return what `adjust` makes of a vector."""
        cdef Py_ssize_t count = len(log_p)
        cdef double *found = self.arena.vector(np.array(log_p, float), count)
        with nogil:
            self.adjust(found, count)
        return exported_vector(found, count)

    def inverse(self, double log_p):
        """Return what is `unadjusted`."""
        with nogil:
            log_p = self.unadjusted(log_p)
        return log_p


cdef Tried tried_of(Arena arena, candidates) except *:
    cdef Matrix *coefficients = arena.matrix(candidates.coefficients, -1, -1)
    require(coefficients.rows > 0)
    return Tried(coefficients, arena.vector(candidates.priors, coefficients.rows),
                 arena.integers(candidates.components, coefficients.rows))


cdef Py_ssize_t least_of(const Tried *tried, const Matrix *figures, Py_ssize_t r, double sign,
                         bint over_prior, int64_t component, double *least) noexcept nogil:
    """The candidate with the least figure times a sign, among a component's unless that is −1."""
    cdef Py_ssize_t j, best = -1
    cdef double ranked
    for j in range(figures.rows):
        ranked = sign * row(figures, j)[r] - (log(tried.priors[j]) if over_prior else 0.0)
        if component in (-1, tried.components[j]) and (best < 0 or ranked < least[0]):
            best, least[0] = j, ranked
    return best


cdef Matrix *verdict(Arena arena, Search search, const Tried *tried, const Matrix *log_pvalues,
                     const Matrix *zscores, const Matrix *values, const double *means,
                     int64_t favoured) except NULL nogil:
    """In a column for each response: the search's log p-value, the best candidate, and the part of
    ‖θ‖² which that found.

    The best is one of a `favoured` component, unless that is −1. With no search it has the largest
    z-score, and the first row is minus that.
    """
    cdef Py_ssize_t i, r, best, own
    cdef Matrix *found = arena.empty(3, values.columns)
    cdef double top, least = 0.0
    for r in range(values.columns):
        if search is None:
            best = least_of(tried, zscores, r, -1.0, False, -1, found.at + r)
        else:
            best = least_of(tried, log_pvalues, r, 1.0, True, -1, found.at + r)
            own = least_of(tried, log_pvalues, r, 1.0, False, favoured, &least)
            best = own if favoured >= 0 and own >= 0 else best
        top = 0.0
        for i in range(tried.coefficients.columns):
            top = max(top, row(tried.coefficients, best)[i])
        row(found, 1)[r] = best
        row(found, 2)[r] = max(row(values, best)[r] - means[best], 0.0) / top
    if search is not None:
        search.adjust(found.at, found.columns)
    return found


def verdict_of(Search search, law, log_pvalues, zscores, values, int64_t favoured):
    """Return `verdict` for one response under a `NullLaw`."""
    cdef Arena arena = Arena()
    cdef Tried tried = tried_of(arena, law.candidates)
    cdef Py_ssize_t count = tried.coefficients.rows
    cdef Matrix *logs = arena.over(arena.vector(log_pvalues, count), count, 1)
    cdef Matrix *deviates = arena.over(arena.vector(zscores, count), count, 1)
    cdef Matrix *own = arena.over(arena.vector(values, count), count, 1)
    cdef double *means = arena.vector(law.means, count)
    cdef Matrix *found
    if search is not None:
        search.take(&tried)
        search.under(law.covariance, law.weights)
    with nogil:
        found = verdict(arena, search, &tried, logs, deviates, own, means, favoured)
    return exported(found)
