"""The tested terms, set against a fitted null model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rpkrr._ext import linalg
from rpkrr._fit.ridge import Ridge, fit_ridge
from rpkrr._fit.spectrum import Scores, Spectrum, decompose, joint_scores
from rpkrr._fit.working_model import Regression
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._terms.terms import Component, Curve, Term

#: A function that the others all but hold adds nothing to the distance, and much rounding.
_REDUNDANT = 1e-6


@dataclass(frozen=True)
class Smooth:
    """X @ `coef` is a smooth of a regression's residuals, which leaves the squares `rss` on `dof`.

    It uses the share `saturation` of its functions. Each array ends in an axis over the responses.
    """

    coef: Array
    rss: Array
    dof: Array
    saturation: Array

    def select(self, which: Array) -> "Smooth":
        return Smooth(self.coef[:, which], self.rss[which], self.dof[which], self.saturation[which])


@dataclass(frozen=True)
class Alternative:
    """The `components` of the tested terms, and for each the spectrum of its kernel.

    Unless it is to be `measured`, an error model may leave out its distance from the null. It
    may stop at a log p-value below `enough`.
    """

    null: Regression
    components: list[Component]
    spectra: list[Spectrum]
    projected: bool
    measured: bool = True
    enough: float = -np.inf

    @classmethod
    def of(cls, null: Regression, tested: Sequence[Term], projected: bool) -> "Alternative":
        """The paper smooths the null's residuals with each kernel as it is. If it is `projected`,
        the null model is first taken out of it, as variance component score tests do."""
        null.require_dof()
        components = [one for term in tested for one in term.components]
        spectra = [
            decompose(null, one.term, one.features, projected or one.classical)
            for one in components
        ]
        return cls(null, components, spectra, projected)

    def select(self, which: Array) -> "Alternative":
        """For the responses at these places."""
        if len(which) == len(self.null.responses):
            return self
        spectra = [spectrum.select(which) for spectrum in self.spectra]
        return replace(self, null=self.null.select(which), spectra=spectra)

    @cached_property
    def scores(self) -> Scores:
        return joint_scores(self.spectra, self.null.fit)

    @cached_property
    def ridges(self) -> list[Ridge]:
        """Each component's smooth of the null's residuals, by REML, if the null leaves it any."""
        fit, variance = self.null.fit, self.null.working.variance
        return [fit_ridge(one, fit, "reml", variance) for one in self.spectra if one.rank]

    @property
    def graded(self) -> bool:
        """Whether one curve is tested, so that its `orthonormal` functions grow ever rougher."""
        return all(one.term is self.components[0].term for one in self.components) and isinstance(
            self.components[0].term, Curve
        )

    @cached_property
    def _whitened(self) -> tuple[Array, Array]:
        """A basis of what the null leaves of all the tested terms, and the residuals' scores on it.

        The basis is X times the first matrix.
        """
        ridges, gram = self.ridges, self.null.fit.gram
        if self.graded or len(ridges) == 1:
            return ridges[0].to_curved, ridges[0].path.coordinates.T[: ridges[0].spectrum.rank]
        functions = np.hstack([one.to_curved for one in ridges])
        # Under penalties the null leaves ‖(I − H)f‖² plus the penalty, which is fᵀ(I − H)f.
        whole = np.hstack([one.spectrum.to_u @ one.to_unit for one in ridges])
        lower, order = linalg.pivoted_cholesky(whole.T @ gram @ functions, _REDUNDANT)
        kept, inverse = order[: lower.shape[1]], linalg.invert_lower(lower[: lower.shape[1]])
        scores = np.vstack([one.path.coordinates.T[: one.spectrum.rank] for one in ridges])
        return functions[:, kept] @ inverse.T, inverse @ scores[kept]

    @cached_property
    def _to_plain(self) -> Array | None:
        """Beside random effects, the root of that basis's Gram matrix on the rows as they are.

        A function that is constant in a level is much shorter once the rows are made independent.
        """
        null = self.null
        if null.working.random is None or null.design.factors.fixed:
            return None
        functions, others, gram = self._whitened[0], null.fit.to_basis, null.working.sums.whole_gram
        of_null = others.T @ gram @ others + null.fit.penalty_root.T @ null.fit.penalty_root
        shared = others.T @ gram @ functions
        left = functions.T @ gram @ functions - shared.T @ np.linalg.solve(of_null, shared)
        lengths, axes = np.linalg.eigh(left)
        return np.asarray(axes * np.sqrt(np.maximum(lengths, 1.0)) @ axes.T)

    @cached_property
    def orthonormal(self) -> tuple[Array, Array]:
        """X times the first matrix has these scores, whose mean is the departure's coordinates."""
        (functions, scores), root = self._whitened, self._to_plain
        return (functions, scores) if root is None else (functions @ root, root @ scores)

    @property
    def plain_metric(self) -> Array | None:
        """Those scores' covariance under unit noise, unless it is the identity."""
        return None if self._to_plain is None else self._to_plain @ self._to_plain

    @cached_property
    def likeliest(self) -> Array:
        """For each response, the place of the ridge that has the greatest restricted likelihood."""
        if len(self.ridges) == 1:
            return np.zeros(len(self.null.responses), np.intp)
        variance = self.null.working.variance
        return np.argmin(
            [one.path.reml(one.lam[:, None], variance)[:, 0] for one in self.ridges], 0
        )

    @cached_property
    def smooth(self) -> Smooth:
        """The likeliest ridge. What it leaves shows the noise, with or without a signal."""
        fit, each = self.null.fit, (self.likeliest, np.arange(len(self.likeliest)))
        coef = np.zeros_like(fit.coef)
        for j in set(self.likeliest.tolist()):
            coef[:, self.likeliest == j] = self.ridges[j].on_data[:, self.likeliest == j]
        rss, dof = (
            np.array([getattr(one, k) for one in self.ridges])[each] for k in ("rss", "dof")
        )
        ranks = np.array([one.spectrum.rank for one in self.ridges])[self.likeliest]
        return Smooth(coef, rss, dof, (fit.dof - dof) / ranks)
