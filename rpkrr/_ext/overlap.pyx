"""How much the candidates' rejection regions overlap, by importance sampling.

docs/derivations/search.md derives the estimator and numbers its equations, and the study `search`
checks the constants. A *level* is −log p; candidate j rejects at level ℓ if its own p-value is
below priorⱼ exp(−ℓ).
"""

from libc.math cimport NAN, ceil, isnan, log, sqrt
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from rpkrr._ext cimport sampler as draws_of
from rpkrr._ext cimport tail
from rpkrr._ext.dense cimport Arena, Matrix, pivoted, row
from rpkrr._ext.loops cimport RP_BATCH, active
from rpkrr._ext.sampler cimport NullDraws, Tilts
from rpkrr._ext.tail cimport Saddlepoint

#: The null scores omit directions with less than this share of a candidate's largest weight.
cdef double RANK_TOLERANCE = 1e-5
#: A tilt leaves out scores whose part in its log likelihood ratio has about this variance.
cdef double TILT_TOLERANCE = 2e-3
#: A ramp must span this share of its threshold, to be seen through both that and single precision.
cdef double RESOLUTION = 1e-4
#: So many tilted draws share each null draw, whose product with the covariance's root costs most.
cdef double REUSE = 4
#: In a search of hundreds of scores they share it more, to hold that product to so many steps. But
#: chance rejections among fewer null draws than the second figure would be too erratic.
cdef double NULL_MULTIPLICATIONS = 2.0**29, LEAST_NULL_DRAWS = 768
#: A score that no candidate cares for is scaled to this variance, which single precision can hold.
cdef double LEAST_VARIANCE = 1e-12
#: The normals are fixed, so a p-value is a function of the data alone. These are digits of π.
cdef uint64_t[2] KEY = [0x243F6A8885A308D3, 0x13198A2E03707344]

cdef enum:
    # The first rows of normals, which take 6 MB, are kept for later calls.
    KEPT_ROWS = 32768
    # A χ² of more terms is the cube of a normal (Wilson and Hilferty, 1931), whose distribution
    # function errs by under 0.0003.
    SUMMED = 32

cdef Arena keeper = Arena()
cdef const float *kept = NULL


cdef float *drawn(Arena arena, Py_ssize_t rows) except NULL nogil:
    """The first rows of one endless table of standard normals, with a column for each draw."""
    cdef float *normals = <float *>arena.take(rows * RP_BATCH * sizeof(float))
    cdef double[RP_BATCH] own
    cdef int64_t i
    cdef Py_ssize_t k
    cdef Py_ssize_t known = 0 if kept == NULL else KEPT_ROWS
    if known:
        memcpy(normals, kept, known * RP_BATCH * sizeof(float))
    for i in range(known, rows):
        active.draw(KEY, &i, 1, RP_BATCH, False, 1.0, own, RP_BATCH)
        for k in range(RP_BATCH):
            normals[i * RP_BATCH + k] = <float>own[k]
    return normals


cdef int keep_normals() except -1:
    """It needs the GIL, so that one thread draws them."""
    global kept
    if kept == NULL:
        kept = drawn(keeper, KEPT_ROWS)
    return 0


cdef double *importances(Arena arena, const Matrix *coefficients,
                         const Matrix *covariance) except NULL nogil:
    """Each score's largest coefficient, by whose root it is scaled."""
    cdef Py_ssize_t i, j, size = covariance.rows
    cdef double *found = arena.numbers(size)
    for i in range(size):
        found[i] = LEAST_VARIANCE / (row(covariance, i)[i] if row(covariance, i)[i] > 0 else 1.0)
        for j in range(coefficients.rows):
            found[i] = max(found[i], row(coefficients, j)[i])
        # The slope settles ties among the pivots, which rounding would otherwise decide.
        found[i] *= 1 - 0.1 * i / size
    return found


cdef void add_criterion(const Selection *selection, Py_ssize_t j, double *criterion,
                        double *affine) noexcept nogil:
    """GCV's, as criterion @ z² + affine[0] × total + affine[1].

    A multiple of the total is taken from each, or single precision would lose their differences.
    """
    cdef Py_ssize_t i
    cdef double factor = selection.denominators[0] / selection.denominators[j]
    cdef bint is_drawn = isnan(selection.rest)
    for i in range(selection.gains.columns):
        criterion[i] = -factor * row(selection.gains, j)[i] + (0.0 if is_drawn else factor - 1)
    affine[0] = factor - 1 if is_drawn else 0.0
    affine[1] = 0.0 if is_drawn else (factor - 1) * selection.rest


