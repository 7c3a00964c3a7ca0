"""The sketched products of the kernel matrix, for callers who want them as they are."""

from dataclasses import dataclass

import numpy as np

from rpkrr._api import calls
from rpkrr._bases.kernels import named, routes, sketches
from rpkrr._bases.kernels.named import Kernel
from rpkrr._results.responses import per_response
from rpkrr._runtime.saving import Saveable
from rpkrr._runtime.types import Array, Data, NanPolicy, Progress, Seed, Sketch
from rpkrr._runtime.workers import start_workers
from rpkrr._sweep.kernel_products import basis_products
from rpkrr._sweep.survey import Survey
from rpkrr._terms import regressors


@dataclass(frozen=True, eq=False)
class SketchGram(Saveable):
    """SK²Sᵀ, SKSᵀ and SKy for K = [k(xᵢ, xⱼ) / n]. SKy is None without y."""

    __module__ = "rpkrr"
    SK2St: Array
    SKSt: Array
    SKy: Array | None
    n: int


def sketch_gram(
    x: Data,
    y: Data = None,
    *,
    kernel: Kernel = "auto",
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

    async def work(data: Survey) -> SketchGram:
        source, n = regressors.sketch_source(regressors.all_of_x(data), rng), data.n
        drawn = sketches.draw(sketch, sketch_size, named.bind(kernel, source.support), source)
        basis, loadings, inner = routes.products(drawn, workers)
        sums = basis_products(data.rows, basis, 0 if y is None else len(data.ranges["y"].T))
        to_sketch = np.vstack([loadings, np.eye(drawn.sketch_matrix.size)]) / n
        gram, _, cross = np.split(to_sketch.T @ sums, [basis.width, basis.width + 1], axis=1)
        squared, plain = gram @ to_sketch, (loadings.T @ loadings + inner) / n
        with_y = None if y is None else per_response(data, cross)
        return SketchGram((squared + squared.T) / 2, (plain + plain.T) / 2, with_y, n)

    with start_workers(n_threads, progress) as workers:
        data = calls.read(workers, nan_policy, False, {"x": x}, categorical=(), y=y)
        return calls.run(data, work)
