"""The sketched products of the kernel matrix, for callers who want them as they are."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from rpkrr import _kernels, _sample
from rpkrr._bases import routes, sketches
from rpkrr._bases.basis import Basis
from rpkrr._input.rows import add
from rpkrr._input.table import Part
from rpkrr._runtime.types import Array, Data, NanPolicy, Progress, Seed, Sketch
from rpkrr._runtime.workers import start_workers
from rpkrr._storage import Stored


@dataclass(frozen=True, eq=False)
class SketchGram(Stored, tag="gram"):
    """SK²Sᵀ, SKSᵀ and SKy for K = [k(xᵢ, xⱼ) / n]. SKy is None without y."""

    __module__ = "rpkrr"
    SK2St: Array
    SKSt: Array
    SKy: Array | None
    n: int


def _sums(basis: Basis, columns: int, part: Part) -> list[Array]:
    sums = basis.zeros(columns)
    for block in part.blocks(basis.step):
        basis.add(sums, basis.locate(block), None, block.values.get("y", block.x[:, :0]))
    return [sums]


def sketch_gram(
    x: Data,
    y: Data = None,
    *,
    kernel: _kernels.Kernel = "auto",
    sketch: Sketch = "auto",
    sketch_size: int | None = None,
    nan_policy: NanPolicy = "raise",
    rng: Seed = 0,
    n_threads: int | None = None,
    progress: Progress = "auto",
) -> SketchGram:
    """Form SK²Sᵀ, SKSᵀ and SKy blockwise, without holding K = [k(xᵢ, xⱼ) / n].

    The parameters are those of `distance_test`, which draws the same S from the same `rng`.
    Gaussian and Rademacher entries have variance 1/s; the other kinds have rows of unit length.
    The system SK²Sᵀ + λSKSᵀ is often too ill-conditioned to solve; `kernel_ridge` avoids it.

    Examples
    --------
    >>> x, y = rpkrr.datasets.make_polynomial(1000, c=0.1, rng=1)
    >>> gram = rpkrr.sketch_gram(x, y, kernel=rpkrr.Gaussian(), sketch="gaussian", sketch_size=12)
    >>> gram.SK2St.shape, gram.SKSt.shape, gram.SKy.shape
    ((12, 12), (12, 12), (12,))
    """

    def steps() -> SketchGram:
        bound, n = _kernels.bind(kernel, sample.extent), sample.seen.n
        drawn = sketches.draw(sketch, sketch_size, bound, sample.source(rng))
        basis, loadings, inner = routes.products(drawn, workers)
        job = partial(_sums, basis, 0 if y is None else sample.k)
        sums = basis.finish(sample.rows.reduce(job, add, "summarising")[0])
        to_sketch = np.vstack([loadings, np.eye(drawn.mix.size)]) / n
        gram, _, cross = np.split(to_sketch.T @ sums, [basis.width, basis.width + 1], axis=1)
        squared, plain = gram @ to_sketch, (loadings.T @ loadings + inner) / n
        with_y = None if y is None else sample.per_response(cross)
        return SketchGram((squared + squared.T) / 2, (plain + plain.T) / 2, with_y, n)

    with start_workers(n_threads, progress) as workers:
        sample = _sample.read(workers, nan_policy, False, {"x": x}, y=y)
        return sample.run(steps)