cdef Sampler *sampler_of(Arena arena, const Matrix *coefficients, const double *priors,
                         const Matrix *covariance, const Matrix *weights, Py_ssize_t dof,
                         const Selection *selection) except NULL nogil:
    """The largest of the `priors` is 1. A candidate without variance never rejects."""
    cdef Py_ssize_t i, j, live = 0, size = covariance.rows
    cdef Sampler *sampler = <Sampler *>arena.take(sizeof(Sampler))
    cdef Matrix *forms = arena.copy(coefficients)
    cdef Matrix *criteria = NULL if selection == NULL else arena.copy(coefficients)
    cdef Matrix *affine = arena.empty(forms.rows, 2)
    sampler.weights, sampler.priors = arena.copy(weights), arena.numbers(forms.rows)
    sampler.lengths = <Py_ssize_t *>arena.take(forms.rows * sizeof(Py_ssize_t))
    sampler.total_prior, sampler.dof, sampler.total_dof = 0.0, dof, dof
    for j in range(coefficients.rows):
        if not row(weights, j)[0] > 0:
            continue
        for i in range(size):
            row(forms, live)[i] = row(coefficients, j)[i] / row(weights, j)[0]
        for i in range(weights.columns):
            row(sampler.weights, live)[i] = row(weights, j)[i] / row(weights, j)[0]
        if selection != NULL:
            add_criterion(selection, j, row(criteria, live), row(affine, live))
            sampler.total_dof = selection.dof if isnan(selection.rest) else 0
        sampler.lengths[live] = tail.leading_positive(row(weights, j), weights.columns)
        sampler.priors[live] = priors[j]
        sampler.total_prior += priors[j]
        live += 1
    forms.rows = sampler.weights.rows = live
    cdef double *importance = importances(arena, forms, covariance)
    cdef Matrix *scaled = arena.copy(covariance)
    for i in range(size):
        for j in range(size):
            row(scaled, i)[j] *= sqrt(importance[i] * importance[j])
        for j in range(live):
            row(forms, j)[i] /= importance[i]
            if selection != NULL:
                row(criteria, j)[i] /= importance[i]
    sampler.forms = draws_of.forms_of(arena, scaled, forms, dof, criteria, affine)
    sampler.factor = pivoted(arena, scaled, RANK_TOLERANCE)
    sampler.rank = min(sampler.factor.lower.columns, sampler.total_dof or size)
    return sampler


cdef inline Saddlepoint quantile(const Sampler *sampler, Py_ssize_t j, double level) noexcept nogil:
    return tail.saddlepoint_at(log(sampler.priors[j]) - level, row(sampler.weights, j),
                               sampler.lengths[j], sampler.dof)


cdef int write_ramps(Arena arena, const Sampler *sampler, const Window *window,
                     double *ramps) except -1 nogil:
    """Each candidate's foot and slope: the line with the right height at its two thresholds.

    Return whether the thresholds can be told apart.
    """
    cdef Py_ssize_t j, k
    cdef double[2] thresholds, heights
    cdef double *work = arena.numbers(6 * sampler.weights.columns + 10)
    cdef double log_p, unit = sampler.dof or 1
    for j in range(sampler.weights.rows):
        for k in range(2):
            thresholds[k] = quantile(sampler, j, window.anchors[k]).threshold
        if not thresholds[0] < (1 - RESOLUTION) * thresholds[1]:
            return False
        for k in range(2):
            log_p = tail.form_tail(thresholds[k], row(sampler.weights, j), sampler.lengths[j],
                                   sampler.dof, True, work)
            heights[k] = log(sampler.priors[j]) - tail.checked(log_p) - window.start
            heights[k] /= window.width
        ramps[2 * j + 1] = (heights[1] - heights[0]) / (thresholds[1] - thresholds[0]) / unit
        ramps[2 * j] = unit * thresholds[0] - heights[0] / ramps[2 * j + 1]
    return True


