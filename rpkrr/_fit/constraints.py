"""A fit whose curves have the shapes that their terms ask for.

It minimises the same penalised deviance, at the free fit's penalties, subject to Kβ ≥ 0. In
coordinates ζ that make the penalised Gram matrix the identity, each step of a family's iteration
is the nearest point of a cone.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rpkrr._ext import linalg
from rpkrr._fit.irls import ESTIMATED
from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._fit.steps import Step, descended, linearised
from rpkrr._fit.working_model import WorkingModel
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._solve.cones import multipliers
from rpkrr._terms.model import Model
from rpkrr._terms.terms import Term

#: From the free fit, three or four passes usually converge.
_MOST_PASSES = 30
#: A penalty is lightened, up to so many times, if a shape multiplies the roughness by the second.
_ROUNDS, _ROUGHER = 6, 1.25


def constraints_of(model: Model) -> Array:
    """K, whose columns are X's."""
    found = [np.empty((0, model.design.width))]
    for term in model.terms:
        if (own := term.constraints) is not None:
            found.append(np.zeros((len(own), model.design.width)))
            found[-1][:, model.columns(term)] = own
    return np.vstack(found)


@dataclass(frozen=True)
class Cone:
    """Kβ is `normals` @ ζ. The free fit has ζ = `point`, and X @ `functions` has coefficients ζ.

    The `axes` lead from ζ to the coordinates of the working model's `Hat`.
    """

    normals: Array
    point: Array
    functions: Array
    axes: Array

    @classmethod
    def of(cls, working: WorkingModel) -> "Cone":
        hat, sums = working.fit.hat, working.sums
        axes, triangle = linalg.qr((constraints_of(working.model) @ hat.to_basis).T)
        whole = hat.coordinates(sums.cross + sums.gram @ working.residuals.coef)
        return cls(triangle.T, axes.T @ whole[:, 0], hat.to_basis @ axes, axes)

    @cached_property
    def multipliers(self) -> Array:
        return multipliers(self.normals, self.point)

    @property
    def step(self) -> Array:
        return np.asarray(self.normals.T @ self.multipliers)[:, None]

    @property
    def change(self) -> Array:
        """From the free fit's coefficients to the constrained ones, as a column."""
        return np.asarray(self.functions @ self.step)


@dataclass(frozen=True)
class ConstrainedFit(RidgeFit):
    """Its `ridge` is still the free fit of its working model."""

    cone: Cone

    @cached_property
    def coef(self) -> Array:
        return self.working.fit.coef + self.cone.change

    @property
    def whole_coef(self) -> Array:
        return self.working.residuals.coef + self.coef

    @cached_property
    def traces(self) -> Array:
        """Those of the fit in the cone's face (Meyer and Woodroofe, 2000)."""
        functions, gram = self.working.fit.to_basis, self.working.sums.gram
        traces = np.sum(functions * (gram @ functions), axis=1)
        if (active := self.cone.multipliers > 0).any():
            held = self.cone.functions @ linalg.qr(self.cone.normals[active].T)[0]
            traces -= np.sum(held * (gram @ held), axis=1)
        return np.asarray(traces[:, None])

    @cached_property
    def rss_and_dof(self) -> tuple[Array, Array]:
        return self.own_rss_and_dof()


def _roughness(working: WorkingModel, step: Array | float) -> dict[Term, float]:
    """Each term's sum of squared coefficients, after a step in the hat's coordinates."""
    hat = working.fit.hat
    squares = hat.roughness(hat.coordinates(working.sums.cross) + step)[:, 0] ** 2
    blocks = working.problem.blocks.items()
    return {term: squares[own].sum() / working.penalties[term] for term, own in blocks}


def _supple(working: WorkingModel) -> WorkingModel:
    """With lighter penalties where a shape needs a far rougher curve, as at a step.

    A penalty is inversely as the roughness (Fellner, 1986), so their product is kept.
    """
    first, free = working.penalties, _roughness(working, 0.0)
    for _ in range(_ROUNDS):
        cone = Cone.of(working)
        lighter = {
            term: first[term] * free[term] / own
            for term, own in _roughness(working, cone.axes @ cone.step).items()
            if term.constraints is not None and own > _ROUGHER * free[term] > 0
        }
        if not lighter:
            break
        working = working.with_penalties({**working.penalties, **lighter})
    return working


async def _iterated(working: WorkingModel) -> WorkingModel:
    """The first step may raise the deviance, since it starts outside the cone."""
    penalties, passes = working.penalties, 0
    while passes < _MOST_PASSES:
        step = Step(working, working.fit.coef + Cone.of(working).change)
        if math.sqrt(max(step.squares, 0.0) / working.problem.weight) <= ESTIMATED:
            return working
        found: WorkingModel | None
        if passes:
            found, more = await descended(step, _MOST_PASSES - passes)
        else:
            found = await linearised(working.outcome, working.model, step.taken())
            found, more = replace(found, diverged=working.diverged), 1
        working, passes = (found or working).with_penalties(penalties), passes + more
    return working.but(converged=False)


async def constrained(free: RidgeFit) -> ConstrainedFit | None:
    """None, unless a term has a shape."""
    if all(term.constraints is None for term in free.terms):
        return None
    fit, working = free, _supple(free.working)
    if not working.outcome.family.linear:
        working = await _iterated(working)
    if working is not free.working:
        lam = working.penalties.get(free.apart, 1.0) / working.survey.n
        fit = RidgeFit.of(working, np.array([lam]), free.apart)
    parts = fit.working, fit.rest, fit.ridge, fit.apart
    return ConstrainedFit(*parts, Cone.of(fit.working))
