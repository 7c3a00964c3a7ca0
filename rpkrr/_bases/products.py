"""The kernel times a dense sketch, tile by tile, in O(ns) memory."""

import itertools

import numpy as np

from rpkrr._bases.bound import Bernoulli, Bound, Compiled
from rpkrr._bases.mixes import Mix
from rpkrr._bases.sweep import sweep
from rpkrr._ext import loops
from rpkrr._runtime.types import Array
from rpkrr._runtime.workers import Workers

#: Rows in a panel: whole tiles, and few enough that a pair of panels takes milliseconds.
PANEL = 12 * 96
SWEEP_FROM = 512


def panels(n: int, size: int = PANEL) -> list[slice]:
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


def sweeps(kernel: Bound, n: int) -> bool:
    return isinstance(kernel, Bernoulli) and n >= SWEEP_FROM


def _padded(mix: Mix, rows: slice) -> Array:
    out = loops.aligned(rows.stop - rows.start, loops.padded(mix.size))
    out[:, : mix.size] = mix.rows(np.arange(rows.start, rows.stop))
    return out


def _rounds(count: int) -> list[list[tuple[int, int]]]:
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
    kernel: Bound, points: Array, mix: Mix, workers: Workers
) -> tuple[Array, Array, Array]:
    """Return B = block(points, points) @ mix, mixᵀB, and polynomial(points)ᵀ mix.

    Each tile serves both triangles.
    """
    n, s = len(points), mix.size
    if isinstance(kernel, Bernoulli) and sweeps(kernel, n):
        return sweep(kernel, points, mix, None, workers)
    count = 4 * -(-n // (4 * PANEL))
    edges = np.minimum((np.arange(count + 1) * n // count + 23) // 24 * 24, n).tolist()
    cuts = [slice(a, b) for a, b in itertools.pairwise(edges)]
    sketch = list(workers.map(lambda cut: _padded(mix, cut), cuts, "sketching"))
    out = loops.aligned(n, loops.padded(s))

    def add(pair: tuple[int, int]) -> None:
        i, j = pair
        a, b = points[cuts[i]], points[cuts[j]]
        if not len(a) or not len(b):
            return
        if isinstance(kernel, Compiled):
            loops.add_product(*kernel.code, a, b, sketch[j], out[cuts[i]], sketch[i], out[cuts[j]])
            return
        block = kernel.block(a, b)
        out[cuts[i]] += block @ sketch[j]
        if i != j:
            out[cuts[j]] += block.T @ sketch[i]

    rounds = _rounds(count)
    for start in range(0, count, 16):
        workers.bar.show("kernel product", start, count)
        workers.run_in_turn(add, [pair for one in rounds[start : start + 16] for pair in one])
    inner = workers.map(lambda i: sketch[i].T @ out[cuts[i]], range(count))
    loadings = against(kernel.polynomial(points), mix, workers)
    return out[:, :s], sum(inner, np.zeros(1))[:s, :s], loadings


def product(kernel: Bound, targets: Array, points: Array, mix: Mix) -> Array:
    """Return block(targets, points) @ mix, on the calling thread."""
    if isinstance(kernel, Bernoulli) and sweeps(kernel, len(points)):
        return sweep(kernel, points, mix, targets, Workers())[0]
    out = loops.aligned(len(targets), loops.padded(mix.size))
    for cut in panels(len(points)):
        if isinstance(kernel, Compiled):
            loops.add_product(*kernel.code, targets, points[cut], _padded(mix, cut), out)
        else:
            out += kernel.block(targets, points[cut]) @ _padded(mix, cut)
    return out[:, : mix.size]


def against(values: Array, mix: Mix, workers: Workers) -> Array:
    """Return valuesᵀ @ mix, for values with one row for each point."""
    total = np.zeros((values.shape[1], mix.size))
    if not values.shape[1]:
        return total

    def part(cut: slice) -> Array:
        return values[cut].T @ mix.rows(np.arange(cut.start, cut.stop))

    return sum(workers.map(part, panels(len(values), 4096)), total)
