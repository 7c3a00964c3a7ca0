"""The other families: the same regression, of working residuals about a fitted model."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rpkrr._bases.linear import absorbs
from rpkrr._ext import glm
from rpkrr._input.table import Block
from rpkrr._model import irls
from rpkrr._model.absorbing import starting_effects
from rpkrr._model.copies import copies_in
from rpkrr._model.families import LOG, Family
from rpkrr._model.irls import Iterated, Solver, Step
from rpkrr._model.null_fit import NullSpace, null_space
from rpkrr._model.penalties import Penalties
from rpkrr._model.regression import Problem, Regression, regression_of
from rpkrr._model.residuals import Offset, WorkingResiduals
from rpkrr._model.ridge import fit_ridge, require_in_scale
from rpkrr._model.terms import Model, Term
from rpkrr._passes.survey import Survey
from rpkrr._passes.totals import total
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array
from rpkrr._runtime.warnings import warn

#: An offset that varies by more is surely not on the link's scale, and its exponential overflows.
_WIDEST_OFFSET = 200.0
#: A separated fit whose deviance is below this has nothing left that it does not predict.
_NO_DEVIANCE = 0.1
#: Above this deviance a row, a fit is too far from separating y to be worth a look.
_NEARLY_SEPARATED = 0.5
#: Fewer events than this may lie beyond the other rows by chance.
_FEW_EVENTS = 10


@dataclass(frozen=True)
class Start:
    """For every column of y: a constant η that fits its total, and whether it is all 0 or 1."""

    family: Family
    offset: Offset
    intercepts: Array
    binary: Array
    given_variance: float | None
    survey: Survey

    def variance(self, response: int) -> float | None:
        """The dispersion, if it is known."""
        return self.given_variance or (1.0 if self.binary[response] else None)

    def residuals(self, model: Model, responses: Array) -> WorkingResiduals:
        about = np.zeros((model.design.width, len(responses)))
        about[model.design.constant] = self.intercepts[responses] * model.linear.intercept
        factors, offset = np.ones(len(responses)), self.offset
        if (column := model.linear.absorbed) is not None:
            intercept = self.intercepts[responses]
            levels = starting_effects(
                self.survey, self.family, offset, intercept, column, responses
            )
            offset = replace(offset, levels=levels)
        return WorkingResiduals(model.design, offset, responses, about, self.family, about, factors)


def _totals(offset: Offset, shift: Array, exponential: bool, block: Block) -> Array:
    """Σw, Σwy, Σy(1 − y), and Σw·offset or Σw·exp(offset), with the offset less `shift`."""
    y: Any = block.values["y"]
    w = np.ones(len(block)) if block.weights is None else block.weights
    known = offset.at(block, slice(None)) - shift
    known = np.exp(known) if exponential else known
    known_total = w @ known if len(known) == len(w) else w.sum() * known[0]
    if block.has_sparse_y:
        mixed = np.bincount(y.indices, y.data * (1 - y.data), y.shape[1])
    else:
        mixed = np.einsum("ij,ij->j", y, 1 - y)
    return np.array(np.broadcast_arrays(w.sum(), w @ y, mixed, known_total))


def start(survey: Survey, family: Family, offset: Offset, variance: float | None) -> Start:
    family.require_support(survey.rows.encodings["y"], survey.ranges["y"])
    known = offset.at(survey.pilot, slice(None))
    spread = np.ptp(survey.ranges["offset"]) if offset.argument else 0.0
    if max(spread, np.ptp(known, axis=0).max()) > _WIDEST_OFFSET:
        argument = "offset" if spread > _WIDEST_OFFSET else "null"
        raise DataValueError(
            argument,
            f"{argument} varies by more than {_WIDEST_OFFSET:g}, but is on the link's scale; "
            "for an exposure, give its logarithm",
        )
    shift, exponential = known.max(axis=0), family.link is LOG
    weight, events, mixed, known = total(survey, partial(_totals, offset, shift, exponential))
    with np.errstate(divide="ignore"):
        if exponential:
            intercepts = np.log(events / known) - shift
        else:
            intercepts = (
                family.link.predictor(np.minimum(events / weight, 1.0)) - known / weight - shift
            )
    # A constant y fits exactly, whatever rounding made of its total.
    intercepts[(survey.ranges["y"][0] == 1) & (family.name == "binomial")] = np.inf
    binary = (mixed == 0) & (family.name == "binomial") & ("weights" not in survey.ranges)
    # Effects fitted to a few rows each take more variance than a known dispersion allows for.
    binary &= not absorbs(survey.level_counts)
    return Start(family, offset, intercepts, binary, variance, survey)


def require_events(survey: Survey, begin: Start, response: int) -> None:
    if not np.isfinite(begin.intercepts[response]):
        where, value = survey.rows.encodings["y"].where(response), survey.ranges["y"][0, response]
        raise DataValueError(
            "y", f"{where} is {value:g} in every row, so no model of it can be fitted"
        )


def can_share(model: Model, begin: Start) -> bool:
    """Whether `begin` is the null fit, and gives all the same weights but for a factor."""
    linear, family, offset = model.linear, begin.family, begin.offset
    constant = linear.intercept and not linear.width and not model.adjusting
    constant &= linear.absorbed is None
    proportional = not offset or (family.name == "poisson" and offset.known is None)
    return constant and proportional and not family.has_theta


def shared_regression(problem: Problem, begin: Start, responses: Array) -> Regression:
    """The regression of responses that `can_share` one. They must have the same dispersion."""
    survey, model = problem.survey, problem.model
    residuals = begin.residuals(model, responses)
    # The weights' ratios are the same in every row, so the first row gives them.
    row = survey.pilot[:1]
    eta = residuals.predictor(row, model.design.rows(row))[0]
    weights = glm.working(begin.family.name, eta, np.full(len(eta), 0.5)).weight
    residuals = replace(residuals, factors=weights / weights[0], shared=True)
    space = null_space(model, irls.products(survey, residuals), survey.n)
    return regression_of(problem, residuals, space, np.empty(0), begin.variance(responses[0]))


def _classifies(survey: Survey, fit: Iterated) -> bool:
    """Whether η is greater at every 1 in the pilot than at any 0."""
    at, pilot = fit.at_fit, survey.pilot
    if at.family.name != "binomial":
        return False
    y = pilot.responses(at.responses)
    if min(y.sum(), len(y) - y.sum()) < _FEW_EVENTS or not np.isin(y, [0, 1]).all():
        return False
    eta = at.predictor_at_matrix(pilot, at.design.at_rows(pilot, survey.positions))
    return bool(eta[y == 1].min() > eta[y == 0].max())


def require_unseparated(survey: Survey, fit: Iterated, terms: str) -> None:
    """Refuse a model that leaves nothing to test against. `terms` names what may separate y."""
    if fit.separated and (fit.space.sums.deviance < _NO_DEVIANCE or _classifies(survey, fit)):
        where = survey.rows.encodings["y"].where(fit.residuals.responses[0])
        raise DataValueError("y", f"separation: {terms} predict {where} perfectly in every row")


def checked(survey: Survey, fit: Iterated, terms: str) -> Iterated:
    """Warn of a fit that did not converge. `terms` names what may separate y."""
    where = survey.rows.encodings["y"].where(fit.residuals.responses[0])
    if fit.separated:
        warn(
            f"separation: {terms} predict {where} perfectly in some rows, such as a level with no "
            "events. The coefficients concerned are infinite, and those rows carry no information"
        )
    elif fit.space.sums.deviance < _NEARLY_SEPARATED * fit.space.n and _classifies(survey, fit):
        warn(
            f"separation: {terms} tell every 0 in {where} from every 1, so only the penalty keeps "
            "the fit finite"
        )
    elif not fit.converged:
        warn(f"the fit of {where} did not converge; look for outliers, or try another family")
    return fit


def _null_step(variance: float | None, space: NullSpace, before: Step | None, hold: bool) -> Step:
    rule = Penalties(space, variance)
    fitted = (
        before.penalties
        if before and hold
        else rule.for_fit(0, before.penalties if before else None)
    )
    null = space.fit(rule.for_test(fitted))
    return Step(null.coef, fitted, null.dof)


def null_regression(problem: Problem, begin: Start, response: int) -> Regression:
    """Fit the null model alone, then make one pass with the tested terms."""
    survey, model, variance = problem.survey, problem.model, begin.variance(response)
    null_model, responses = model.testing(), np.array([response])
    tolerance = (
        irls.ESTIMATED if any(term.whitener.size for term in model.adjusting) else irls.EXACT
    )
    solve = partial(_null_step, variance)
    fit = irls.irls(
        survey, null_model, begin.residuals(null_model, responses), solve, tolerance, variance
    )
    require_unseparated(survey, fit, "the null model and covariates")
    checked(survey, fit, "the null model and covariates")

    about = np.zeros((model.design.width, 1))
    about[model.places(null_model)] = fit.coef
    at = fit.at_fit.moved(about, model.design)
    residuals, sums = irls.with_curves(at, irls.products(survey, at))
    penalties = Penalties(fit.space, variance).for_test(fit.step.penalties)
    return regression_of(problem, residuals, problem.space(residuals, sums), penalties, variance)


def _ridge_solver(
    problem: Problem, response: int, lam: float | str, variance: float | None
) -> Solver:
    (term,), copies = problem.model.tested, copies_in(problem.survey, np.array([response]))

    def solve(space: NullSpace, before: Step | None, hold: bool) -> Step:
        # The penalties are the null model's, and last the ridge's λ.
        rule, earlier = Penalties(space, variance), before.penalties[:-1] if before else None
        fitted = earlier if earlier is not None and hold else rule.for_fit(0, earlier)
        null = space.fit(rule.for_test(fitted))
        spectrum = problem.spectrum(null, term, False)
        if not isinstance(lam, str):
            require_in_scale(spectrum, lam)
        ridge = fit_ridge(
            spectrum, null, before.penalties[-1] if before and hold else lam, variance, copies
        )
        return Step(null.coef + ridge.on_data, np.append(fitted, ridge.lam), ridge.dof[0])

    return solve


def fitted_regression(
    survey: Survey, model: Model, term: Term, begin: Start, response: int, lam: float | str
) -> Regression:
    """A regression on one term, made linear about the converged fit of that term."""
    problem = Problem(survey, replace(model.testing(term), projected=False))
    variance, at = begin.variance(response), begin.residuals(problem.model, np.array([response]))
    estimated = isinstance(lam, str) or any(one.whitener.size for one in model.adjusting)
    tolerance = irls.ESTIMATED if estimated else irls.EXACT
    fit = irls.irls(
        survey,
        problem.model,
        at,
        _ridge_solver(problem, response, lam, variance),
        tolerance,
        variance,
    )
    checked(survey, fit, "x and the covariates")
    penalties = Penalties(fit.space, variance).for_test(fit.step.penalties[:-1])
    return regression_of(problem, fit.residuals, fit.space, penalties, variance)
