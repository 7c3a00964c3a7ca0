"""The null laws of a search's candidates, as `rpkrr/_laws/law.py` describes them."""

import numpy as np

from libc.float cimport DBL_MIN
from libc.math cimport isnan, sqrt
from libc.stddef cimport ptrdiff_t

from rpkrr._ext.dense cimport SECOND, Arena, Matrix, dot, eigenvalues, exported, product, row


cdef extern from "rpkrr.h" nogil:
    double rp_log_tail(double q, const double *w, const double *df, ptrdiff_t n, int rough,
                       double *work)


#: A weight below this share of the largest is rounding error.
cdef double ROUNDING = 1e-15
#: The last scores are left out of a law while they add less than this share to its mean.
cdef double NEGLIGIBLE = 1e-11
#: Removing a sandwich's self terms leaves at least this share of the variance.
cdef double LEAST_VARIANCE = 0.1
#: On more degrees of freedom than this, a scale is as good as known.
cdef double KNOWN = 1e7


cdef struct Span:
    Py_ssize_t start
    Py_ssize_t stop


cdef Span support(const double *coefficients, Py_ssize_t size) noexcept nogil:
    cdef Span span = Span(0, size)
    while span.stop > 0 and not coefficients[span.stop - 1]:
        span.stop -= 1
    while span.start < span.stop and not coefficients[span.start]:
        span.start += 1
    return span


cdef double *means_of(Arena arena, const Matrix *coefficients,
                      const Matrix *covariance) except NULL nogil:
    cdef Py_ssize_t i, j
    cdef double *means = arena.zeros(coefficients.rows)
    for j in range(coefficients.rows):
        for i in range(coefficients.columns):
            means[j] += row(coefficients, j)[i] * row(covariance, i)[i]
    return means


cdef Matrix *weights_of(Arena arena, const Matrix *coefficients,
                        const Matrix *covariance) except NULL nogil:
    """For each row d² of the coefficients, the descending eigenvalues of diag(d) C diag(d)."""
    cdef Py_ssize_t i, j, k, size, widest = 1
    cdef Span span
    for j in range(coefficients.rows):
        span = support(row(coefficients, j), coefficients.columns)
        widest = max(widest, span.stop - span.start)
    cdef Matrix *weights = arena.over(arena.zeros(coefficients.rows * widest), coefficients.rows,
                                      widest)
    cdef Matrix *scaled = arena.empty(widest, widest)
    cdef double *means = means_of(arena, coefficients, covariance)
    cdef double *d = arena.numbers(widest)
    cdef double *values
    cdef double left_out
    for j in range(coefficients.rows):
        span, left_out = support(row(coefficients, j), coefficients.columns), 0.0
        for i in range(span.stop - 1, span.start, -1):
            left_out += row(coefficients, j)[i] * row(covariance, i)[i]
            if not left_out < NEGLIGIBLE * means[j]:
                break
            span.stop = i
        size = scaled.rows = scaled.columns = span.stop - span.start
        for i in range(size):
            d[i] = sqrt(row(coefficients, j)[span.start + i])
        for i in range(size):
            for k in range(size):  # Negated, since the eigenvalues come in ascending order.
                row(scaled, i)[k] = -d[i] * row(covariance, span.start + i)[span.start + k] * d[k]
        values = eigenvalues(arena, scaled, False)
        for i in range(size):
            if values[i] < min(ROUNDING * values[0], 0.0):
                row(weights, j)[i] = -values[i]
    return weights


cdef inline double squared_weights(const Law *law, Py_ssize_t j) noexcept nogil:
    return dot(row(law.weights, j), row(law.weights, j), law.weights.columns)


cdef double stretch(const Law *law, Py_ssize_t j) noexcept nogil:
    """The standard deviation with the self terms, over that without them."""
    cdef double whole = max(squared_weights(law, j), DBL_MIN)
    return 1 / sqrt(max(1 - law.self_terms[j] / whole, LEAST_VARIANCE))


cdef double zscore(const Law *law, Py_ssize_t j, double value) noexcept nogil:
    """The value less its mean, over its standard deviation √(2 Σ w²) without the self terms."""
    cdef Py_ssize_t i
    cdef double top = row(law.weights, j)[0], squares = 0.0
    if not top > 0:
        return 0.0
    for i in range(law.weights.columns):
        squares += (row(law.weights, j)[i] / top) ** 2
    return (value - law.means[j]) / top / sqrt(2 * squares) * stretch(law, j)


