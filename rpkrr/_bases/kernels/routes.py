"""Choose how to compute with each sketch."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from rpkrr._bases.basis import Basis
from rpkrr._bases.kernels import splines
from rpkrr._bases.kernels.expansion import Expansion, Tabulated, whiten
from rpkrr._bases.kernels.kernel_functions import SobolevKernel
from rpkrr._bases.kernels.sketch_matrices import SparseMatrix
from rpkrr._bases.kernels.sketches import Sketch
from rpkrr._bases.kernels.tiles import against, own_product, panels
from rpkrr._ext import linalg
from rpkrr._runtime.types import Array
from rpkrr._runtime.workers import Workers

#: Up to these condition numbers of SKSᵀ, the pass squares first and whitens afterwards. The first
#: keeps T to 1e-7 at any λ. Under the second, the last direction may keep only 3 digits.
MILD, MILD_IF_LARGE = 3e4, 5e7
#: The most entries that building splines may hold.
SPLINE_ENTRIES = 2**24


@dataclass(frozen=True)
class Features:
    """One sketch's functions: `basis` times `whitener` is orthonormal in the kernel's norm.

    `on_data` gives the same values at the data's own rows, and may serve those alone.
    """

    sketch: Sketch
    basis: Basis
    whitener: Array
    on_data: Basis


class SketchProducts(NamedTuple):
    """The unwhitened basis, S's product with the kernel's polynomial part, and S block Sᵀ."""

    basis: Basis
    loadings: Array
    inner: Array


def products(sketch: Sketch, workers: Workers) -> SketchProducts:
    kernel, points, sketch_matrix = sketch.kernel, sketch.points, sketch.sketch_matrix
    expansion = Expansion(kernel, points, sketch_matrix)
    if sketch.tabulated:
        table, inner, loadings = own_product(kernel, points, sketch_matrix, workers)
        return SketchProducts(Tabulated(expansion, table), loadings, inner)
    assert isinstance(sketch_matrix, SparseMatrix)

    def layer(i: int) -> Array:
        own = points[i * sketch_matrix.size : (i + 1) * sketch_matrix.size]
        parts = [expansion.sketched(own[cut]) for cut in panels(sketch_matrix.size, expansion.step)]
        return sketch_matrix.scale[i][:, None] * np.vstack(parts)

    inner = sum(workers.map(layer, range(len(sketch_matrix.scale)), "sketching"), np.zeros(1))
    return SketchProducts(
        expansion, against(kernel.polynomial(points), sketch_matrix, workers), inner
    )


def _general(sketch: Sketch, workers: Workers) -> Features:
    basis, loadings, inner = products(sketch, workers)
    whitener = whiten(sketch.kernel, loadings, inner)
    if isinstance(basis, Expansion) and not len(loadings) and len(inner) <= 512:
        values = linalg.eigh(inner, False)[0]
        if values[-1] < (MILD_IF_LARGE if sketch.large else MILD) * values[0]:
            return Features(sketch, basis, whitener, basis)
    curve = Expansion(sketch.kernel, sketch.points, sketch.sketch_matrix, whitener)
    basis = Tabulated(curve, basis.table) if isinstance(basis, Tabulated) else curve
    return Features(sketch, curve, np.eye(curve.width), basis)


def _as_splines(sketches: Sequence[Sketch], workers: Workers) -> list[Features] | None:
    if any(one.tabulated or not isinstance(one.kernel, SobolevKernel) for one in sketches):
        return None
    knots = np.concatenate([[0.0, 1.0], *(one.points[:, 0] for one in sketches)])
    knots = np.unique(np.clip(knots, 0.0, 1.0))
    builders = []
    for one in sketches:
        assert isinstance(one.kernel, SobolevKernel) and isinstance(one.sketch_matrix, SparseMatrix)
        entries = 2 * len(knots) * (one.kernel.order + 1) * len(one.points)
        if entries > SPLINE_ENTRIES or one.sketch_matrix.size > 512:
            return None
        points = np.clip(one.points, 0, 1)
        builders.append(partial(splines.orthonormal, one.kernel, points, one.sketch_matrix, knots))
    curves = workers.map(operator.call, builders)
    return [Features(s, c, np.eye(c.width), c) for s, c in zip(sketches, curves, strict=True)]


def span(sketches: Sequence[Sketch], workers: Workers) -> list[Features]:
    """The sketches' functions, by the fastest route that is open."""
    return _as_splines(sketches, workers) or [_general(one, workers) for one in sketches]
