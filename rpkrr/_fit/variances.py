"""The covariances of the random effects, by Newton's steps on the marginal likelihood.

With the curves' penalties held, the objective is

    log |CCᵀ| + log |A| + ν log(rss),    or + rss/φ if φ is known,

for the factor C of `henderson.py` and the penalised rss on ν degrees of freedom. A is the penalised
Gram matrix of the coefficients that are integrated out: all of them for a Gaussian y, which is
REML, and under a family only the curves', as in lme4. The derivative along a factor's covariance Σ
is Σₗ (ZₗᵀPZₗ − aₗaₗᵀ/φ) for the scores a = ZᵀPt. The average information of Gilmour, Thompson and
Cullis (1995) stands for the second. See docs/derivations/mixed.md.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from rpkrr._fit.working_model import WorkingModel
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._solve.least_squares import Penalties
from rpkrr._solve.mixed import RandomLevels
from rpkrr._sweep.posterior import Covariances, LevelPosterior, NormalPosterior

#: An entry of Λ is sinh(θ) over the root of its effect's mean weight. A θ on the diagonal has
#: vanished below the first figure, where a level keeps 1e-4 of its mean. It then rests at the
#: second, so that Λ can be inverted. At the third a level keeps all but 2e-11, which is near
#: rounding.
_VANISHED, _LEAST, _MOST = 1e-2, 1e-4, 13.0
#: No step changes a θ by more than the first figure. The second leaves a saddle point.
_LONGEST, _ESCAPE = 1.5, 0.5
#: The steps end once one would gain less than this, or change no θ by the second figure.
_GAIN, _SETTLED = 1e-5, 3e-4
#: A test's covariances stay the fit's if restriction gains less than this: about 0.5% of a
#: variance.
_SLIGHT = 0.01
#: A curvature is at least this, so that a θ which the data hardly inform has a finite step.
_FLATTEST = 1e-3
_MOST_STEPS, _MOST_HALVINGS = 100, 8


@dataclass(frozen=True)
class Parameters:
    """The free entries (factor, row, column) of the roots Λ, as unconstrained numbers θ."""

    levels: RandomLevels

    @cached_property
    def entries(self) -> list[tuple[int, int, int]]:
        factors = self.levels.sums.gram.factors
        return [
            (f, row, column)
            for f in factors.random
            for block in factors.blocks(f)
            for row in range(block.start, block.stop)
            for column in range(block.start, row + 1)
        ]

    @cached_property
    def scales(self) -> Array:
        return np.sqrt([self.levels.sums.gram.typical[f][row] for f, row, _ in self.entries])

    @cached_property
    def on_diagonal(self) -> Array:
        return np.array([row == column for _, row, column in self.entries])

    @cached_property
    def theta(self) -> Array:
        roots = self.levels.covariances.roots
        return np.arcsinh(self.scales * [roots[f][row, column] for f, row, column in self.entries])

    def has_vanished(self, theta: Array) -> Array:
        return np.asarray(self.on_diagonal & (np.abs(theta) < _VANISHED))

    @property
    def are_beyond_reach(self) -> bool:
        return bool(np.abs(self.theta).max() > _MOST - _SETTLED)

    def bounded(self, theta: Array) -> Array:
        return np.where(self.has_vanished(theta), _LEAST, np.clip(theta, -_MOST, _MOST))

    def roots(self, theta: Array) -> tuple[Array, ...]:
        roots = tuple(root.copy() for root in self.levels.covariances.roots)
        for (f, row, column), value in zip(self.entries, np.sinh(theta) / self.scales, strict=True):
            roots[f][row, column] = value
        return roots

    def covariances(self, theta: Array) -> Covariances:
        reported = self.roots(np.where(np.abs(theta) < _VANISHED, 0.0, theta))
        return Covariances(self.roots(theta), tuple(root @ root.T for root in reported))

    @cached_property
    def slopes(self) -> Array:
        """dΛ/dθ."""
        return np.cosh(self.theta) / self.scales

    def changes(self, direction: Array) -> tuple[Array, ...]:
        """The derivative of each factor's ΛΛᵀ along a direction of θ."""
        roots = self.levels.covariances.roots
        moved = [np.zeros_like(root) for root in roots]
        for (f, row, column), value in zip(self.entries, direction * self.slopes, strict=True):
            moved[f][row, column] = value
        return tuple(a @ root.T + root @ a.T for a, root in zip(moved, roots, strict=True))


