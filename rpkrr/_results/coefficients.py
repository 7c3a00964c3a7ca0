"""The covariates' coefficients and standard errors, an absorbed covariate's included."""

from dataclasses import dataclass

import numpy as np

from rpkrr._model.aliasing import estimable
from rpkrr._model.regression import Regression
from rpkrr._results.curve import Absorbed, Curve
from rpkrr._runtime.types import Array
from rpkrr._runtime.warnings import listed, warn

#: Levels whose contrasts are formed at once, so that they stay in the cache.
_LEVELS = 1024


@dataclass(frozen=True)
class Coefficients:
    """A row for each name, and a column for each response."""

    names: list[str]
    values: Array
    errors: Array


def level_effects(regression: Regression, coef: Array, responses: Array) -> Array:
    """The absorbed levels' effects beside X @ `coef`, for X as it is and not within levels."""
    means, levels = regression.problem.levels, regression.residuals.offset.levels
    assert means is not None and levels is not None
    return levels.effects[:, np.searchsorted(levels.responses, responses)] - means.design @ coef


def absorbed_levels(
    regression: Regression, null: Regression, coef: Array, to_coordinates: Array, variance: Array
) -> Absorbed | None:
    """For the fit with these coefficients of the regression's X, under noise of this variance."""
    means, levels = regression.problem.levels, regression.residuals.offset.levels
    if means is None or levels is None:
        return None
    responses = regression.responses
    null_coef = null.residuals.coef[:, np.searchsorted(null.responses, responses)]
    # The variance of the mean of all the rows is already the constant's.
    beyond = np.where(levels.live, 1 / np.where(levels.live, means.weights, 1.0), 0.0)
    beyond = np.maximum(beyond - 1 / regression.null.weight, 0.0)
    return Absorbed(
        column=levels.column,
        effects=level_effects(regression, coef, responses),
        null_effects=level_effects(null, null_coef, responses),
        coordinates=means.design @ to_coordinates,
        variances=np.outer(beyond, variance),
    )


def _of_levels(regression: Regression, curve: Curve, variance: Array, shift: Array) -> Coefficients:
    """Each absorbed level against the first. `shift` takes the aliased terms' share out of X's."""
    absorbed, means, levels = (
        curve.absorbed,
        regression.problem.levels,
        regression.residuals.offset.levels,
    )
    assert absorbed is not None and means is not None and levels is not None
    effects, coordinates = absorbed.effects, absorbed.coordinates
    if shift.any():
        linear = slice(curve.design.constant + 1, None)
        moved = means.design[:, regression.design.constant + 1 :] @ shift
        effects = effects + moved @ curve.coef[linear]
        coordinates = coordinates - moved @ curve.to_coordinates[linear]
    inverse = 1 / np.where(levels.live, means.weights, np.nan)
    own = np.outer(inverse[1:] + inverse[0], variance)
    runs = (coordinates[start : start + _LEVELS] for start in range(1, len(inverse), _LEVELS))
    shared = np.vstack([curve.uncertainty.standard_errors(run - coordinates[0]) for run in runs])
    errors = np.sqrt(shared**2 + own)
    effects = np.where(levels.live[:, None], effects, np.copysign(np.inf, effects))
    with np.errstate(invalid="ignore"):
        values = effects[1:] - effects[0]
    return Coefficients(
        curve.design.linear.level_names(curve.inputs["covariates"], absorbed.column), values, errors
    )


def coefficients(regression: Regression, curve: Curve, variance: Array) -> Coefficients:
    """Numbers come first, and then each categorical covariate's levels."""
    if "covariates" not in curve.inputs:
        return Coefficients([], curve.coef[:0], curve.coef[:0])
    terms, aliases = curve.design.linear, regression.null.aliases[regression.design.constant + 1 :]
    names, plain = terms.slopes(curve.inputs["covariates"])
    slopes, aliased = estimable(plain, aliases)
    linear = slice(curve.design.constant + 1, None)
    values = slopes @ curve.coef[linear]
    errors = curve.uncertainty.standard_errors(slopes @ curve.to_coordinates[linear])
    shift = np.zeros((terms.width, terms.width))
    if aliased.any():
        values[aliased] = errors[aliased] = np.nan
        shift = aliases @ np.linalg.pinv(plain[aliased] @ aliases) @ plain[aliased]
        which = listed(np.array(names)[aliased].tolist())
        warn(
            f"covariates are collinear: the coefficient of {which} is aliased with other terms, "
            "and so is NaN"
        )
    if terms.absorbed is None:
        return Coefficients(list(names), values, errors)
    levels = _of_levels(regression, curve, variance, shift)
    at = len(names) - sum(count - 1 for count in terms.levels[terms.absorbed + 1 :] if count)
    return Coefficients(
        [*names[:at], *levels.names, *names[at:]],
        np.vstack([values[:at], levels.values, values[at:]]),
        np.vstack([errors[:at], levels.errors, errors[at:]]),
    )
