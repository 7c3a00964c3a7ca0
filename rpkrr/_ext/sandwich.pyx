"""What the sandwiches' tests share, whether their groups are rows, clusters or runs in time.

See "The score test" and "The Wald test" in docs/derivations/sandwich.md.
"""

import numpy as np

from libc.float cimport DBL_MIN
from libc.math cimport INFINITY, log, log1p, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from rpkrr._ext.dense cimport (
    NEITHER,
    SECOND,
    Arena,
    Matrix,
    add_product,
    dot,
    eigenvalues,
    exported,
    exported_vector,
    product,
    row,
    squares_times,
)
from rpkrr._ext.events cimport Noise, lacking
from rpkrr._ext.laws cimport Law, log_tail, means_of, weights_of
from rpkrr._ext.loops cimport require

#: Edgeworth's expansion gives this factor in the degrees of freedom for skewness.
cdef double SKEW_FACTOR = 0.9
#: No direction of the scores counts for more than so many typical ones. Chance seldom gives that.
cdef double NOISIEST = 3.0
#: With fewer terms than this to a score, or with rare events, a small variance may be chance. A
#: typical direction then has at least the pooled variance; and else at least this share of it.
cdef double TERMS_PER_SCORE = 10.0, QUIETEST = 1e-4

cdef enum:
    # In a Wald test more groups than this are pooled, in so many classes to each factor e of their
    # weights. That keeps five digits of a log p-value, and three where it is in the tens of
    # thousands. No weight that counts is below the last class.
    MANY = 512
    CLASSES = 16
    LAST_CLASS = 180 * CLASSES


cdef int steady(Arena arena, const Steadier *steadier, Matrix *matrix) except -1 nogil:
    """Multiply by the steadier from the right, in place."""
    if not steadier.axes.rows:
        return 0
    cdef Matrix *along = product(arena, matrix, steadier.axes, SECOND)
    add_product(matrix, -1.0, along, steadier.cut_axes, NEITHER)
    arena.release(along.at)
    return 0


