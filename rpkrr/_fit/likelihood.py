"""A fit's deviance, that of a constant, and its log likelihood, as mgcv defines them."""

from dataclasses import replace
from functools import partial

import numpy as np

from rpkrr._families.families import Family
from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._runtime.types import Array
from rpkrr._solve.mixed import RandomLevels
from rpkrr._sweep.asking import sums_of
from rpkrr._sweep.points import Offset, WorkingResiduals
from rpkrr._sweep.posterior import LevelPosterior, NormalPosterior
from rpkrr._sweep.sums import LevelMeans
from rpkrr._sweep.survey import Survey
from rpkrr._sweep.wants import Reading, Total

#: The constant's last step is at most this, so that the quadratic's error is about its cube.
_SETTLED, _MOST_STEPS = 1e-4, 30


def _of_rows(reading: Reading) -> Array:
    found = reading.residuals
    if not reading.point.family.linear:
        return np.array([found.deviance])
    return np.sum(found.values.T**2 * (1.0 if found.weights is None else found.weights), axis=1)


async def _given_effects(fit: RidgeFit, levels: LevelMeans) -> Array:
    """The deviance at the levels' predicted effects."""
    at = fit.working.residuals
    coef = at.coef + fit.coef
    at = at.with_levels(levels.residuals - levels.design @ fit.coef)
    at = (
        replace(at.moved(coef), posterior=None)
        if isinstance(at, WorkingResiduals)
        else at.less(fit.coef)
    )
    return await sums_of(fit.survey, Total(at, _of_rows))


async def deviance(fit: RidgeFit) -> Array:
    """A family's last pass was a short step from its fit, over which the deviance is quadratic."""
    at, sums, rss = fit.working.residuals, fit.working.sums, fit.rss
    if sums.levels is not None and (fit.working.random or getattr(at, "posterior", None)):
        return await _given_effects(fit, sums.levels)
    if not isinstance(at, WorkingResiduals):
        return rss
    there = sums.plus(at.coef - at.about)
    between = there.levels.squares if there.levels else 0.0
    return np.maximum(sums.deviance - there.squares - between + rss, 0.0)


def _marginal_deviance(fit: RidgeFit, levels: RandomLevels, phi: float) -> float:
    """−2 log of the likelihood with the random effects integrated out, over the saturated one.

    It is E deviance/φ + 2 KL(posterior ‖ prior) for the exact posterior. Laplace's is log |CCᵀ| +
    (deviance + ‖b‖²)/φ at the mode.
    """
    at, equations, sums = fit.working.residuals, levels.equations, fit.working.sums
    if not isinstance(at, WorkingResiduals):
        return equations.log_determinant + float(fit.rss[0]) / phi
    if isinstance(at.posterior, LevelPosterior):
        return sums.deviance / phi + 2 * at.posterior.divergence
    # The effects are u = Λb for b = Λᵀ × their scores. That needs no inverse of Λ.
    scores = levels.scores(fit.coef)
    if isinstance(at.posterior, NormalPosterior) and at.posterior.bent is not None:
        scores = scores - equations.left(at.posterior.bent)
    spherical = levels.sums.gram.of_each([root.T for root in equations.roots], scores)
    return float(equations.log_determinant + (sums.deviance + np.sum(spherical**2)) / phi)


def _about_constant(
    family: Family,
    offset: Offset,
    response: Array,
    constant: float,
    phi: float | None,
    reading: Reading,
) -> Array:
    """The deviance, Σ w r and Σ w about a constant; and with a φ, the saturated log likelihood."""
    block = reading.block
    y, w = block.responses(response)[:, 0], block.weights
    eta = np.broadcast_to(offset.at(block, response)[:, 0] + constant, len(y))
    found, saturated = family.working(eta, y, w), 0.0
    if phi is not None:
        w = np.ones(len(y)) if w is None else w
        saturated = family.distribution.saturated(y, w, phi, family.shape).sum()
    return np.array([found.deviance, found.weight @ found.residual, found.weight.sum(), saturated])


