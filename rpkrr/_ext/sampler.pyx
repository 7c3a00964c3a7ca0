"""The importance sampler of the calibrated search; docs/derivations/search.md derives it.

Candidate j is the form Qⱼ = Σᵢ coefficients[j, i] zᵢ² in scores z ~ N(0, covariance). Its statistic
is Qⱼ if dof is 0, and otherwise Qⱼ over the mean of dof squared normals, among which are those that
make z. Draws come in batches, along the last axis of single-precision arrays.
"""

from lapack_types cimport blas_int
from libc.math cimport fabs, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dtrsm
from scipy.linalg.cython_lapack cimport dpotrf

from rpkrr._ext.dense cimport Arena, Matrix, Pivoted, exported, require, row
from rpkrr._ext.loops cimport RP_BATCH, RP_GROUP, active, rp_range, rp_search, rp_tilt

BATCH = RP_BATCH

#: Smaller entries of a single-precision matrix are zero, so that no product is subnormal.
cdef double TINY = 1e-15


cdef inline float single(double value) noexcept nogil:
    return <float>value if fabs(value) > TINY else 0.0


cdef float *singles(Arena arena, const double *values, Py_ssize_t count) except NULL nogil:
    cdef Py_ssize_t i
    cdef float *found = <float *>arena.take(count * sizeof(float))
    for i in range(count):
        found[i] = <float>values[i]
    return found


cdef inline Py_ssize_t in_groups(Py_ssize_t size) noexcept nogil:
    return (size + RP_GROUP - 1) // RP_GROUP * RP_GROUP


