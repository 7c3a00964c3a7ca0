"""The kernel times a dense sketch, tile by tile, in O(ns) memory."""

import itertools

import numpy as np

from rpkrr._bases.kernels.kernel_functions import CompiledKernel, KernelFunction, SobolevKernel
from rpkrr._bases.kernels.running_moments import Product, sweep
from rpkrr._bases.kernels.sketch_matrices import SketchMatrix
from rpkrr._ext import loops
from rpkrr._runtime.types import Array
from rpkrr._runtime.workers import Workers

#: Rows in a panel: whole tiles, and few enough that a pair of panels takes milliseconds.
PANEL = 12 * 96
#: From this many points on, a Sobolev kernel's sweep is faster than its tiles.
SWEEP_FROM = 512


def panels(n: int, size: int = PANEL) -> list[slice]:
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


def sweeps(kernel: KernelFunction, n: int) -> bool:
    return isinstance(kernel, SobolevKernel) and n >= SWEEP_FROM


def _padded(sketch_matrix: SketchMatrix, rows: slice) -> Array:
    out = loops.aligned(rows.stop - rows.start, loops.padded(sketch_matrix.size))
    out[:, : sketch_matrix.size] = sketch_matrix.rows(np.arange(rows.start, rows.stop))
    return out


def _round_robin(count: int) -> list[list[tuple[int, int]]]:
    """Every pair of an even number of panels, in rounds whose pairs share no panel.

    Threads then seldom wait for one another's rows.
    """
    last = count - 1
    rounds = [[(i, i) for i in range(count)]]
    for r in range(last):
        rounds.append(
            [(r, last)] + [((r + k) % last, (r - k) % last) for k in range(1, count // 2)]
        )
    return rounds


def own_product(
    kernel: KernelFunction, points: Array, sketch_matrix: SketchMatrix, workers: Workers
) -> Product:
    """The product at the points themselves, where each tile serves both triangles."""
    n, s = len(points), sketch_matrix.size
    if isinstance(kernel, SobolevKernel) and sweeps(kernel, n):
        return sweep(kernel, points, sketch_matrix, None, workers)
    count = 4 * -(-n // (4 * PANEL))
    edges = np.minimum((np.arange(count + 1) * n // count + 23) // 24 * 24, n).tolist()
    cuts = [slice(a, b) for a, b in itertools.pairwise(edges)]
    sketch = list(workers.map(lambda cut: _padded(sketch_matrix, cut), cuts, "sketching"))
    out = loops.aligned(n, loops.padded(s))

    def add(pair: tuple[int, int]) -> None:
        i, j = pair
        a, b = points[cuts[i]], points[cuts[j]]
        if not len(a) or not len(b):
            return
        if isinstance(kernel, CompiledKernel):
            loops.add_product(*kernel.code, a, b, sketch[j], out[cuts[i]], sketch[i], out[cuts[j]])
            return
        block = kernel.block(a, b)
        out[cuts[i]] += block @ sketch[j]
        if i != j:
            out[cuts[j]] += block.T @ sketch[i]

    rounds = _round_robin(count)
    for start in range(0, count, 16):
        workers.bar.show("kernel product", start, count)
        workers.run_in_turn(add, [pair for one in rounds[start : start + 16] for pair in one])
    inner = workers.map(lambda i: sketch[i].T @ out[cuts[i]], range(count))
    loadings = against(kernel.polynomial(points), sketch_matrix, workers)
    return Product(out[:, :s], sum(inner, np.zeros(1))[:s, :s], loadings)


def product(
    kernel: KernelFunction, targets: Array, points: Array, sketch_matrix: SketchMatrix
) -> Array:
    """Return block(targets, points) @ Sᵀ, on the calling thread."""
    if isinstance(kernel, SobolevKernel) and sweeps(kernel, len(points)):
        return sweep(kernel, points, sketch_matrix, targets, Workers()).table[:]
    out = loops.aligned(len(targets), loops.padded(sketch_matrix.size))
    for cut in panels(len(points)):
        if isinstance(kernel, CompiledKernel):
            loops.add_product(*kernel.code, targets, points[cut], _padded(sketch_matrix, cut), out)
        else:
            out += kernel.block(targets, points[cut]) @ _padded(sketch_matrix, cut)
    return out[:, : sketch_matrix.size]


def against(values: Array, sketch_matrix: SketchMatrix, workers: Workers) -> Array:
    """Return valuesᵀ @ Sᵀ, for values with one row for each point."""
    total = np.zeros((values.shape[1], sketch_matrix.size))
    if not values.shape[1]:
        return total

    def part(cut: slice) -> Array:
        return values[cut].T @ sketch_matrix.rows(np.arange(cut.start, cut.stop))

    return sum(workers.map(part, panels(len(values), 4096)), total)
