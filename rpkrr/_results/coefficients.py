"""The covariates' coefficients and standard errors, an absorbed covariate's included."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse

from rpkrr._fit import absorption
from rpkrr._fit.working_model import Regression
from rpkrr._results.fitted_function import Absorbed, Crossing, FittedFunction, SparseRows
from rpkrr._results.tallies import Place, Tally
from rpkrr._runtime.matrices import compact
from rpkrr._runtime.types import Array
from rpkrr._runtime.warnings import listed, warn
from rpkrr._solve.aliasing import estimable
from rpkrr._solve.crossed import Crossed
from rpkrr._solve.mixed import RandomLevels

#: Levels whose contrasts are formed at once, so that they stay in the cache.
_LEVELS = 1024
#: The errors of several factors' effects keep their correlations if that takes so many numbers.
_MOST_ENTRIES = 2**21


@dataclass(frozen=True)
class CoefficientTable:
    """A row for each name, and a column for each response."""

    names: list[str]
    values: Array
    errors: Array


def level_effects(regression: Regression, coef: Array) -> Array:
    """The absorbed levels' effects beside X @ `coef`, for X as it is and not within levels."""
    working = regression.working
    assert working.sums.levels is not None
    return absorption.fitted_effects(working.residuals, working.sums.levels, coef)


def absorbed_levels(
    regression: Regression,
    coef: Array,
    null_effects: Array | None,
    to_coordinates: Array,
    variance: Array,
) -> Absorbed | None:
    """For the fit with these coefficients of the regression's X, under noise of this variance.

    That is one for each response, or a row of them for each fixed level.
    """
    means = regression.working.sums.levels
    if means is None:
        return None
    effects = level_effects(regression, coef)
    # The constant is swept out with the levels, so it is no part of a level's mean of X.
    aliases = regression.fit.aliases.copy()
    aliases[regression.design.constant] = 0.0
    null_effects = 0 * effects if null_effects is None else null_effects
    tables = effects, null_effects, compact(means.design) @ to_coordinates, means.design @ aliases
    if isinstance(means, RandomLevels):
        return _with_new_levels(means, tables, variance)
    precision = np.maximum(means.weights, np.finfo(float).tiny ** 0.25)
    crossing = None
    if means.cells is not None:
        crossed = Crossed(regression.design.factors, means.weights, means.cells)
        live = absorption.effects_of(regression.working.residuals).live
        crossing = Crossing(precision, SparseRows.of(means.cells), crossed.arbitrary_effects(live))
    return Absorbed(*tables[:3], variance / precision[:, None], tables[3], crossing=crossing)


def _with_new_levels(levels: RandomLevels, tables: tuple[Array, ...], variance: Array) -> Absorbed:
    """A new level of a random factor has the effects 0, and their prior for its errors."""
    factors, covariances = levels.sums.gram.factors, levels.covariances
    places = [factors.slices[f].stop for f in factors.random for _ in range(factors.sizes[f])]
    effects, null_effects, coordinates, aliases = (np.insert(one, places, 0.0, 0) for one in tables)
    priors = [covariances.roots[f] for f in factors.random]
    root = scipy.sparse.block_diag([levels.equations.posterior_root(_MOST_ENTRIES), *priors], "csr")
    order = np.insert(np.arange(factors.total), places, factors.total + np.arange(len(places)))
    variances = np.tile(variance, (len(order), 1))
    changes = [
        scipy.linalg.block_diag(
            *(
                own[f] + log_phi * root @ root.T
                for f, root in zip(factors.random, priors, strict=True)
            )
        )
        for own, log_phi in zip(covariances.changes, covariances.of_dispersion, strict=True)
    ]
    tables = effects, null_effects, coordinates, variances, aliases
    return Absorbed(*tables, SparseRows.of(root[order]), changes=variance[0] * np.array(changes))


