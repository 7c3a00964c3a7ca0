"""The tested terms, set against a fitted null model. `_ext/alternative.pyx` does the algebra."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from rpkrr._ext.alternative import Tested
from rpkrr._fit.ridge import Ridge
from rpkrr._fit.spectrum import Beside, Kernel, Spectrum
from rpkrr._fit.working_model import Regression
from rpkrr._laws.candidates import Candidates
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.errors import UninformativeError
from rpkrr._runtime.types import Array
from rpkrr._terms.terms import Component, Curve, Term


class NothingLeftError(UninformativeError):
    """The null model holds all of the tested term."""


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


def nothing_left(term: Term) -> NothingLeftError:
    return NothingLeftError(
        "x",
        f"nothing is left to test: the null model already fits every function of {term.name} in "
        "the sketch (it has too few distinct values, or the sketch is too small)",
    )


@dataclass(frozen=True)
class Alternative:
    """The `components` of the tested terms, whose `kernels` stand `beside` a null.

    A compiled test finds all that it needs of them in `tested`. What Python asks for is copied from
    there, and is found first if no test has run. Either raises a `NothingLeftError` if the null
    leaves nothing of the first term.

    The paper smooths the null's residuals with each kernel as it is. If it is `projected`, the null
    model is first taken out of it, as variance component score tests do. The components are
    `graded` if they are of one curve, so that its functions grow ever rougher. The scan leaves out
    the degrees of freedom that a coarser one has `seen`.
    """

    null: Regression
    components: list[Component]
    kernels: list[Kernel]
    beside: Beside
    tested: Tested
    projected: bool
    graded: bool
    measured: bool
    seen: float

    @classmethod
    def of(
        cls,
        null: Regression,
        terms: Sequence[Term],
        projected: bool,
        measured: bool = False,
        seen: float = 0.0,
    ) -> "Alternative":
        null.require_dof()
        components, kernels, columns, start = [], [], {}, 0
        starts: dict[Term, int] = {}
        for term in terms:
            components += term.components
        for one in components:
            if one.term not in starts:
                starts[one.term], start = start, start + len(one.features)
                columns[one.term] = null.model.columns(one.term)
            place = columns[one.term], starts[one.term]
            kernels.append(Kernel.of(one.term, one.features, *place, projected or one.classical))
        beside = Beside.of(null, list(columns.values()))
        graded = len(starts) == 1 and isinstance(components[0].term, Curve)
        variance, refusal = null.working.variance or 0.0, partial(nothing_left, terms[0])
        repeats = null.working.outcome.repeats
        copies = 1.0 if repeats is None else repeats.per_unit
        tested = Tested(
            beside, kernels, components, variance, copies, measured, graded, seen, refusal
        )
        found = cls(null, components, kernels, beside, tested, projected, graded, measured, seen)
        if measured and null.working.random is not None and not null.design.factors.fixed:
            found._measure_on_the_rows()
        return found

    def _measure_on_the_rows(self) -> None:
        """Beside random effects the distance's functions have unit length on the rows as they are.

        A function that is constant in a level is much shorter once the rows are made independent.
        """
        null, whitened = self.null, self.orthonormal
        functions, others = whitened.of(self.scores.to_z), null.fit.to_basis
        gram = null.working.sums.whole_gram
        of_null = others.T @ gram @ others + null.fit.penalty_root.T @ null.fit.penalty_root
        shared = others.T @ gram @ functions
        left = functions.T @ gram @ functions - shared.T @ np.linalg.solve(of_null, shared)
        lengths, axes = np.linalg.eigh(left)
        root = axes * np.sqrt(np.maximum(lengths, 1.0)) @ axes.T
        matrix = root if whitened.matrix is None else whitened.matrix @ root
        self.tested.measure_by(matrix, root @ root)

    @property
    def orthonormal(self) -> Combination:
        """Functions whose scores' mean is the departure's coordinates, if that is `measured`."""
        return Combination(*self.tested.in_distance())

    @cached_property
    def scores(self) -> Scores:
        return Scores(*self.tested.scores())

    @cached_property
    def scan(self) -> Candidates:
        """The candidates of a search over λ."""
        return Candidates(*self.tested.candidates())

    @cached_property
    def _smooths(self) -> tuple[Smooth, Array, Array]:
        coef, (rss, dof, saturation, explained), likeliest = self.tested.smooths()
        return Smooth(coef, rss, dof, saturation), explained, likeliest

    @property
    def smooth(self) -> Smooth:
        """What it leaves shows the noise, with or without a signal."""
        return self._smooths[0]

    @property
    def explained(self) -> Array:
        """For each response, the share of the null's variance that the smooth removes."""
        return self._smooths[1]

    @property
    def likeliest(self) -> Array:
        """For each response, the component whose ridge is its smooth."""
        return self._smooths[2]

    @cached_property
    def _decompositions(self) -> tuple[list[Spectrum], dict[int, Ridge]]:
        spectra, ridges = [], {}
        for j, (spectrum, ridge) in enumerate(self.tested.decompositions()):
            spectra.append(Spectrum.of(spectrum, self.beside, self.kernels[j]))
            if ridge is not None:
                ridges[j] = Ridge.of(ridge, spectra[j], self.null.fit)
        return spectra, ridges

    @property
    def spectra(self) -> list[Spectrum]:
        return self._decompositions[0]

    @property
    def ridges(self) -> dict[int, Ridge]:
        """Of the null's residuals by REML, for each component that the null leaves anything."""
        return self._decompositions[1]
