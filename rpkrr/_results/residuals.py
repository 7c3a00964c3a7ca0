"""A fit's residuals at the caller's rows."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.special

from rpkrr._bases.kernels.sketches import stream
from rpkrr._families.families import Family
from rpkrr._input.table import Block
from rpkrr._results.fitted_function import FittedFunction
from rpkrr._results.prediction import NewRows, Predictor, linear_predictor
from rpkrr._runtime import checks
from rpkrr._runtime.types import Array, Seed

KINDS = "response", "pearson", "deviance", "quantile"
#: Above this probability, 1 − μ has lost three of its digits.
_NEARLY_CERTAIN = 0.999


def _tails(curve: FittedFunction, phi: float, y: Array, mu: Array, w: Array) -> Array:
    """P(Y < y), P(Y ≤ y), P(Y ≥ y) and P(Y > y), in a column each."""
    family = curve.family
    law = family.distribution.law(mu, w, family.phi or phi, family.shape)
    if family.distribution.counts:
        counts = y * w
        y = np.rint(counts)
        below = y - 1
        if not np.allclose(counts, y, rtol=0, atol=1e-6):
            subject = curve.inputs["y"].labels[0] + " times its weight" * bool((w != 1).any())
            raise ValueError(
                f'kind="quantile" needs whole counts, but {subject} is not whole in every row'
            )
    else:
        below = np.nextafter(y, -np.inf)
    return np.column_stack([law.cdf(below), law.cdf(y), law.sf(below), law.sf(y)])


def _of_kind(family: Family, kind: str, y: Array, mu: Array, w: Array) -> Array:
    """McCullagh and Nelder (1989, section 2.4)."""
    if kind == "pearson":
        return (y - mu) * np.sqrt(w / family.distribution.variance(mu, family.shape))
    if kind == "deviance":
        half = np.maximum(family.distribution.half_deviance(y, mu, family.shape), 0.0)
        return np.sign(y - mu) * np.sqrt(2 * w * half)
    return y - mu


def _at(curve: FittedFunction, kind: str, phi: float, blocks: Sequence[Block]) -> Array:
    (block,) = blocks
    family = curve.family
    curve.design.basis.require_inside(block)
    y = block.values["y"][:, 0] + curve.origin[0]
    w = np.ones(len(y)) if block.weights is None else block.weights
    if w.min() < 0 or (kind == "quantile" and not w.all()):
        raise ValueError(
            f"weights must be positive, for a row's residual to have a variance; one is {w.min():g}"
        )
    family.require_support(curve.inputs["y"], np.array([[y.min()], [y.max()]]))
    eta = np.clip(linear_predictor(curve, block)[:, 0], *family.link.bounds)
    mu = family.link.mean(eta)

    # A probability near 1 rounds to 1, and so has no variance. Such a row's failures are as
    # binomial as its events, and their residual is the opposite one.
    of_failures = np.zeros(len(y), bool)
    if family.link.complement is not None:
        of_failures = mu > _NEARLY_CERTAIN
        y = np.where(of_failures, 1 - y, y)
        mu = np.where(of_failures, family.link.complement(eta), mu)

    if kind == "quantile":
        found = _tails(curve, phi, y, mu, w)
        found[of_failures] = found[of_failures, ::-1]
    else:
        found = _of_kind(family, kind, y, mu, w)[:, None]
        found[of_failures] *= -1
    found[curve.unidentified(block)] = np.nan
    return found


def residuals(predictor: Predictor, new: NewRows, kind: str, phi: float, rng: Seed) -> Array:
    """Quantile residuals are Dunn and Smyth's (1996), which are normal if the model is right."""
    function = partial(_at, predictor.parts[0].curve, checks.choice("kind", kind, KINDS), phi)
    generator = stream(rng)
    empty = np.empty((0, 4 if kind == "quantile" else 1))
    found = predictor.evaluate([new], function, empty, dense=False)
    if kind != "quantile":
        return found[:, 0]
    # Each tail is found by itself, so that neither is lost in rounding.
    share = generator.random((len(found), 1))
    lower, upper = np.maximum(found[:, ::2] * (1 - share) + found[:, 1::2] * share, 1e-300).T
    return np.where(lower < upper, scipy.special.ndtri(lower), -scipy.special.ndtri(upper))
