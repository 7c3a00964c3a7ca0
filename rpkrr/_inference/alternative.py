"""The tested terms, set against a fitted null model. `_ext/alternative.pyx` does the algebra."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rpkrr._ext.alternative import Tested
from rpkrr._fit.ridge import Ridge
from rpkrr._fit.spectrum import Beside, Kernel, Spectrum
from rpkrr._fit.working_model import Regression
from rpkrr._laws.candidates import Candidates
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._terms.terms import Component, Curve, Term


def explained_share(before: Array, after: Array) -> Array:
    """The share of a residual variance that a fit removes."""
    return np.maximum(before - after, 0.0) / np.where(before > 0, before, 1)


class Scores(NamedTuple):
    """The scores of all the tested kernels, end to end, less the directions that the null absorbs.

    Kernel j has the coordinates `blocks[j]`. A row of X times `to_z` is that row's share in z, so
    z = to_zᵀ XᵀWr. `covariance` is z's under independent noise of unit variance, plus a
    penalised null's squared bias.
    """

    z: Array
    blocks: list[slice]
    to_z: Array
    covariance: Array


class Combination(NamedTuple):
    """Those of a `block` of the scores' functions, times a `matrix` if there is one."""

    block: slice
    matrix: Array | None

    def of(self, by_score: Array) -> Array:
        """From a column for each score."""
        own = by_score[:, self.block]
        return own if self.matrix is None else own @ self.matrix


class Smoother(NamedTuple):
    """A component's `ridge` of the null's residuals, by REML.

    Its `functions` of unit length are `Ridge.to_curved`. A coordinate that the null's curves all
    but hold has little noise, and is mostly their `bias`, whose square is given under unit noise.
    """

    ridge: Ridge
    functions: Combination
    bias: Array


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
        if len(which) == len(self.rss):
            return self
        return Smooth(self.coef[:, which], self.rss[which], self.dof[which], self.saturation[which])


@dataclass(frozen=True)
class Alternative:
    """The `components` of the tested terms, with their `spectra`, `scores` and the `scan` over λ.

    Each that the null leaves anything has one of the `smoothers`. For each response, the `smooth`
    is that of the `likeliest` component. What it leaves shows the noise, with or without a signal.
    The components are `graded` if they are of one curve, so that its functions grow ever rougher.

    If the distance is to be measured, the `whitened` functions are a basis of what the null leaves
    of all the tested terms. An error model may stop at a log p-value below `enough`.
    """

    null: Regression
    components: list[Component]
    projected: bool
    spectra: list[Spectrum]
    scores: Scores
    scan: Candidates
    smoothers: dict[int, Smoother]
    smooth: Smooth
    likeliest: Array
    graded: bool
    whitened: Combination | None
    enough: float

    @classmethod
    def of(
        cls,
        null: Regression,
        tested: Sequence[Term],
        projected: bool,
        measured: bool,
        enough: float,
    ) -> "Alternative | None":
        """There is none if the null leaves nothing of the first term.

        The paper smooths the null's residuals with each kernel as it is. If it is `projected`, the
        null model is first taken out of it, as variance component score tests do.
        """
        null.require_dof()
        components, kernels, columns, start = [], [], {}, 0
        starts: dict[Term, int] = {}
        for term in tested:
            components += term.components
        for one in components:
            if one.term not in starts:
                starts[one.term], start = start, start + len(one.features)
                columns[one.term] = null.model.columns(one.term)
            place = columns[one.term], starts[one.term]
            kernels.append(Kernel.of(one.term, one.features, *place, projected or one.classical))
        beside = Beside.of(null, list(columns.values()))
        graded = len(starts) == 1 and isinstance(components[0].term, Curve)
        variance = null.working.variance or 0.0
        found = Tested(beside, kernels, components).run(variance, measured and not graded)
        if found is None:
            return None
        each, scores, scan, smooth, likeliest, to_orthonormal = found
        scores, spectra, smoothers = Scores(*scores), [], {}
        for j, (spectrum, ridge, to_unit, bias) in enumerate(each):
            spectra.append(Spectrum.of(spectrum, beside, kernels[j]))
            if ridge is not None:
                functions = Combination(scores.blocks[j], to_unit)
                smoothers[j] = Smoother(Ridge.of(ridge, spectra[j], null.fit), functions, bias)
        whitened = smoothers[0].functions
        if to_orthonormal is not None:
            whitened = Combination(slice(0, len(scores.z)), to_orthonormal)
        return cls(
            null=null,
            components=components,
            projected=projected,
            spectra=spectra,
            scores=scores,
            scan=Candidates(*scan),
            smoothers=smoothers,
            smooth=Smooth(*smooth),
            likeliest=likeliest,
            graded=graded,
            whitened=whitened if measured else None,
            enough=enough,
        )

    def select(self, which: Array) -> "Alternative":
        """For the responses at these places."""
        if len(which) == len(self.likeliest):
            return self
        return replace(
            self,
            null=self.null.select(which),
            spectra=[spectrum.select(which) for spectrum in self.spectra],
            scores=self.scores._replace(z=self.scores.z[:, which]),
            smoothers={
                j: one._replace(ridge=one.ridge.select(which)) for j, one in self.smoothers.items()
            },
            smooth=self.smooth.select(which),
            likeliest=self.likeliest[which],
        )

    @cached_property
    def explained(self) -> Array:
        """For each response, the share of the null's variance that the smooth removes."""
        after = self.smooth.rss / np.maximum(self.smooth.dof, 1.0)
        return explained_share(self.null.fit.rss / self.null.fit.dof, after)

    @cached_property
    def orthonormal(self) -> tuple[Combination, Array | None]:
        """Functions whose scores' mean is the departure's coordinates; and those scores' covariance
        under unit noise, unless it is the identity.

        Beside random effects they have unit length on the rows as they are. A function that is
        constant in a level is much shorter once the rows are made independent.
        """
        null, whitened = self.null, self.whitened
        assert whitened is not None
        if null.working.random is None or null.design.factors.fixed:
            return whitened, None
        functions, others = whitened.of(self.scores.to_z), null.fit.to_basis
        gram = null.working.sums.whole_gram
        of_null = others.T @ gram @ others + null.fit.penalty_root.T @ null.fit.penalty_root
        shared = others.T @ gram @ functions
        left = functions.T @ gram @ functions - shared.T @ np.linalg.solve(of_null, shared)
        lengths, axes = np.linalg.eigh(left)
        root = axes * np.sqrt(np.maximum(lengths, 1.0)) @ axes.T
        matrix = root if whitened.matrix is None else whitened.matrix @ root
        return Combination(whitened.block, matrix), root @ root
