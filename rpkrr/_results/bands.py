"""Simultaneous bands, by simulating a curve's largest error (Ruppert, Wand and Carroll, 2003)."""

import numpy as np

from rpkrr._ext import linalg
from rpkrr._inference.uncertainty import Uncertainty, critical_value
from rpkrr._results.digest import DataDigest
from rpkrr._results.fitted_function import FittedFunction
from rpkrr._runtime.types import Array

#: Rows at which the error is looked at: far more than the curve has degrees of freedom.
_POINTS = 600
#: These many draws give a 95% critical value to about 0.4%.
_BATCHES, _DRAWS = 10, 1000
_SEED = 0xBA2D


def _over_range(curve: FittedFunction, data: DataDigest, rng: np.random.Generator) -> Array:
    """Rows of x that fill its range, half of them where most of the data lie."""
    least, low, _, high, most = data.quantiles
    if len(least) == 1:
        shares = np.linspace(0, 1, _POINTS // 2)[:, None]
    else:
        shares = rng.random((2 * _POINTS, len(least)))
    x = np.vstack([least + shares * (most - least), low + shares * (high - low)])
    labelled = curve.inputs["x"].labelled
    x[:, labelled] = np.rint(x[:, labelled])
    return x


def widening(curve: FittedFunction, data: DataDigest, level: float) -> Array:
    """For each response, how many times wider than a pointwise interval a band over x must be."""
    rows = data.at(_over_range(curve, data, np.random.default_rng(_SEED)))
    curve.inputs["x"].derive(rows.x)
    return widening_at(
        curve.uncertainty,
        curve.contrasts(rows[np.flatnonzero(np.isfinite(rows.x).all(axis=1))]),
        level,
    )


def widening_at(uncertainty: Uncertainty, contrasts: Array, level: float) -> Array:
    """The same for bounds that hold all of these contrasts."""
    critical = []
    errors = uncertainty.standard_errors(contrasts)
    errors[errors == 0] = np.inf
    contrasts, of_levels = uncertainty.split(contrasts)
    used = of_levels.any(axis=0)
    for j, dof in enumerate(uncertainty.dof):
        covariance = uncertainty.band_covariance(j)
        if covariance.ndim == 1:
            loadings = contrasts * np.sqrt(covariance)
        else:
            values, vectors = linalg.eigh(covariance)
            loadings = contrasts @ (vectors * np.sqrt(np.maximum(values, 0.0)))
        if uncertainty.levels is not None:
            deviations = np.sqrt(uncertainty.levels.variances[used, j])
            loadings = np.hstack([loadings, of_levels[:, used] * deviations])
        loadings /= errors[:, j, None]
        rng = np.random.default_rng(_SEED)
        draws = (rng.standard_normal((loadings.shape[1], _DRAWS)) for _ in range(_BATCHES))
        largest = np.concatenate([np.abs(loadings @ one).max(axis=0) for one in draws])
        critical.append(
            np.quantile(largest / np.sqrt(rng.chisquare(dof, len(largest)) / dof), level)
        )
    return np.maximum(np.array(critical) / critical_value(uncertainty.dof, level), 1.0)