@dataclass(frozen=True)
class Objective:
    """The objective near a `working` model's own covariances, whose `levels` those are.

    If it is `restricted`, the fixed coefficients are integrated out too.
    """

    working: WorkingModel
    levels: RandomLevels
    restricted: bool

    @classmethod
    def of(cls, working: WorkingModel, restricted: bool = False) -> "Objective":
        assert working.random is not None
        return cls(working, working.random, restricted or working.outcome.family.linear)

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters(self.levels)

    @cached_property
    def _integrated(self) -> tuple[Array, Array]:
        """Those functions, as coefficients of X that make A = I; and the root of their penalty."""
        fit, fixed = self.working.fit, self.working.problem.fixed
        if self.restricted:
            return fit.to_basis, fit.penalty_root
        penalised = scipy.linalg.null_space(fit.hat.root.matrix[:fixed])
        return fit.to_basis @ penalised, fit.penalty_root @ penalised

    @cached_property
    def _dof(self) -> int:
        problem = self.working.problem
        fixed = problem.to_fixed.shape[1] * self.restricted
        return max(problem.n - problem.spent - fixed, 1)

    @cached_property
    def _dispersion(self) -> float:
        return self.working.variance or max(float(self.working.fit.rss[0]), 1e-300) / self._dof

    @cached_property
    def _tilts(self) -> list[Array]:
        """What each factor's derivative has beyond that of the working model's own likelihood.

        That takes the posterior for normal, with its mode at the working model's effects.
        """
        at, equations = self.working.residuals, self.levels.equations
        posterior, factors = getattr(at, "posterior", None), at.design.factors
        if isinstance(posterior, LevelPosterior):
            variance = equations.roots[0] ** 2
            normal = variance * (factors.counts[0] - equations.explained[0])
            return [(normal - posterior.total_variance / posterior.dispersion) / variance**2]
        if not isinstance(posterior, NormalPosterior) or posterior.bent is None:
            return [0 * root for root in equations.roots]
        scores = equations.left(posterior.bent)
        each = (factors.by_level(scores, f)[:, :, 0] for f in range(len(equations.roots)))
        return [one.T @ one / self._dispersion for one in each]

    def at(self, working: WorkingModel) -> float:
        """Its value in the same model under other covariances."""
        levels, (functions, penalty) = working.random, self._integrated
        assert levels is not None
        matrix = functions.T @ working.sums.gram @ functions + penalty.T @ penalty
        rss, known = max(float(working.fit.rss[0]), 1e-300), working.variance
        found = levels.equations.log_determinant + np.linalg.slogdet(matrix)[1]
        for tilt, root in zip(self._tilts, levels.covariances.roots, strict=True):
            found += np.sum(tilt * (root @ root.T))
        return float(found + (self._dof * math.log(rss) if known is None else rss / known))

    @cached_property
    def _scores(self) -> Array:
        return self.levels.scores(self.working.fit.coef)

    @cached_property
    def _derivatives(self) -> list[Array]:
        """Along each factor's covariance."""
        factors, found = self.levels.sums.gram.factors, []
        for f, information in enumerate(self.levels.information(self._integrated[0])):
            scores = factors.by_level(self._scores, f)[:, :, 0]
            found.append(information - scores.T @ scores / self._dispersion + self._tilts[f])
        return found

    @cached_property
    def gradient(self) -> Array:
        roots, parameters = self.levels.covariances.roots, self.parameters
        of_roots = [2 * one @ root for one, root in zip(self._derivatives, roots, strict=True)]
        return parameters.slopes * [of_roots[f][row, col] for f, row, col in parameters.entries]

    @cached_property
    def _hessian(self) -> Array:
        """In θ, and last in log φ."""
        levels, parameters, gram = self.levels, self.parameters, self.levels.sums.gram
        directions = np.eye(len(parameters.entries))
        moved = np.hstack(
            [gram.of_each(parameters.changes(one), self._scores) for one in directions]
        )
        totals = gram.times(moved)
        in_levels = levels.equations.half_solved(totals)
        with_design = levels.sums.of_design.T @ (moved - levels.equations.effects(in_levels))
        in_model = self.working.fit.hat.coordinates(with_design)
        found = np.empty((len(directions) + 1,) * 2)
        found[:-1, :-1] = moved.T @ totals - in_levels.T @ in_levels - in_model.T @ in_model
        found[-1, :-1] = found[:-1, -1] = self._scores[:, 0] @ moved
        found /= self._dispersion
        found[-1, -1] = self._dof
        # Σ is quadratic in Λ, and Λ is curved in θ.
        for j, (f, row, column) in enumerate(parameters.entries):
            found[j, j] += self.gradient[j] * math.tanh(parameters.theta[j])
            for k, (g, other, its_column) in enumerate(parameters.entries):
                if (f, column) == (g, its_column):
                    slopes = parameters.slopes[j] * parameters.slopes[k]
                    found[j, k] += 2 * self._derivatives[f][row, other] * slopes
        return found

    @cached_property
    def step(self) -> Array:
        """Newton's, with φ at its best if it is unknown, and always downhill."""
        hessian, across = self._hessian[:-1, :-1], self._hessian[-1, :-1]
        if self.working.variance is None:
            hessian = hessian - np.outer(across, across) / self._dof
        curvatures, axes = np.linalg.eigh(hessian)
        slopes = axes.T @ self.gradient
        lengths = np.abs(slopes) / np.maximum(np.abs(curvatures), _FLATTEST)
        lengths = np.where(curvatures < -_FLATTEST, np.maximum(lengths, _ESCAPE), lengths)
        step = -axes @ np.copysign(lengths, slopes)
        return np.asarray(step * _LONGEST / max(np.abs(step).max(), _LONGEST))

    def with_doubt(self) -> Covariances:
        """Its own covariances, with the changes that their standard errors allow."""
        count, parameters = len(self.gradient), self.parameters
        free = count + (self.working.variance is None)
        curvatures, axes = np.linalg.eigh(self._hessian[:free, :free])
        errors = axes * np.sqrt(2 / np.maximum(np.abs(curvatures), _FLATTEST))
        return replace(
            parameters.covariances(parameters.theta),
            changes=tuple(map(parameters.changes, errors[:count].T)),
            of_dispersion=tuple(errors[count] if free > count else np.zeros(free)),
        )