def _of_levels(
    regression: Regression, curve: FittedFunction, shares: Array | None
) -> CoefficientTable:
    """Each absorbed level against the first. `shares` @ coef is the fit along its aliases."""
    absorbed, means, levels = (
        curve.absorbed,
        regression.working.sums.levels,
        regression.residuals.offset.levels,
    )
    assert absorbed is not None and means is not None and levels is not None
    effects, coordinates = absorbed.effects, absorbed.coordinates
    if shares is not None and absorbed.aliases is not None:
        effects = effects + absorbed.aliases @ (shares @ curve.coef)
        coordinates = coordinates - absorbed.aliases @ (shares @ curve.to_coordinates)
    variances = np.where(levels.live[:, None], absorbed.variances, np.nan)
    own = variances[1:] + variances[0]
    runs = (coordinates[start : start + _LEVELS] for start in range(1, len(variances), _LEVELS))
    shared = np.vstack([curve.uncertainty.standard_errors(run - coordinates[0]) for run in runs])
    errors = np.sqrt(shared**2 + own)
    effects = np.where(levels.live[:, None], effects, np.copysign(np.inf, effects))
    with np.errstate(invalid="ignore"):
        values = effects[1:] - effects[0]
    return CoefficientTable(
        curve.design.level_names(curve.inputs["covariates"], curve.design.factors.columns[0]),
        values,
        errors,
    )


def coefficients(regression: Regression, curve: FittedFunction) -> CoefficientTable:
    """Numbers come first, and then each categorical covariate's levels.

    Those of several absorbed factors are left out, since the data need not tell them apart.
    """
    if "covariates" not in curve.inputs:
        return CoefficientTable([], curve.coef[:0], curve.coef[:0])
    design, covariates = curve.design, curve.inputs["covariates"]
    aliases = np.empty((design.width, 0)) if curve.aliases is None else curve.aliases
    names, plain = design.slopes(covariates)
    # A number that the levels determine is the one that is aliased, as it is if they are absorbed.
    order = np.roll(np.arange(len(names)), -len(design.linear.numbers))
    slopes, aliased = (one[np.argsort(order)] for one in estimable(plain[order], aliases))
    values = slopes @ curve.coef
    errors = curve.uncertainty.standard_errors(curve.coordinates(slopes))
    shares = None
    if aliased.any():
        values[aliased] = errors[aliased] = np.nan
        shares = np.linalg.pinv(plain[aliased] @ aliases) @ plain[aliased]
        which = listed(np.array(names)[aliased].tolist())
        warn(
            f"covariates are collinear: the coefficient of {which} is aliased with other terms, "
            "and so is NaN"
        )
    if len(design.factors.columns) != 1 or covariates.recipe:
        return CoefficientTable(list(names), values, errors)
    levels = _of_levels(regression, curve, shares)
    later = covariates.codes[design.factors.columns[0] + 1 :]
    at = len(names) - sum(len(code.levels) - 1 for code in later if code.labelled)
    return CoefficientTable(
        [*names[:at], *levels.names, *names[at:]],
        np.vstack([values[:at], levels.values, values[at:]]),
        np.vstack([errors[:at], levels.errors, errors[at:]]),
    )


def spelled_out(curve: FittedFunction, own: slice) -> FittedFunction:
    """The same function, with its absorbed levels in their `own` columns of X, which were empty."""
    absorbed, noise = curve.absorbed, curve.uncertainty.levels
    assert absorbed is not None and noise is not None
    curve.coef[own] = absorbed.effects
    curve.null_coef[own] = absorbed.null_effects
    curve.to_coordinates[own] = -absorbed.coordinates
    if curve.aliases is not None and absorbed.aliases is not None:
        curve.aliases[curve.design.constant] = 0.0
        curve.aliases[own] = -absorbed.aliases
    uncertainty = replace(curve.uncertainty, levels=replace(noise, start=own.start))
    return replace(curve, uncertainty=uncertainty, absorbed=None)


def with_shares(curve: FittedFunction, tallies: Mapping[Place, Tally]) -> FittedFunction:
    """The same function, with the share of each of its absorbed levels."""
    factors, absorbed = curve.design.factors, curve.absorbed
    assert absorbed is not None
    shares = np.zeros(len(absorbed.effects))
    for f in factors.fixed:
        shares[factors.slices[f]] = tallies[factors.argument, factors.columns[f]].shares
    return replace(curve, absorbed=replace(absorbed, shares=shares))
