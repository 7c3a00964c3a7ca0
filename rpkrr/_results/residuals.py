"""A fit's residuals at the caller's rows."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.special

from rpkrr._input.table import Block
from rpkrr._results.fitted_function import FittedFunction
from rpkrr._results.prediction import NewRows, Predictor, linear_predictor
from rpkrr._runtime import checks
from rpkrr._runtime.types import Array

KINDS = "response", "pearson", "deviance", "quantile"


def _tails(curve: FittedFunction, phi: float, y: Array, mu: Array, w: Array) -> Array:
    """P(Y < y), P(Y ≤ y), P(Y ≥ y) and P(Y > y), in a column each."""
    family, counts = curve.family, curve.family.distribution.counts
    law = family.distribution.law(mu, w, family.phi or phi, family.shape)
    if counts and not np.allclose(y * w, np.rint(y * w), rtol=0, atol=1e-6):
        raise ValueError('kind="quantile" needs whole counts, and y times the weights is not one')
    y = np.rint(y * w) if counts else y
    below = y - 1 if counts else np.nextafter(y, -np.inf)
    return np.column_stack([law.cdf(below), law.cdf(y), law.sf(below), law.sf(y)])


def _at(curve: FittedFunction, kind: str, phi: float, blocks: Sequence[Block]) -> Array:
    (block,), family = blocks, curve.family
    curve.design.basis.require_inside(block)
    y, law = block.values["y"][:, 0] + curve.origin[0], family.distribution
    w = np.ones(len(y)) if block.weights is None else block.weights
    if w.min() < 0 or (kind == "quantile" and not w.all()):
        raise ValueError("weights must be positive, for a row's residual to have a variance")
    family.require_support(curve.inputs["y"], np.array([[y.min()], [y.max()]]))
    mu = family.mean(linear_predictor(curve, block))[:, 0]
    if kind == "quantile":
        return _tails(curve, phi, y, mu, w)
    found = y - mu
    if kind == "pearson":
        found *= np.sqrt(w / law.variance(mu, family.shape))
    elif kind == "deviance":
        found = np.sign(found) * np.sqrt(
            2 * w * np.maximum(law.half_deviance(y, mu, family.shape), 0.0)
        )
    return np.where(curve.unidentified(block), np.nan, found)[:, None]


def residuals(predictor: Predictor, new: NewRows, kind: str, phi: float, rng: object) -> Array:
    """Quantile residuals are Dunn and Smyth's (1996), which are normal if the model is right."""
    function = partial(_at, predictor.parts[0].curve, checks.choice("kind", kind, KINDS), phi)
    generator, empty = checks.generator(rng), np.empty((0, 4 if kind == "quantile" else 1))
    found = predictor.evaluate([new], function, empty, dense=False)
    if kind != "quantile":
        return found[:, 0]
    # Each tail is found by itself, so that neither is lost in rounding.
    share = generator.random((len(found), 1))
    lower, upper = np.maximum(found[:, ::2] * (1 - share) + found[:, 1::2] * share, 1e-300).T
    return np.where(lower < upper, scipy.special.ndtri(lower), -scipy.special.ndtri(upper))