def _under(working: WorkingModel, levels: RandomLevels, covariances: Covariances) -> WorkingModel:
    return replace(working, sums=levels.sums.at(covariances))


def stepped(working: WorkingModel, restricted: bool = False) -> tuple[WorkingModel, float]:
    """After as much of Newton's step as descends, and the most that it changed a θ.

    If no step is worth taking, that is 0. The pilot is still as the first covariances whitened it.
    """
    objective = Objective.of(working, restricted)
    levels, least_gain = objective.levels, _SLIGHT if restricted else _GAIN
    parameters, step, before = objective.parameters, objective.step, objective.at(working)
    theta = parameters.theta
    vanishes = (parameters.has_vanished(theta + step) & ~parameters.has_vanished(theta)).any()
    is_slight = -objective.gradient @ step < least_gain and np.abs(step).max() < _ESCAPE / len(step)
    for _ in range(_MOST_HALVINGS):
        wanted = parameters.bounded(theta + step)
        change = float(np.abs(wanted - theta).max())
        if change < _SETTLED or (is_slight and not vanishes):
            break
        trial = _under(working, levels, parameters.covariances(wanted))
        if objective.at(trial) <= before:
            return trial, change
        step = step / 2
    return working, 0.0


def settled(working: WorkingModel, smoothed: Callable[[WorkingModel], Penalties]) -> WorkingModel:
    """For a Gaussian y, alternate those steps with the penalties that `smoothed` gives."""
    for _ in range(_MOST_STEPS):
        working, change = stepped(working.with_penalties(smoothed(working)))
        if not change:
            break
    return working.with_fresh_pilot()


def held(working: WorkingModel, restricted: bool = False) -> WorkingModel:
    """A fitted model whose covariances are final, with their doubt. Its nulls will keep them."""
    if (levels := working.random) is None:
        return working
    covariances = Objective.of(working, restricted).with_doubt()
    sums = replace(working.sums, levels=replace(levels, covariances=covariances))
    return working.but(sums=sums, outcome=replace(working.outcome, covariances=covariances))


def for_tests(working: WorkingModel) -> WorkingModel:
    """A family's model with REML's covariances.

    The likeliest are too small by the share of the levels that the fixed terms take, so that a
    column of a few groups would be found significant too often.
    """
    if working.random is None or working.outcome.family.linear:
        return working
    for _ in range(_MOST_STEPS):
        working, change = stepped(working, restricted=True)
        if not change:
            break
    return held(working.with_fresh_pilot(), restricted=True)