cdef int plan_tilts(Arena arena, const Sampler *sampler, double level, double draws,
                    Tilts *plan) except -1 nogil:
    """The draws are shared out in proportion to the priors. Return whether all can be tilted."""
    cdef Py_ssize_t j, count = sampler.weights.rows
    cdef Saddlepoint found
    plan[0] = Tilts(arena.numbers(count), arena.numbers(count),
                    <int64_t *>arena.take(count * sizeof(int64_t)),
                    <int64_t *>arena.take(count * sizeof(int64_t)))
    for j in range(count):
        found = quantile(sampler, j, level)
        if not found.tilt > 0:
            return False
        plan.tilts[j] = found.tilt
        plan.batches[j] = <int64_t>ceil(draws / RP_BATCH * sampler.priors[j] / sampler.total_prior)
        # The level is subtracted to keep the likelihood ratios near 1. It cancels in ρ.
        plan.offsets[j] = log(plan.batches[j]) - found.log_mgf - level
        plan.widths[j] = draws_of.width_of(sampler.forms, j, found.tilt,
                                           TILT_TOLERANCE * (1 - 2 * found.tilt))
    return True


cdef void add_unseen(NullDraws *null, Py_ssize_t terms, const float *normals) noexcept nogil:
    """Add to each total the squares of so many normals that make no score."""
    cdef Py_ssize_t i, _term, count = null.batches * RP_BATCH
    cdef double variance = 2.0 / (9 * terms)
    if terms > SUMMED:
        for i in range(count):
            null.totals[i] += terms * (1 - variance + sqrt(variance) * normals[i]) ** 3
        return
    for _term in range(terms):
        for i in range(count):
            null.totals[i] += normals[i] * normals[i]
        normals += count


cdef Matrix *sums_of(Arena arena, const Sampler *sampler, const Tilts *plan, const Matrix *ramps,
                     double draws) except NULL nogil:
    """The numerator and denominator of ρ, for each row of the ramps."""
    cdef Py_ssize_t j, rank = sampler.rank, unseen = max(sampler.total_dof - rank, 0)
    cdef double affordable = NULL_MULTIPLICATIONS / (sampler.factor.lower.rows * rank)
    affordable = max(affordable, LEAST_NULL_DRAWS)
    cdef Py_ssize_t batches = <Py_ssize_t>ceil(min(draws / REUSE, affordable) / RP_BATCH)
    cdef Py_ssize_t rows = batches * rank
    for j in range(sampler.weights.rows):
        rows += plan.batches[j] * plan.widths[j]
    cdef Py_ssize_t all_rows = rows + batches * (1 if unseen > SUMMED else unseen)
    cdef const float *normals = kept if all_rows <= KEPT_ROWS else drawn(arena, all_rows)
    cdef NullDraws *null = draws_of.null_draws(arena, sampler.factor, rank, batches, normals)
    if unseen:
        add_unseen(null, unseen, normals + rows * RP_BATCH)
    return draws_of.simulate(arena, sampler.forms, plan, ramps, null,
                             normals + batches * rank * RP_BATCH)


cdef double *overlaps(Arena arena, const Sampler *sampler, double tilt_level,
                      const Window **windows, Py_ssize_t count, double draws) except NULL nogil:
    """Equation 3's ratio ρ for each window; NaN where it cannot be simulated."""
    cdef Py_ssize_t k
    cdef Tilts plan
    cdef double *found = arena.numbers(count)
    cdef Py_ssize_t *resolved = <Py_ssize_t *>arena.take(count * sizeof(Py_ssize_t))
    cdef Matrix *ramps = arena.empty(count, 2 * sampler.weights.rows)
    cdef bint can_tilt = plan_tilts(arena, sampler, tilt_level, draws, &plan)
    ramps.rows = 0
    for k in range(count):
        found[k], resolved[ramps.rows] = NAN, k
        if can_tilt and write_ramps(arena, sampler, windows[k], row(ramps, ramps.rows)):
            ramps.rows += 1
    if not ramps.rows:
        return found
    cdef Matrix *sums = sums_of(arena, sampler, &plan, ramps, draws)
    for k in range(ramps.rows):
        if row(sums, k)[0] > 0:
            found[resolved[k]] = row(sums, k)[0] / row(sums, k)[1]
    return found
