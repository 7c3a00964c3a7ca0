"""Draw or read a sketch. To add a kind of sketch, add a function to `_KINDS`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from rpkrr._bases.kernels import eigen
from rpkrr._bases.kernels.kernel_functions import KernelFunction, SobolevKernel
from rpkrr._bases.kernels.landmarks import landmarks
from rpkrr._bases.kernels.named import Support
from rpkrr._bases.kernels.sketch_matrices import (
    CsrMatrix,
    DenseMatrix,
    RandomMatrix,
    SketchMatrix,
    SparseMatrix,
    new_key,
)
from rpkrr._input.rows import Rows
from rpkrr._runtime import checks, limits
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array, Seed
from rpkrr._runtime.workers import Workers

#: Entries in each row of sketch="sparse".
LAYERS = 8
#: Beyond this many rows the pass is most of a call, and a faster one is worth a few digits.
LARGE_N = 500_000


@dataclass(frozen=True)
class Sketch:
    """With `tabulated`, the points are all the rows in order, and the product is tabulated.

    `rows` says which rows the points of a caller's sparse matrix are, and `large` marks our
    own landmarks on so many rows that speed is worth a few digits.
    """

    kernel: KernelFunction
    points: Array
    sketch_matrix: SketchMatrix
    tabulated: bool = False
    rows: Array | None = None
    large: bool = False


@dataclass(frozen=True)
class SketchSource:
    """What a sketch may look at. `read_x` gives all n complete rows, which dense sketches need."""

    rows: Rows
    n: int
    support: Support
    read_x: Callable[[], Array]
    rng: np.random.Generator
    workers: Workers

    @cached_property
    def x(self) -> Array:
        return self.read_x()


def stream(rng: Seed) -> np.random.Generator:
    """A stream that shares nothing with data that the caller drew from the same seed."""
    entropy = checks.generator(rng).integers(2**32, size=4).tolist()
    return np.random.default_rng([0x72706B72, *entropy])


def _require_local(subject: str, source: SketchSource) -> None:
    if source.rows.distributed:
        raise ValueError(f"{subject} cannot be distributed with Dask; {limits.LINEAR}")


def _require_dense(
    name: str, kernel: KernelFunction, size: int, source: SketchSource, passes: int = 1
) -> None:
    n = source.n
    subject = "a dense sketch matrix" if name == "given" else f'sketch="{name}"'
    _require_local(subject, source)
    if not isinstance(kernel, SobolevKernel):
        work = float(n) ** 2 * passes
        limits.require_within(work, limits.KERNEL_VALUES, subject, "kernel values", limits.LINEAR)
    limits.require_within(n * size, limits.DENSE_ENTRIES, subject, "entries", limits.LINEAR)


def _random(name: str, kernel: KernelFunction, size: int, source: SketchSource) -> Sketch:
    _require_dense(name, kernel, size, source)
    sketch_matrix = RandomMatrix(size, new_key(source.rng), name == "rademacher")
    return Sketch(kernel, kernel.points(source.x), sketch_matrix, tabulated=True)


def require_eigen(kernel: KernelFunction, size: int, source: SketchSource) -> None:
    _require_dense("eigen", kernel, 4 * eigen.block_size(source.n, size), source, 10)


def _eigen(kernel: KernelFunction, size: int, source: SketchSource) -> Sketch:
    require_eigen(kernel, size, source)
    points = kernel.points(source.x)
    _, vectors = eigen.leading(kernel, points, size, source.rng, source.workers)
    return Sketch(kernel, points, DenseMatrix(size, vectors), tabulated=True)


def _exact(kernel: KernelFunction, size: int, source: SketchSource) -> Sketch:
    n, subject = source.n, 'sketch="exact"'
    _require_local(subject, source)
    limits.require_within(n, limits.SKETCH_SIZE, subject, "sketch rows", limits.LINEAR)
    return Sketch(kernel, kernel.points(source.x), SparseMatrix(n, np.ones((1, n))))


def _nystrom(kernel: KernelFunction, size: int, source: SketchSource) -> Sketch:
    x = source.support
    points = landmarks(kernel, x.sample, x.bounds, size, source.rng, source.workers)
    sketch_matrix = SparseMatrix(len(points), np.ones((1, len(points))))
    return Sketch(kernel, points, sketch_matrix, large=source.n > LARGE_N)


def _sparse(kernel: KernelFunction, size: int, source: SketchSource) -> Sketch:
    """One landmark in each row, so that rare regions are covered, and the rest at random."""
    first, sample = _nystrom(kernel, size, source).points, source.support.sample
    size = len(first)
    layers = LAYERS if len(sample) >= 2 * size else 1
    count = (layers - 1) * size
    others = sample[source.rng.choice(len(sample), count, replace=count > len(sample))]
    signs = source.rng.choice([-1.0, 1.0], (layers, size)) / np.sqrt(layers)
    points = np.vstack([first, kernel.points(others)])
    return Sketch(kernel, points, SparseMatrix(size, signs))


_KINDS: dict[str, Callable[[KernelFunction, int, SketchSource], Sketch]] = {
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


def _given_sparse(matrix: Any, kernel: KernelFunction, source: SketchSource) -> Sketch:
    entries = scipy.sparse.coo_array(matrix, copy=True)
    entries.sum_duplicates()  # In the matrix's own type, where True and True make True.
    entries = entries.astype(np.float64)
    omitted, n, size = source.rows.omitted(), source.n, matrix.shape[0]
    kept = ~np.isin(entries.col, omitted) & (entries.data != 0)
    values, row, column = entries.data[kept], entries.row[kept], entries.col[kept]
    column = column - np.searchsorted(omitted, column)
    _check_entries(values)
    support, place = np.unique(column, return_inverse=True)
    sweepable = isinstance(kernel, SobolevKernel) and not source.rows.distributed
    if sweepable and len(support) > 4096 and n * size <= limits.DENSE_ENTRIES:
        rows = scipy.sparse.csr_array((values, (column, row)), (n, size))
        sketch_matrix = CsrMatrix(size, rows.data, rows.indices, rows.indptr)
        return Sketch(kernel, kernel.points(source.x), sketch_matrix, tabulated=True)
    counts = np.bincount(row, minlength=size)
    work, way_out = float(n) * size * counts.max(), "give its fullest row fewer entries"
    limits.require_within(work, 40 * limits.KERNEL_VALUES, "sketch", "kernel values", way_out)
    order = np.argsort(row, kind="stable")
    layer = np.arange(len(row)) - np.repeat(np.cumsum(counts) - counts, counts)
    scale, index = np.zeros((counts.max(), size)), np.zeros((counts.max(), size), np.intp)
    scale[layer, row[order]], index[layer, row[order]] = values[order], place[order]
    points = kernel.points(source.rows.take(support).x)[index.ravel()]
    return Sketch(kernel, points, SparseMatrix(size, scale), rows=support[index.ravel()])


def _given(matrix: Any, kernel: KernelFunction, size: int | None, source: SketchSource) -> Sketch:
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
    return Sketch(kernel, kernel.points(source.x), DenseMatrix(rows, transposed), tabulated=True)


def checked_size(size: int | None) -> int | None:
    if size is not None:
        size = checks.integer("sketch_size", size, 1)
        way_out = "power stops growing at a few hundred, so leave it at None"
        limits.require_within(size, limits.SKETCH_SIZE, "sketch_size", "rows", way_out)
    return size


def draw(
    sketch: Any,
    size: int | None,
    kernel: KernelFunction,
    source: SketchSource,
    default: int | None = None,
) -> Sketch:
    """Make the sketch that the caller asked for. A size above n is cut to n."""
    size = checked_size(size)
    if not isinstance(sketch, str):
        return _given(sketch, kernel, size, source)
    kind, n = _KINDS[checks.choice("sketch", sketch, _KINDS, "an (s, n) matrix")], source.n
    if sketch == "exact" and size is not None and size < n:
        raise ValueError(f'sketch_size is {size}, but sketch="exact" uses all {n:,} rows')
    return kind(kernel, min(size or default or kernel.default_size(n), n), source)