cdef double log_tail(Arena arena, double q, const double *weights, const double *dfs,
                     Py_ssize_t count) except? 1.0 nogil:
    """log P(Σ weights χ²(dfs) > q)."""
    cdef double *work = arena.numbers(4 * count + 4)
    cdef double found = rp_log_tail(q, weights, dfs, count, False, work)
    if isnan(found):
        raise ArithmeticError("the tail integral of the quadratic form did not converge")
    return found


cdef Matrix *of_pairs(Arena arena, const Law *law, Py_ssize_t j, double *removed) except NULL nogil:
    """The Gram matrix A of few terms, less the share of its diagonal that is `removed`.

    The value less its mean is sᵀAs, for random signs s and A without its diagonal. With normal s,
    that form keeps its skewness as well.
    """
    cdef Py_ssize_t g, i
    cdef Matrix *scaled = arena.copy(law.terms)
    for g in range(scaled.rows):
        for i in range(scaled.columns):
            row(scaled, g)[i] *= row(law.coefficients, j)[i]
    cdef Matrix *gram = product(arena, scaled, law.terms, SECOND)
    cdef double own = 0.0, kept
    for g in range(gram.rows):
        own += row(gram, g)[g] ** 2
    kept = sqrt(max(1 - (1 - LEAST_VARIANCE) * squared_weights(law, j) / own, 0.0))
    for g in range(gram.rows):
        row(gram, g)[g] *= kept
    removed[0] = 1 - kept
    return gram


cdef double sandwich_log_tail(Arena arena, const Law *law, Py_ssize_t j,
                              double value) except? 1.0 nogil:
    """log P(shift + Σ w χ²₁ > value × χ²_ν/ν), in which the difference is another form."""
    cdef Py_ssize_t i, count = 0
    cdef const double *own = row(law.weights, j)
    cdef double mean = law.means[j], removed = 0.0, dof = 1 / max(law.inverse_dofs[j], 1 / KNOWN)
    while count < law.weights.columns and own[count] > 0:
        count += 1
    if not (mean > 0 and value > 0 and count):
        return 0.0
    if law.terms != NULL:
        own, count = eigenvalues(arena, of_pairs(arena, law, j, &removed), False), law.terms.rows
    elif value > mean:
        value = mean + (value - mean) * stretch(law, j)
    cdef double *weights = arena.numbers(count + 1)
    cdef double *dfs = arena.numbers(count + 1)
    for i in range(count):
        weights[i], dfs[i] = own[i] / mean, 1.0
    weights[count], dfs[count] = -value / dof / mean, dof
    return log_tail(arena, -removed, weights, dfs, count + 1)


def weights(coefficients, covariance):
    """Return the w in each candidate's Σ w χ²₁: descending, and filled out with zeros."""
    cdef Arena arena = Arena()
    cdef Matrix *forms = arena.matrix(coefficients, -1, -1)
    cdef Matrix *of_scores = arena.matrix(covariance, forms.columns, forms.columns)
    cdef Matrix *found
    with nogil:
        found = weights_of(arena, forms, of_scores)
    return exported(found)


def sandwich_figures(of, values, bint tails):
    """Return the log `tails` of a `SandwichLaw`'s values, or else their z-scores."""
    cdef Arena arena = Arena()
    cdef Py_ssize_t j, count = len(values)
    cdef Law law = Law(
        coefficients=arena.matrix(of.coefficients, count, -1),
        weights=arena.matrix(of.weights, count, -1),
        means=arena.vector(of.means, count),
        self_terms=arena.vector(of.self_terms, count),
        inverse_dofs=arena.vector(of.inverse_dofs, count),
        terms=NULL,
    )
    if of.terms is not None:
        law.terms = arena.matrix(of.terms, -1, law.coefficients.columns)
    result = np.array(values, float)
    cdef double[::1] out = result
    with nogil:
        for j in range(count):
            out[j] = sandwich_log_tail(arena, &law, j, out[j]) if tails else zscore(&law, j, out[j])
    return result
