"""Warn when the pilot rows' residuals belie errors="iid" by enough to matter.

A finding must be both significant and large. What the fit missed of a strong signal would
pass for either fault, so each check uses differences in which a smooth remainder cancels.
"""

import numpy as np
import scipy.special

from rpkrr._ext import linalg
from rpkrr._runtime.types import Array
from rpkrr._stats.model import Model
from rpkrr._stats.ridge import Ridge

#: Each check's chance of a false warning, shared among the responses.
LEVEL = 0.001
#: The variance must vary by this share of its mean, or neighbours correlate by this much.
UNEQUAL = 0.15
SERIAL = 0.1
_COLUMNS = 16
_UNEQUAL_ADVICE = 'unequal variance; use errors="robust", or weights if the variances are known'
_SERIAL_ADVICE = (
    'serial correlation; use errors="hac" if the rows are in time order, or errors="cluster" '
    "with groups"
)


def _capped_squares(values: Array) -> Array:
    """Squares over their mean, capped so that heavy tails do not decide."""
    squares = values * values
    squares /= np.maximum(squares.mean(axis=0), np.finfo(float).tiny)
    return np.minimum(squares, 9.0, out=squares)


def _unequal(x: Array, residuals: Array, level: float) -> Array:
    if x.shape[1] == 1:
        shuffled = np.random.default_rng(0).permutation(len(x))
        order = shuffled[np.argsort(x[shuffled, 0], kind="stable")][: len(x) // 2 * 2]
        x, residuals = x[order[::2]], residuals[order[::2]] - residuals[order[1::2]]
    x, count = x[:, :_COLUMNS], len(x)
    ranks = np.empty(x.shape)
    for j, column in enumerate(x.T):
        _, place, ties = np.unique(column, return_inverse=True, return_counts=True)
        ranks[:, j] = (2 * np.cumsum(ties) - ties)[place] / count - 1
    terms = np.hstack([ranks, ranks**2, ranks**3])
    terms -= terms.mean(axis=0)
    values, vectors = linalg.eigh(terms.T @ terms)
    live = values > 1e-9 * count
    rank = int(live.sum())
    if not 0 < rank < count / 5:
        return np.zeros(residuals.shape[1], bool)
    squares = _capped_squares(residuals)
    mean = squares.mean(axis=0)
    spread = np.einsum("ij,ij->j", squares, squares) / count - mean**2
    explained = np.sum(((vectors[:, live] / np.sqrt(values[live])).T @ (terms.T @ squares)) ** 2, 0)
    significant = explained > spread * scipy.special.chdtri(rank, level / 2)
    return significant & (explained - rank * spread > count * (UNEQUAL * mean) ** 2)


def _serial(positions: Array, residuals: Array, unsafe: Array, level: float) -> Array:
    critical = -scipy.special.ndtri(level / 4)
    runs = residuals[: len(residuals) // 4 * 4].reshape(-1, 4, residuals.shape[1])
    gaps = np.vstack([runs[:, 0] - runs[:, 3], runs[:, 1] - runs[:, 2]])
    far, near = np.split(_capped_squares(gaps), 2)
    rise = far - near
    significant = np.abs(rise.mean(axis=0)) > critical * rise.std(axis=0) / np.sqrt(len(rise))
    found = significant & (np.abs(rise.mean(axis=0)) > SERIAL * far.mean(axis=0))
    # Plain autocorrelation sees slow drifts too, but also a remainder, on rows sorted by x.
    scale = np.sqrt(np.einsum("ij,ij->j", residuals, residuals) / len(residuals))
    clipped = np.clip(residuals, -3 * scale, 3 * scale)
    clipped -= clipped.mean(axis=0)
    adjacent = np.diff(positions) == 1
    products = (clipped[1:] * clipped[:-1])[adjacent]
    total = products.sum(axis=0)
    significant = total > critical * np.sqrt(np.einsum("ij,ij->j", products, products))
    large = total > SERIAL * adjacent.mean() * np.einsum("ij,ij->j", clipped, clipped)
    return found | (significant & large & ~unsafe)


def inspect(model: Model, ridge: Ridge, residuals: Array) -> None:
    """Add to the sample's doubts. `residuals` are the fit's, weighted, at the pilot rows."""
    sample, summary = model.sample, model.summary
    if len(residuals) < 40:
        return
    x, null_rss = sample.seen.pilot.x, summary.rss[model.fitted]
    saturated = summary.dof - ridge.dof > 0.5 * model.spectra[ridge.piece].rank
    # When the sketch, not the noise, limits the fit, the residuals say nothing of the noise.
    legible = ~(saturated & (ridge.rss < 0.1 * null_rss)) & (ridge.rss > 1e-12 * null_rss)
    level = LEVEL / sample.k
    unequal = _unequal(x, residuals, level)
    if x.shape[1] > 1:
        # Here no difference cancels the remainder, which gathers where rows are sparse.
        unequal &= ridge.rss > np.where(saturated, 0.7, 0.4) * null_rss
    steps = np.diff(x, axis=0)
    ordered = ((steps >= 0).all(axis=0) ^ (steps <= 0).all(axis=0)).any()
    serial = _serial(sample.seen.positions, residuals, saturated | ordered, level)
    findings = {_UNEQUAL_ADVICE: unequal, _SERIAL_ADVICE: serial}
    labels = np.array(sample.rows.encodings["y"].labels)
    for finding, found in findings.items():
        names = labels[found & legible].tolist()
        if names:
            listed = ", ".join(names[:5]) + ", ..." * (len(names) > 5)
            sample.doubts.append(
                f'errors="iid" looks wrong: the residuals of {listed} show {finding}'
            )
