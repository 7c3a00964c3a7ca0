"""Draw or read a sketch. To add a kind of sketch, add a function to `_KINDS`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse

from rpkrr._bases import eigen
from rpkrr._bases.bound import Bernoulli, Bound
from rpkrr._bases.landmarks import landmarks
from rpkrr._bases.mixes import Compressed, Given, Layers, Mix, Seeded, new_key
from rpkrr._input.rows import Rows, concatenate
from rpkrr._input.table import Part
from rpkrr._passes.survey import Survey
from rpkrr._runtime import checks, limits
from rpkrr._runtime.types import Array, Seed
from rpkrr._runtime.workers import Workers

#: Entries in each row of sketch="sparse".
LAYERS = 8


@dataclass(frozen=True)
class Sketch:
    """With `whole`, the points are all the rows in order, and the product is tabulated.

    `rows` says which rows the points of a caller's sparse matrix are, and `large` marks our
    own landmarks on so many rows that speed is worth a few digits.
    """

    kernel: Bound
    points: Array
    mix: Mix
    whole: bool = False
    rows: Array | None = None
    large: bool = False


def _x_blocks(part: Part) -> list[Array]:
    return [block.x for block in part.blocks()]


@dataclass(frozen=True)
class Source:
    """What a sketch may look at."""

    rows: Rows
    seen: Survey
    rng: np.random.Generator
    workers: Workers

    @cached_property
    def x(self) -> Array:
        return np.concatenate(self.rows.reduce(_x_blocks, concatenate, "reading x"))


def stream(rng: Seed) -> np.random.Generator:
    """A stream that shares nothing with data that the caller drew from the same seed."""
    entropy = checks.generator(rng).integers(2**32, size=4).tolist()
    return np.random.default_rng([0x72706B72, *entropy])


def _require_local(subject: str, source: Source) -> None:
    if source.rows.distributed:
        raise ValueError(f"{subject} cannot be distributed with Dask; {limits.LINEAR}")


def _require_dense(name: str, kernel: Bound, size: int, source: Source, passes: int = 1) -> None:
    n = source.seen.n
    subject = "a dense sketch matrix" if name == "given" else f'sketch="{name}"'
    _require_local(subject, source)
    if not isinstance(kernel, Bernoulli):
        work = float(n) ** 2 * passes
        limits.require_within(work, limits.KERNEL_VALUES, subject, "kernel values", limits.LINEAR)
    limits.require_within(n * size, limits.DENSE_ENTRIES, subject, "entries", limits.LINEAR)


def _random(name: str, kernel: Bound, size: int, source: Source) -> Sketch:
    _require_dense(name, kernel, size, source)
    mix = Seeded(size, new_key(source.rng), name == "rademacher")
    return Sketch(kernel, kernel.points(source.x), mix, True)


def require_eigen(kernel: Bound, size: int, source: Source) -> None:
    _require_dense("eigen", kernel, 4 * eigen.block_size(source.seen.n, size), source, 10)


def _eigen(kernel: Bound, size: int, source: Source) -> Sketch:
    require_eigen(kernel, size, source)
    points = kernel.points(source.x)
    _, vectors = eigen.leading(kernel, points, size, source.rng, source.workers)
    return Sketch(kernel, points, Given(size, vectors), True)


def _exact(kernel: Bound, size: int, source: Source) -> Sketch:
    n, subject = source.seen.n, 'sketch="exact"'
    _require_local(subject, source)
    limits.require_within(n, limits.SKETCH_SIZE, subject, "sketch rows", limits.LINEAR)
    return Sketch(kernel, kernel.points(source.x), Layers(n, np.ones((1, n))))


def _nystrom(kernel: Bound, size: int, source: Source) -> Sketch:
    seen = source.seen
    points = landmarks(kernel, seen.pilot.x, seen.ranges["x"], size, source.rng, source.workers)
    mix = Layers(len(points), np.ones((1, len(points))))
    return Sketch(kernel, points, mix, large=seen.n > 500_000)


def _sparse(kernel: Bound, size: int, source: Source) -> Sketch:
    """One landmark in each row, so that rare regions are covered, and the rest at random."""
    first, sample = _nystrom(kernel, size, source).points, source.seen.pilot.x
    size = len(first)
    layers = LAYERS if len(sample) >= 2 * size else 1
    count = (layers - 1) * size
    others = sample[source.rng.choice(len(sample), count, replace=count > len(sample))]
    signs = source.rng.choice([-1.0, 1.0], (layers, size)) / np.sqrt(layers)
    points = np.vstack([first, kernel.points(others)])
    return Sketch(kernel, points, Layers(size, signs))


_KINDS: dict[str, Callable[[Bound, int, Source], Sketch]] = {
    "auto": _nystrom,
    "nystrom": _nystrom,
    "sparse": _sparse,
    "gaussian": partial(_random, "gaussian"),
    "rademacher": partial(_random, "rademacher"),
    "eigen": _eigen,
    "exact": _exact,
}


def _check_entries(values: Array) -> None:
    bad = values.size - np.count_nonzero(np.isfinite(values))
    if bad:
        raise ValueError(f"sketch has {bad:,} missing or infinite entries")
    largest = max(values.max(initial=0), -values.min(initial=0))
    if not 1e-50 < largest < 1e50:
        raise ValueError(f"sketch is zero or badly scaled: its largest entry is {largest:g}")


def _given_sparse(matrix: Any, kernel: Bound, source: Source) -> Sketch:
    entries = scipy.sparse.coo_array(matrix, dtype=np.float64, copy=True)
    entries.sum_duplicates()
    omitted, n, size = source.rows.omitted(), source.seen.n, matrix.shape[0]
    kept = ~np.isin(entries.col, omitted) & (entries.data != 0)
    values, row, column = entries.data[kept], entries.row[kept], entries.col[kept]
    column = column - np.searchsorted(omitted, column)
    _check_entries(values)
    support, place = np.unique(column, return_inverse=True)
    sweepable = isinstance(kernel, Bernoulli) and not source.rows.distributed
    if sweepable and len(support) > 4096 and n * size <= limits.DENSE_ENTRIES:
        rows = scipy.sparse.csr_array((values, (column, row)), (n, size))
        mix = Compressed(size, rows.data, rows.indices, rows.indptr)
        return Sketch(kernel, kernel.points(source.x), mix, True)
    counts = np.bincount(row, minlength=size)
    work, way_out = float(n) * size * counts.max(), "give its fullest row fewer entries"
    limits.require_within(work, 40 * limits.KERNEL_VALUES, "sketch", "kernel values", way_out)
    order = np.argsort(row, kind="stable")
    layer = np.arange(len(row)) - np.repeat(np.cumsum(counts) - counts, counts)
    scale, index = np.zeros((counts.max(), size)), np.zeros((counts.max(), size), np.intp)
    scale[layer, row[order]], index[layer, row[order]] = values[order], place[order]
    points = kernel.points(source.rows.take(support).x)[index.ravel()]
    return Sketch(kernel, points, Layers(size, scale), rows=support[index.ravel()])


def _given(matrix: Any, kernel: Bound, size: int | None, source: Source) -> Sketch:
    sparse = scipy.sparse.issparse(matrix)
    if np.ma.is_masked(matrix):
        raise ValueError("sketch has masked entries")
    try:
        matrix = matrix if sparse else np.asarray(matrix)
    except ValueError:
        raise ValueError("sketch has rows of unequal length") from None
    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"sketch must be a name or a matrix of real numbers; got {matrix.dtype}")
    length = source.rows.length
    if matrix.ndim != 2 or matrix.shape[1] != length or not matrix.shape[0]:
        raise ValueError(f"sketch must have shape (s, {length}); got {matrix.shape}")
    rows = matrix.shape[0]
    if size not in (None, rows):
        raise ValueError(f"sketch_size is {size}, but sketch has {rows} rows")
    limits.require_within(rows, limits.SKETCH_SIZE, "sketch", "rows", "use fewer")
    if sparse:
        return _given_sparse(matrix, kernel, source)
    _require_dense("given", kernel, rows, source)
    transposed, omitted = np.array(matrix.T, np.float64, order="C"), source.rows.omitted()
    if len(omitted):
        transposed = np.delete(transposed, omitted, axis=0)
    _check_entries(transposed)
    return Sketch(kernel, kernel.points(source.x), Given(rows, transposed), True)


def draw(
    sketch: Any, size: int | None, kernel: Bound, source: Source, default: int | None = None
) -> Sketch:
    """Make the sketch that the caller asked for. A size above n is cut to n."""
    if size is not None:
        size = checks.integer("sketch_size", size, 1)
        way_out = "power stops growing at a few hundred, so leave it at None"
        limits.require_within(size, limits.SKETCH_SIZE, "sketch_size", "rows", way_out)
    if not isinstance(sketch, str):
        return _given(sketch, kernel, size, source)
    kind, n = _KINDS[checks.choice("sketch", sketch, _KINDS, "an (s, n) matrix")], source.seen.n
    if sketch == "exact" and size is not None and size < n:
        raise ValueError(f'sketch_size is {size}, but sketch="exact" uses all {n:,} rows')
    return kind(kernel, min(size or default or kernel.default_size(n), n), source)