async def _by_passes(fit: RidgeFit, j: int, phi: float) -> tuple[float, float]:
    working, family = fit.working, fit.working.residuals.family
    outcome, response = working.outcome, working.responses[j : j + 1]
    constant, saturated = float(outcome.intercepts[response[0]]), None
    if family.linear:
        pilot = working.survey.pilot
        constant = float(np.mean(pilot.responses(response) - outcome.offset.at(pilot, response)))
    for _ in range(_MOST_STEPS):
        first = phi if saturated is None and not family.linear else None
        job = partial(_about_constant, family, outcome.offset, response, constant, first)
        null, score, information, more = await sums_of(working.survey, Total(None, job))
        step, saturated = score / information, more if saturated is None else saturated
        if family.linear or abs(step) < _SETTLED:
            break
        constant += float(np.clip(step, -1.0, 1.0))
    return null - score * step, saturated or 0.0


def _of_normal_noise(survey: Survey, phi: Array) -> Array:
    """The Gaussian's log likelihood at μ = y."""
    return np.asarray((survey.log_weights - survey.n * np.log(2 * np.pi * phi)) / 2)


async def _null_and_saturated(fit: RidgeFit, phi: Array) -> Array:
    """The deviance of a constant beside the offset, and the log likelihood at μ = y."""
    working, family, n = fit.working, fit.working.residuals.family, fit.working.survey.n
    outcome, weighted = working.outcome, "weights" in working.survey.ranges
    if family.linear and not working.sums.levels:
        coef, one = working.residuals.coef.copy(), working.model.design.constant
        coef[one] = 0.0
        sums = working.sums.plus(coef)
        saturated = _of_normal_noise(working.survey, phi)
        return np.array([sums.squares - sums.cross[one] ** 2 / sums.gram[one, one], saturated])
    if (
        family.bounded
        and outcome.binary[working.responses].all()
        and not (weighted or outcome.offset)
    ):
        p = outcome.means[working.responses]
        return np.array([-2 * n * (p * np.log(p) + (1 - p) * np.log1p(-p)), 0 * p])
    found = np.array([await _by_passes(fit, j, one) for j, one in enumerate(phi.tolist())]).T
    return np.array([found[0], _of_normal_noise(working.survey, phi)]) if family.linear else found


async def likelihoods(fit: RidgeFit, df: Array, dispersion: Array) -> Array:
    """Four rows: the deviance, the share that it is less than a constant's, log L, and the AIC.

    Random effects are taken at their predictions. Without fixed levels beside them there is a fifth
    row, in which they are integrated out of log L.

    Counts have φ = 1 here. Otherwise φ is a parameter unless it was given: at its likeliest for the
    Gaussian and for Tweedie's law, and at Pearson's estimate for the gamma.
    """
    working, fitted = fit.working, await deviance(fit)
    family, known = working.residuals.family, working.outcome.noise_var
    law, phi = family.distribution, np.ones(len(fitted))
    if not law.counts:
        estimate = fitted / working.survey.n if law.least < 0 else dispersion
        phi = np.maximum(phi * (known or family.phi or estimate), np.finfo(float).tiny)
    null, saturated = await _null_and_saturated(fit, phi)
    log_likelihood = saturated - fitted / (2 * phi)
    parameters = df + (not (law.counts or known)) + (law.shape is not None and not family.held)
    explained = 1 - np.divide(fitted, null, out=np.ones(len(null)), where=null > 0)
    rows = [fitted, explained, log_likelihood, 2 * (parameters - log_likelihood)]
    if working.random is not None and not fit.design.factors.fixed:
        phi = np.ones(1) * (working.outcome.unit if law.counts else family.phi or dispersion)
        if family.linear:
            saturated = _of_normal_noise(working.survey, phi)
        elif not law.counts or phi != 1:
            saturated = (await _null_and_saturated(fit, phi))[1]
        rows.append(saturated - _marginal_deviance(fit, working.random, float(phi[0])) / 2)
    return np.array(rows)