cdef rp_range *used_of(Arena arena, const float *matrix, Py_ssize_t rows, Py_ssize_t columns,
                       Py_ssize_t together) except NULL nogil:
    """For each group of rows, the half-open range of columns outside which it is zero.

    Independent scores make diagonal matrices, whose products then cost next to nothing.
    """
    cdef Py_ssize_t group, i, k, low, high
    cdef rp_range *used = <rp_range *>arena.take(rows // together * sizeof(rp_range))
    for group in range(rows // together):
        low, high = columns, 0
        for i in range(group * together, (group + 1) * together):
            for k in range(columns):
                if matrix[i * columns + k]:
                    low, high = min(low, k), max(high, k + 1)
        used[group] = rp_range(<int32_t>min(low, high), <int32_t>high)
    return used


cdef NullDraws *null_draws(Arena arena, const Pivoted *factor, Py_ssize_t rank, Py_ssize_t batches,
                           const float *normals) except NULL nogil:
    """From the first columns of the covariance's factor. A batch takes `rank` rows of normals."""
    cdef Py_ssize_t i, k, size = factor.lower.rows, scores = in_groups(size)
    cdef float *lower = <float *>arena.zeros(scores * rank // 2)
    cdef int64_t *order = <int64_t *>arena.take(scores * sizeof(int64_t))
    for i in range(scores):
        order[i] = factor.order[i] if i < size else i
        for k in range(min(i + 1, rank) if i < size else 0):
            lower[i * rank + k] = single(row(factor.lower, i)[k])
    cdef rp_range *used = used_of(arena, lower, scores, rank, RP_GROUP)
    cdef NullDraws *draws = <NullDraws *>arena.take(sizeof(NullDraws))
    draws.batches = batches
    draws.scores = <float *>arena.take(batches * scores * RP_BATCH * sizeof(float))
    draws.totals = <float *>arena.take(batches * RP_BATCH * sizeof(float))
    for i in range(batches):
        active.null_batch(lower, used, order, scores, rank, normals + i * rank * RP_BATCH,
                          draws.scores + i * scores * RP_BATCH, draws.totals + i * RP_BATCH)
    return draws


cdef Forms *forms_of(Arena arena, const Matrix *covariance, const Matrix *coefficients, double dof,
                     const Matrix *criteria, const Matrix *affine) except NULL nogil:
    """Unless the `criteria` are NULL, the search is not for the least p-value. It selects the least
    criteria[j] @ z² + affine[j, 0] × total + affine[j, 1], for the total of the squared normals."""
    cdef Py_ssize_t i, j, count = coefficients.rows, scores = in_groups(coefficients.columns)
    cdef Py_ssize_t rows = count if criteria == NULL else 2 * count
    cdef float *padded = <float *>arena.zeros(in_groups(rows) * scores // 2)
    cdef const double *own
    for j in range(rows):
        own = row(coefficients, j) if j < count else row(criteria, j - count)
        for i in range(coefficients.columns):
            padded[j * scores + i] = single(own[i])
    cdef Forms *forms = <Forms *>arena.take(sizeof(Forms))
    forms.covariance, forms.coefficients = covariance, coefficients
    forms.support = used_of(arena, padded, count, scores, 1)
    forms.layout.scores, forms.layout.forms = scores, in_groups(rows)
    forms.layout.candidates, forms.layout.dof = count, dof
    forms.layout.needs_total = dof > 0 or criteria != NULL
    forms.layout.coefficients = padded
    forms.layout.used = used_of(arena, padded, in_groups(rows), scores, RP_GROUP)
    forms.layout.criteria = NULL if criteria == NULL else singles(arena, affine.at, 2 * count)
    return forms


cdef Py_ssize_t width_of(const Forms *forms, Py_ssize_t j, double tilt,
                         double tolerance) noexcept nogil:
    """How many of a candidate's leading scores its tilt must move.

    The entries of 2 tilt D covariance D that this leaves out, with D² the coefficients, have a sum
    of squares within the tolerance.
    """
    cdef Py_ssize_t i, first = forms.support[j].low, last = forms.support[j].high - 1
    cdef const double *squares = row(forms.coefficients, j)
    cdef double own, omitted = 0.0
    while last > first:
        own = squares[last] * row(forms.covariance, last)[last] ** 2
        for i in range(first, last):
            own += 2.0 * squares[i] * row(forms.covariance, last)[i] ** 2
        omitted += 4.0 * tilt**2 * squares[last] * own
        if omitted > tolerance:
            break
        last -= 1
    return last + 1 - first


cdef int factorise(const Forms *forms, Py_ssize_t j, double tilt, blas_int m, double *square,
                   double *tall, float *out) except -1 nogil:
    """Write covariance @ G and then G, where G = S L⁻ᵀ, LLᵀ = I − S covariance S, and
    S² = 2 tilt coefficients on the m scores that move (equation 6)."""
    cdef Py_ssize_t i, k, first = forms.support[j].low, size = forms.covariance.rows
    cdef Py_ssize_t scores = forms.layout.scores
    cdef blas_int info = 0, rows = <blas_int>size + m
    cdef double one = 1.0
    cdef double *scale = square + m * m
    for k in range(m):
        scale[k] = sqrt(2.0 * tilt * row(forms.coefficients, j)[first + k])
    memset(tall + size * m, 0, m * m * sizeof(double))
    for i in range(size):
        for k in range(m):
            tall[i * m + k] = row(forms.covariance, i)[first + k] * scale[k]
    for i in range(m):
        tall[(size + i) * m + i] = scale[i]
        for k in range(m):
            square[i * m + k] = (i == k) - scale[i] * tall[(first + i) * m + k]
    # LAPACK sees the transposes.
    dpotrf(b"L", &m, square, &m, &info)
    if info:
        raise ValueError("a tilt is too steep for its candidate's largest weight")
    dtrsm(b"L", b"L", b"N", b"N", &m, &rows, &one, square, &m, tall, &m)
    memset(out, 0, 2 * scores * m * sizeof(float))
    for i in range(size * m):
        out[i] = single(tall[i])
    for i in range(m * m):
        out[(scores + first) * m + i] = single(tall[size * m + i])
    return 0


cdef Matrix *simulate(Arena arena, const Forms *forms, const Tilts *plan, const Matrix *ramps,
                      const NullDraws *null, const float *normals) except NULL nogil:
    """Equation 3's numerator and denominator, in a row for each window of levels.

    The `ramps` have such a row too, of each candidate's foot and slope. The tilted draws reuse the
    null ones in rotation, and take as many new rows of `normals` for a batch as its tilt is wide.
    """
    cdef rp_search search = forms.layout
    cdef Py_ssize_t j, _batch, width, place = 0, widest = 1, scores = search.scores
    for j in range(search.candidates):
        widest = max(widest, plan.widths[j])
    search.tilts = singles(arena, plan.tilts, search.candidates)
    search.offsets = singles(arena, plan.offsets, search.candidates)
    search.windows, search.ramps = ramps.rows, singles(arena, ramps.at, ramps.rows * ramps.columns)
    cdef Matrix *sums = arena.cleared(ramps.rows, 2)
    cdef double *square = arena.numbers(widest * (widest + 1))
    cdef double *tall = arena.numbers(widest * (scores + widest))
    cdef float *factors = <float *>arena.numbers(scores * widest)
    cdef float *work = <float *>arena.numbers((scores + search.forms + ramps.rows) * RP_BATCH // 2)
    cdef rp_range *used
    cdef rp_tilt tilt
    for j in range(search.candidates):
        width = plan.widths[j]
        factorise(forms, j, plan.tilts[j], <blas_int>width, square, tall, factors)
        used = used_of(arena, factors, 2 * scores, width, RP_GROUP)
        tilt = rp_tilt(width, factors, factors + scores * width, used, used + scores // RP_GROUP)
        for _batch in range(plan.batches[j]):
            active.search_batch(&search, &tilt, null.scores + place * scores * RP_BATCH,
                                null.totals + place * RP_BATCH, normals, work, sums.at)
            place = (place + 1) % null.batches
            normals += width * RP_BATCH
    return sums


def simulated(lower, order, coefficients, double dof, selection, tilts, offsets, tolerances,
              batches, ramps, Py_ssize_t null_batches, normals):
    """Return the tilts' widths and `simulate`'s sums, for the covariance with this pivoted factor.

    The null draws take the first rows of normals. A `selection` is the criteria and their affine.
    """
    cdef Arena arena = Arena()
    cdef Py_ssize_t j, size = len(order), count = len(tilts)
    require(sorted(order) == list(range(size)) and min(batches) >= 0 and null_batches > 0)
    cdef Pivoted factor = Pivoted(arena.matrix(lower, size, -1), arena.integers(order, size))
    root = lower[order.argsort()]
    cdef Forms *forms = forms_of(
        arena, arena.matrix(root @ root.T, size, size), arena.matrix(coefficients, count, size),
        dof, arena.matrix(selection[0], count, size) if selection else NULL,
        arena.matrix(selection[1], count, 2) if selection else NULL,
    )
    widths = [width_of(forms, j, tilts[j], tolerances[j]) for j in range(count)]
    cdef Tilts plan = Tilts(arena.vector(tilts, count), arena.vector(offsets, count),
                            arena.integers(widths, count), arena.integers(batches, count))
    cdef Py_ssize_t rank = factor.lower.columns
    require(min(widths) > 0 and null_batches * rank + batches @ widths <= len(normals))
    cdef float *table = singles(arena, arena.matrix(normals, -1, RP_BATCH).at, normals.size)
    cdef NullDraws *null = null_draws(arena, &factor, rank, null_batches, table)
    return widths, exported(simulate(arena, forms, &plan, arena.matrix(ramps, -1, 2 * count), null,
                                     table + null_batches * rank * RP_BATCH))
