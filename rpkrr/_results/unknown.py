"""Predictions at rows that have a gap or a new level, where each term that needs it is averaged."""

import numpy as np

from rpkrr._input.table import Block
from rpkrr._results.digest import DataDigest
from rpkrr._results.fitted_function import FittedFunction
from rpkrr._results.stored_terms import StoredTerm
from rpkrr._runtime.errors import earlier_release
from rpkrr._runtime.types import Array

_ARGUMENTS = "x", "given", "covariates"


def _filled(
    curve: FittedFunction, digest: DataDigest, block: Block, gaps: dict[str, Array]
) -> Block:
    """With a number's mean in its gaps, which averages a linear term; and else a typical value."""
    typical = digest.at(digest.quantiles[2:3].copy()).values
    values = {name: typical[name].copy() for name in gaps}
    for marginal in digest.marginals:
        if not marginal.labelled and marginal.argument in values:
            values[marginal.argument][0, marginal.column] = marginal.shares @ marginal.points
    filled = {name: np.where(own, values[name], block.values[name]) for name, own in gaps.items()}
    return Block({**block.values, **filled})


def _of_levels(curve: FittedFunction, block: Block, gaps: dict[str, Array]) -> Array:
    """An absorbed factor has its mean effect, and a random one that of a new level."""
    factors, absorbed = curve.design.factors, curve.absorbed
    found = np.zeros((len(block), len(curve.origin)))
    for f in range(len(factors.columns)) if curve.random == "levels" else factors.fixed:
        assert absorbed is not None
        own, lacking = factors.slices[f], gaps[factors.argument][:, factors.columns[f]]
        slopes = [one.column for one in factors.multipliers[f] if one is not None]
        lacking = lacking | gaps["x"][:, slopes].any(axis=1)
        effects = factors.summed(absorbed.effects, block, [f])
        effects[lacking] = 0.0
        if f in factors.fixed and lacking.any():
            if absorbed.shares is None:
                raise earlier_release("shares of its absorbed levels")
            effects[lacking] = absorbed.shares[own] @ absorbed.effects[own]
        found += effects
    return found


def averaged(
    curve: FittedFunction, digest: DataDigest, terms: tuple[StoredTerm, ...] | None, block: Block
) -> tuple[Array, Block]:
    """The linear predictor less any offset, and the rows with their gaps filled."""
    if terms is None or not digest.marginals:
        raise earlier_release("means of its terms")
    gaps = {name: ~np.isfinite(block.values[name]) for name in _ARGUMENTS if name in block.values}
    filled = _filled(curve, digest, block, gaps)
    curve.design.basis.require_inside(filled)
    matrix = curve.matrix(filled)
    for term in terms:
        if len(term.centre):
            encoding = curve.inputs[term.argument]
            # A transform that is not defined at a row leaves a gap in the column that it is of.
            own = [
                j
                for j in range(len(encoding.codes))
                if set(encoding.sources([j])) & set(term.columns)
            ]
            own = [j for j in own if set(encoding.sources([j])) <= set(term.columns)]
            matrix[gaps[term.argument][:, own].any(axis=1), term.own] = term.centre
    shares = {(one.argument, one.column): one.shares for one in digest.marginals}
    for factor in curve.design.dummies:
        own_shares = shares[factor.argument, factor.column]
        columns = slice(factor.start, factor.start + len(own_shares))
        matrix[gaps[factor.argument][:, factor.column], columns] = own_shares
    return matrix @ curve.coef + _of_levels(curve, filled, gaps) + curve.origin, filled
