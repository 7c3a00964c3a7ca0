"""The data seen through the sketch: the summary, and each kernel's spectrum."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rpkrr import _kernels
from rpkrr._bases import sketches
from rpkrr._bases.routes import Space, span
from rpkrr._input.table import Block
from rpkrr._nulls import Hypothesis
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array, Seed, Sketch
from rpkrr._sample import Sample, require_variation
from rpkrr._stats.responses import Responses
from rpkrr._stats.spectrum import Spectrum, decompose
from rpkrr._stats.summary import Summary, summarise

_PROBE_ROWS = 16


@dataclass(frozen=True)
class Model:
    """The kernels' coordinates z are laid end to end, each in one of `blocks`."""

    sample: Sample
    space: Space
    summary: Summary
    spectra: list[Spectrum]

    @property
    def tested(self) -> slice:
        """The summary's responses that are tested."""
        return slice(0, self.sample.k)

    @property
    def fitted(self) -> slice:
        """Those that are fitted: the same, unless a known f₀ was taken from the tested ones."""
        return slice(len(self.summary.rss) - self.sample.k, len(self.summary.rss))

    @cached_property
    def blocks(self) -> list[slice]:
        ends = np.cumsum([len(spectrum.mu) for spectrum in self.spectra]).tolist()
        return [slice(a, b) for a, b in zip([0, *ends], ends, strict=False)]

    def scores(self, spectrum: Spectrum) -> Array:
        """The map from a row's [F, 1, Z] to its U less what the null model explains."""
        width, to_side = self.space.basis.width, self.summary.to_side
        scores = np.zeros((width + len(to_side), len(spectrum.mu)))
        scores[spectrum.columns], scores[width:] = spectrum.inside, -to_side @ spectrum.overlap.T
        return scores

    @cached_property
    def to_z(self) -> Array:
        """`scores` for all the kernels, without the directions that the null model absorbs."""
        return np.hstack([one.power(0, self.scores(one).T).T for one in self.spectra])

    @cached_property
    def z(self) -> Array:
        return np.vstack([one.power(0, one.z[:, self.tested]) for one in self.spectra])

    @cached_property
    def covariance(self) -> Array:
        """Of z, under independent noise of unit variance."""
        own = [one.power(1, np.eye(len(one.mu))) for one in self.spectra]
        if len(own) == 1:
            return own[0]
        inside = self.to_z[: self.space.basis.width]
        overlap = inside.T @ self.summary.overlap
        joint = inside.T @ self.summary.gram @ inside - overlap @ overlap.T
        for block, covariance in zip(self.blocks, own, strict=True):
            joint[block, block] = covariance
        return joint

    def design(self, block: Block, positions: Array) -> Array:
        """[F, 1, Z] at some rows."""
        z = self.summary.responses.side.columns(block)
        return np.hstack([self.space.basis.sample(block, positions), np.ones((len(z), 1)), z])

    @cached_property
    def pilot_design(self) -> Array:
        return self.design(self.sample.seen.pilot, self.sample.seen.positions)

    @cached_property
    def pilot_residuals(self) -> Array:
        """The null residuals of all the summary's responses, not yet weighted."""
        return self.summary.residuals.read(self.sample.seen.pilot)[1]


def build(sample: Sample, space: Space, responses: Responses) -> Model:
    seen = sample.seen
    summary = summarise(sample.rows, seen.n, space.basis, responses)
    if summary.dof < 2:
        raise DataValueError(
            "x",
            f"x has too few rows: the null model and covariates take {seen.n - summary.dof} of "
            f"its {seen.n}, and at least 2 more are needed",
        )
    rows = np.linspace(0, len(seen.pilot) - 1, _PROBE_ROWS).astype(np.intp)
    probe = space.basis.sample(seen.pilot[rows], seen.positions[rows])
    spectra = [
        decompose(summary, space.columns(i), piece.whitener, probe[:, space.columns(i)])
        for i, piece in enumerate(space.pieces)
    ]
    return Model(sample, space, summary, spectra)


def fit(
    sample: Sample,
    null: Hypothesis,
    kernel: _kernels.Kernel,
    sketch: Sketch,
    size: int | None,
    rng: Seed,
) -> Model:
    """Bind one kernel to x, draw its sketch, pass over the rows, and decompose."""
    require_variation(sample)
    responses = sample.responses(null)
    drawn = sketches.draw(sketch, size, _kernels.bind(kernel, sample.extent), sample.source(rng))
    return build(sample, span([drawn], sample.workers), responses)
