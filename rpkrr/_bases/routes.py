"""Choose how to compute with each sketch."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rpkrr._bases import splines
from rpkrr._bases.basis import Basis, Stack
from rpkrr._bases.bound import Bernoulli
from rpkrr._bases.expansion import Expansion, Tabulated, whiten
from rpkrr._bases.mixes import Layers
from rpkrr._bases.products import against, own_product, panels
from rpkrr._bases.sketches import Sketch
from rpkrr._ext import linalg
from rpkrr._runtime.types import Array
from rpkrr._runtime.workers import Workers

#: Up to these condition numbers of SKSᵀ, the pass squares first and whitens afterwards. The first
#: keeps T to 1e-7 at any λ. Under the second, the last direction may keep only 3 digits.
MILD, MILD_IF_LARGE = 3e4, 5e7
#: The most entries that building splines may hold.
SPLINE_ENTRIES = 2**24


@dataclass(frozen=True)
class Piece:
    """One kernel's share of a space.

    `curve` evaluates its columns at any x, and `whitener` maps them to features that are
    orthonormal in the kernel's norm.
    """

    sketch: Sketch
    curve: Basis
    whitener: Array


@dataclass(frozen=True)
class Space:
    """`basis` gives the columns of all the pieces, side by side, at the rows of the data."""

    basis: Basis
    pieces: list[Piece]

    def columns(self, i: int) -> slice:
        start = sum(piece.curve.width for piece in self.pieces[:i])
        return slice(start, start + self.pieces[i].curve.width)


def products(sketch: Sketch, workers: Workers) -> tuple[Basis, Array, Array]:
    """Return the unwhitened basis, polynomial(points)ᵀ mix, and mixᵀ block mix."""
    kernel, points, mix = sketch.kernel, sketch.points, sketch.mix
    expansion = Expansion(kernel, points, mix)
    if sketch.whole:
        table, inner, loadings = own_product(kernel, points, mix, workers)
        return Tabulated(expansion, table), loadings, inner
    assert isinstance(mix, Layers)

    def layer(i: int) -> Array:
        own = points[i * mix.size : (i + 1) * mix.size]
        parts = [expansion.mixed(own[cut]) for cut in panels(mix.size, expansion.step)]
        return mix.scale[i][:, None] * np.vstack(parts)

    inner = sum(workers.map(layer, range(len(mix.scale)), "sketching"), np.zeros(1))
    return expansion, against(kernel.polynomial(points), mix, workers), inner


def _general(sketch: Sketch, workers: Workers) -> tuple[Basis, Piece]:
    basis, loadings, inner = products(sketch, workers)
    whitener = whiten(sketch.kernel, loadings, inner)
    if isinstance(basis, Expansion) and not len(loadings) and len(inner) <= 512:
        values = linalg.eigh(inner, False)[0]
        if values[-1] < (MILD_IF_LARGE if sketch.large else MILD) * values[0]:
            return basis, Piece(sketch, basis, whitener)
    curve = Expansion(sketch.kernel, sketch.points, sketch.mix, whitener)
    basis = Tabulated(curve, basis.table) if isinstance(basis, Tabulated) else curve
    return basis, Piece(sketch, curve, np.eye(curve.width))


def _as_splines(sketches: Sequence[Sketch]) -> Space | None:
    if any(one.whole or not isinstance(one.kernel, Bernoulli) for one in sketches):
        return None
    knots = np.concatenate([[0.0, 1.0], *(one.points[:, 0] for one in sketches)])
    knots = np.unique(np.clip(knots, 0.0, 1.0))
    curves = []
    for one in sketches:
        assert isinstance(one.kernel, Bernoulli) and isinstance(one.mix, Layers)
        entries = 2 * len(knots) * (one.kernel.order + 1) * len(one.points)
        if entries > SPLINE_ENTRIES or one.mix.size > 512:
            return None
        curves.append(splines.orthonormal(one.kernel, np.clip(one.points, 0, 1), one.mix, knots))
    pieces = [Piece(s, c, np.eye(c.width)) for s, c in zip(sketches, curves, strict=True)]
    return Space(curves[0] if len(curves) == 1 else splines.side_by_side(curves), pieces)


def span(sketches: Sequence[Sketch], workers: Workers) -> Space:
    """The space of the sketches, by the fastest route that is open."""
    space = _as_splines(sketches)
    if space is not None:
        return space
    bases, pieces = zip(*(_general(one, workers) for one in sketches), strict=True)
    return Space(bases[0] if len(bases) == 1 else Stack(bases), list(pieces))
