"""Warn when the pilot rows' residuals belie errors="iid" by enough to matter.

A finding must be both significant and large. What the fit missed of a strong signal would
pass for either fault, so each check uses differences in which a smooth remainder cancels.
"""

import numpy as np
import scipy.special

from rpkrr._ext import linalg
from rpkrr._model.regression import Regression
from rpkrr._model.ridge import Ridge
from rpkrr._runtime.types import Array
from rpkrr._runtime.warnings import listed, warn

# These constants decide a warning, never a p-value. tests/inference/test_diagnostics.py checks
# how often each warning is raised, with and without its fault.
#: Each check's chance of a false warning, shared among the responses.
LEVEL = 0.001
#: The variance must vary by this share of its mean, or neighbours correlate by this much.
UNEQUAL = 0.15
SERIAL = 0.1
#: Fewer residuals than this show neither fault.
LEAST_ROWS = 40
#: A fit that uses over this share of the sketch's dimensions may be limited by the sketch.
SATURATED = 0.5
#: Such a fit's residuals are mostly missed signal if they are below this share of the null's.
MOSTLY_SIGNAL = 0.1
#: In several columns, missed signal passes for unequal variance unless the fit leaves this share
#: of the null's residuals; or the second share, if it is saturated.
MOSTLY_NOISE, MOSTLY_NOISE_IF_SATURATED = 0.4, 0.7
#: Residuals are capped at this many standard deviations, so that heavy tails do not decide.
CAP = 3.0
#: The variance is modelled by cubics in at most this many columns of x.
_COLUMNS = 16
_UNEQUAL_ADVICE = 'unequal variance; use errors="robust", or weights if the variances are known'
_SERIAL_ADVICE = (
    'serial correlation; use errors="hac" if the rows are in time order, or errors="cluster" '
    "with groups"
)


def _capped_squares(values: Array) -> Array:
    """Squares over their mean."""
    squares = values * values
    squares /= np.maximum(squares.mean(axis=0), np.finfo(float).tiny)
    return np.minimum(squares, CAP**2, out=squares)


def _unequal(x: Array, residuals: Array, level: float) -> Array:
    """Koenker's (1981) test: regress the squared residuals on cubics in the ranks of x."""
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
    """Within each run of four rows, compare the gap at lag 3 with that at lag 1: a variogram."""
    critical = -scipy.special.ndtri(level / 4)
    runs = residuals[: len(residuals) // 4 * 4].reshape(-1, 4, residuals.shape[1])
    gaps = np.vstack([runs[:, 0] - runs[:, 3], runs[:, 1] - runs[:, 2]])
    far, near = np.split(_capped_squares(gaps), 2)
    rise = far - near
    significant = np.abs(rise.mean(axis=0)) > critical * rise.std(axis=0) / np.sqrt(len(rise))
    found = significant & (np.abs(rise.mean(axis=0)) > SERIAL * far.mean(axis=0))
    # Plain autocorrelation sees slow drifts too, but also a remainder, on rows sorted by x.
    scale = np.sqrt(np.einsum("ij,ij->j", residuals, residuals) / len(residuals))
    clipped = np.clip(residuals, -CAP * scale, CAP * scale)
    clipped -= clipped.mean(axis=0)
    adjacent = np.diff(positions) == 1
    products = (clipped[1:] * clipped[:-1])[adjacent]
    total = products.sum(axis=0)
    significant = total > critical * np.sqrt(np.einsum("ij,ij->j", products, products))
    large = total > SERIAL * adjacent.mean() * np.einsum("ij,ij->j", clipped, clipped)
    return found | (significant & large & ~unsafe)


def check_independent(regression: Regression, ridge: Ridge, residuals: Array) -> None:
    """`residuals` are the fit's, weighted, at the pilot rows."""
    if len(residuals) < LEAST_ROWS:
        return
    x, null = regression.pilot.x, regression.null
    saturated = null.dof - ridge.dof > SATURATED * ridge.spectrum.rank
    # When the sketch, or rounding, limits the fit, the residuals say nothing of the noise.
    legible = ~(saturated & (ridge.rss < MOSTLY_SIGNAL * null.rss)) & (ridge.rss > 1e-12 * null.rss)
    level = LEVEL / residuals.shape[1]

    unequal = _unequal(x, residuals, level)
    if x.shape[1] > 1:
        # Here no difference cancels the remainder, which gathers where rows are sparse.
        share = np.where(saturated, MOSTLY_NOISE_IF_SATURATED, MOSTLY_NOISE)
        unequal &= ridge.rss > share * null.rss
    steps = np.diff(x, axis=0)
    ordered = ((steps >= 0).all(axis=0) ^ (steps <= 0).all(axis=0)).any()
    serial = _serial(regression.pilot.positions, residuals, saturated | ordered, level)

    for advice, found in {_UNEQUAL_ADVICE: unequal, _SERIAL_ADVICE: serial}.items():
        if (found & legible).any():
            names = listed(np.array(regression.response_names)[found & legible].tolist())
            warn(f'errors="iid" looks wrong: the residuals of {names} show {advice}')