cdef int add_noisiest(Arena arena, Steadier *steadier, const Matrix *covariance, Py_ssize_t start,
                      Py_ssize_t size, double least) except -1 nogil:
    """One kernel's directions with over `NOISIEST` times the median variance, or the `least`."""
    cdef Py_ssize_t i, j, count
    cdef Matrix *axes = arena.empty(size, size)
    cdef double trace = 0.0
    for i in range(size):
        memcpy(row(axes, i), row(covariance, start + i) + start, size * sizeof(double))
        trace += row(axes, i)[i]
    if trace <= NOISIEST * least:
        return 0
    cdef double *variances = eigenvalues(arena, arena.copy(axes), False)
    cdef double median = (variances[size // 2] + variances[(size - 1) // 2]) / 2
    cdef double most = NOISIEST * max(median, least)
    if variances[size - 1] <= most:  # The axes cost three times as much, and are often not needed.
        return 0
    variances = eigenvalues(arena, axes, True)
    for j in range(size):
        if variances[j] > most:
            count = steadier.axes.rows
            for i in range(size):
                row(steadier.axes, count)[start + i] = row(axes, j)[i]
                row(steadier.cut_axes, count)[start + i] = (
                    row(axes, j)[i] * (1 - sqrt(most / variances[j]))
                )
            steadier.axes.rows = steadier.cut_axes.rows = count + 1
    return 0


cdef Steadier *steadied(Arena arena, Scores *scores, Terms *terms,
                        bint has_plain_events) except NULL nogil:
    """Scale each kernel's noisiest directions down, in the scores and in their terms.

    A few wild rows would else fill every statistic with their noise. The scaling depends on the
    terms' squares alone, so the law that their signs give still holds.
    """
    cdef Py_ssize_t i, j, groups = 0, size = scores.covariance.rows
    cdef Steadier *steadier = <Steadier *>arena.take(sizeof(Steadier))
    # Under half of a kernel's directions lie above its median.
    steadier.axes = arena.over(arena.zeros(size // 2 * size), 0, size)
    steadier.cut_axes = arena.over(arena.zeros(size // 2 * size), 0, size)
    for i in range(terms.matrix.rows):
        groups += terms.counts[i] != 0
    cdef bint are_many = groups > TERMS_PER_SCORE * size and not has_plain_events
    for j in range(scores.kernels):
        add_noisiest(arena, steadier, scores.covariance, scores.ends[j],
                     scores.ends[j + 1] - scores.ends[j], QUIETEST if are_many else 1.0)
    steady(arena, steadier, arena.over(scores.z, 1, size))
    steady(arena, steadier, terms.matrix)
    steady(arena, steadier, scores.covariance)
    add_product(scores.covariance, -1.0, arena.transposed(steadier.axes),
                product(arena, steadier.cut_axes, scores.covariance, NEITHER), NEITHER)
    return steadier


cdef Matrix *themselves(Arena arena, const Terms *terms) except NULL nogil:
    """Those that count, each times its factor."""
    cdef Py_ssize_t g, i, count = 0
    cdef Matrix *scaled = arena.empty(terms.matrix.rows, terms.matrix.columns)
    for g in range(terms.matrix.rows):
        if terms.counts[g]:
            for i in range(scaled.columns):
                row(scaled, count)[i] = terms.factors[g] * row(terms.matrix, g)[i]
            count += 1
    scaled.rows = count
    return scaled


cdef Law *law_of(Arena arena, const Scores *scores, const Terms *terms, const Matrix *leverages,
                 const Matrix *coefficients, double skew, bint may_pair) except NULL nogil:
    """The `leverages` are the squares of the terms' matrix, times each candidate's coefficients."""
    cdef Py_ssize_t g, j, count = coefficients.rows
    cdef Law *law = <Law *>arena.take(sizeof(Law))
    cdef double *self_terms = arena.zeros(count)
    cdef double *inverse_dofs = arena.numbers(count)
    cdef double square
    law.coefficients, law.self_terms, law.inverse_dofs = coefficients, self_terms, inverse_dofs
    law.means = means_of(arena, coefficients, scores.covariance)
    law.weights = weights_of(arena, coefficients, scores.covariance)
    law.terms = themselves(arena, terms) if may_pair else NULL
    for g in range(leverages.rows):
        square = terms.factors[g] * terms.factors[g]
        for j in range(count):
            self_terms[j] += terms.counts[g] * (square * row(leverages, g)[j]) ** 2
    for j in range(count):
        self_terms[j] = max(terms.overlap * self_terms[j], 0.0)
        inverse_dofs[j] = SKEW_FACTOR * skew * self_terms[j] / max(law.means[j] ** 2, DBL_MIN)
    return law


cdef Matrix *directions_of(Arena arena, const Matrix *coefficients,
                           const double *z) except NULL nogil:
    """g = d² z, along which each candidate found its signal g·z, in a row each."""
    cdef Py_ssize_t i, j
    cdef Matrix *directions = arena.copy(coefficients)
    for j in range(directions.rows):
        for i in range(directions.columns):
            row(directions, j)[i] *= z[i]
    return directions


cdef int restore_events(Arena arena, double *values, const Law *law, const Scores *scores,
                        const Noise *noise, const Matrix *leverages, const Matrix *shapes,
                        const Matrix *unshrunk) except -1 nogil:
    """Lower each value's excess over its mean, once that and its variance along g have events.

    The matrices have a row for each sampled row and a column for each candidate: its `leverages`,
    its function along g, and the fit of all its functions without shrinkage.
    """
    cdef Py_ssize_t i, j, size = scores.covariance.rows
    cdef Matrix *directions = directions_of(arena, law.coefficients, scores.z)
    cdef Matrix *moved = product(arena, directions, scores.covariance, NEITHER)
    cdef double *of_mean = lacking(arena, noise, leverages, False, unshrunk)
    cdef double *of_variance = lacking(arena, noise, shapes, True, shapes)
    cdef double *lengths = arena.zeros(directions.rows)
    cdef double excess, along, restored
    for i in range(noise.rows):
        for j in range(directions.rows):
            lengths[j] += noise.counts[i] * row(shapes, i)[j] ** 2
    for j in range(directions.rows):
        excess = max(values[j] - law.means[j] - of_mean[j], 0.0)
        along = dot(row(directions, j), row(moved, j), size)
        # The signal along g is its function times the value over that function's squared length.
        restored = along + of_variance[j] * values[j] / max(lengths[j], DBL_MIN)
        values[j] = min(values[j], law.means[j]) + excess * along / max(restored, DBL_MIN)
    return 0


cdef double *wald_dofs(Arena arena, const Terms *terms, double skew) except NULL nogil:
    """Satterthwaite's for each coordinate: (Σa)² / Σa² over the groups' squared terms a."""
    cdef Py_ssize_t g, j, size = terms.matrix.columns
    cdef double *first = arena.zeros(size)
    cdef double *second = arena.zeros(size)
    cdef const double *own
    cdef double square, factor, count
    for g in range(terms.matrix.rows):
        own, factor, count = row(terms.matrix, g), terms.factors[g], terms.counts[g]
        for j in range(size):
            square = (factor * own[j]) * (factor * own[j])
            first[j] += count * square
            second[j] += count * square * square
    for j in range(size):
        square = second[j] / max(first[j] * first[j], DBL_MIN)
        first[j] = 1 / max(terms.overlap * (1 + skew) * square, DBL_MIN)
    return first


cdef inline double wald_log_weight(Py_ssize_t j, Py_ssize_t size) noexcept nogil:
    """Bonferroni's. Half of the weight is shared evenly, and half favours the smoothest."""
    return log((1.0 / size + 1.0 / ((j + 1.0) * (j + 2.0))) / 2)


cdef Py_ssize_t pool(Arena arena, double *weights, double *counts, Py_ssize_t size) except -1 nogil:
    """Make each class of like weights in Σ w χ² one term of equal mean and variance, in place."""
    cdef Py_ssize_t g, k, kept = 0
    cdef double *means = arena.zeros(LAST_CLASS)
    cdef double *variances = arena.zeros(LAST_CLASS)
    cdef double top = 0.0, place
    for g in range(size):
        top = max(top, weights[g])
    for g in range(size):
        place = CLASSES * log(top / weights[g])
        if place < LAST_CLASS:
            means[<Py_ssize_t>place] += counts[g] * weights[g]
            variances[<Py_ssize_t>place] += counts[g] * weights[g] * weights[g]
    for k in range(LAST_CLASS):
        if means[k] > 0 and variances[k] > 0:
            weights[kept], counts[kept] = variances[k] / means[k], means[k] ** 2 / variances[k]
            kept += 1
    return kept


cdef double wald_log_pvalue(Arena arena, const double *t_squares, const Terms *terms,
                            double skew) except? 1e300 nogil:
    """That of the best coordinate's t test, over its weight. The `terms` are those under the null.

    Satterthwaite's t law is far too heavy deep in its tail, so each group keeps its own χ².
    """
    cdef Py_ssize_t g, j, best = 0, count = 0, size = terms.matrix.columns
    cdef double *dofs = wald_dofs(arena, terms, skew)
    cdef double bound, least = INFINITY, total = 0.0, concentration = 0.0
    for j in range(size):  # The first term of the log of the t law's tail does not underflow.
        bound = -dofs[j] / 2 * log1p(t_squares[j] / dofs[j]) - wald_log_weight(j, size)
        if bound < least:
            best, least = j, bound
    cdef double *shares = arena.numbers(terms.matrix.rows + 1)
    cdef double *counts = arena.numbers(terms.matrix.rows + 1)
    for g in range(terms.matrix.rows):
        shares[count] = (terms.factors[g] * row(terms.matrix, g)[best]) ** 2
        counts[count] = terms.counts[g]
        total += counts[count] * shares[count]
        count += counts[count] * shares[count] > 0
    if not (count and t_squares[best]):
        return 0.0
    for g in range(count):
        shares[g] /= total
        concentration += counts[g] * shares[g] * shares[g]
    cdef double each = dofs[best] * concentration
    if count > MANY:
        count = pool(arena, shares, counts, count)
    for g in range(count):
        shares[g] *= -t_squares[best] / each
        counts[g] *= each
    shares[count] = counts[count] = 1.0
    return log_tail(arena, 0.0, shares, counts, count + 1) - wald_log_weight(best, size)


cdef Terms plain_terms(Arena arena, matrix, counts, double overlap):
    cdef Matrix *own = arena.matrix(matrix, len(counts), -1)
    ones = np.ones(own.rows)
    return Terms(own, arena.vector(ones, own.rows), arena.vector(counts, own.rows), overlap)


def score_law(z, covariance, const int64_t[::1] ends not None, matrix, counts, double overlap,
              coefficients, double skew, bint has_plain_events):
    """For scores whose terms are the rows of a matrix, return the steadier; what it makes of z, of
    its covariance and of those terms; and the law's weights, self terms and inverse dof."""
    cdef Arena arena = Arena()
    cdef Py_ssize_t size = len(z)
    cdef Terms terms = plain_terms(arena, np.array(matrix, float), counts, overlap)
    cdef Matrix *forms = arena.matrix(coefficients, -1, size)
    require(terms.matrix.columns == size and ends[0] == 0 and ends[ends.shape[0] - 1] <= size)
    require((np.diff(ends) >= 0).all())
    cdef Scores scores = Scores(arena.vector(np.array(z, float), size),
                                arena.copy(arena.matrix(covariance, size, size)),
                                ends.shape[0] - 1, &ends[0])
    cdef Matrix *identity = arena.matrix(np.eye(size), size, size)
    cdef Law *law
    with nogil:
        steady(arena, steadied(arena, &scores, &terms, has_plain_events), identity)
        law = law_of(arena, &scores, &terms, squares_times(arena, terms.matrix, forms), forms, skew,
                     False)
    steadied_scores = exported_vector(scores.z, size), exported(scores.covariance)
    allowances = (exported_vector(law.self_terms, forms.rows),
                  exported_vector(law.inverse_dofs, forms.rows))
    return (exported(identity), *steadied_scores, exported(terms.matrix), exported(law.weights),
            *allowances)


def with_events(values, of, z, counts, sizes, functions, unshrunk):
    """Return `restore_events` under a law. The sampled rows have these `functions` in z."""
    cdef Arena arena = Arena()
    cdef Py_ssize_t rows = len(counts), size = len(z), count = len(values)
    cdef Noise noise = Noise(rows, arena.vector(counts, rows), arena.vector(sizes, rows))
    cdef Scores scores = Scores(arena.vector(z, size), arena.matrix(of.covariance, size, size), 0,
                                NULL)
    cdef Law law
    law.coefficients = arena.matrix(of.coefficients, count, size)
    law.means = arena.vector(of.means, count)
    cdef Matrix *of_rows = arena.matrix(functions, rows, size)
    cdef Matrix *fits = arena.matrix(unshrunk, rows, count)
    cdef double *restored = arena.vector(np.array(values, float), count)
    cdef Matrix *shapes
    with nogil:
        shapes = product(arena, of_rows, directions_of(arena, law.coefficients, scores.z), SECOND)
        restore_events(arena, restored, &law, &scores, &noise,
                       squares_times(arena, of_rows, law.coefficients), shapes, fits)
    return exported_vector(restored, count)


def wald(t_squares, matrix, counts, double overlap, double skew):
    """Return `wald_log_pvalue` for the terms in the rows of a matrix."""
    cdef Arena arena = Arena()
    cdef Terms terms = plain_terms(arena, matrix, counts, overlap)
    cdef double *squares = arena.vector(t_squares, terms.matrix.columns)
    cdef double found
    with nogil:
        found = wald_log_pvalue(arena, squares, &terms, skew)
    return found


def wald_parts(matrix, counts, double overlap, double skew):
    """Return each coordinate's degrees of freedom, and the log of its weight."""
    cdef Arena arena = Arena()
    cdef Terms terms = plain_terms(arena, matrix, counts, overlap)
    cdef Py_ssize_t j, size = terms.matrix.columns
    log_weights = np.array([wald_log_weight(j, size) for j in range(size)])
    return exported_vector(wald_dofs(arena, &terms, skew), size), log_weights
