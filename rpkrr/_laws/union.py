"""The largest of many correlated normal variables: its tail, however far out, and its quantiles.

The variables are `loadings` @ ε for independent standard ε, and each row has unit length.
"""

import numpy as np
import scipy.special

from rpkrr._runtime.types import Array

#: So many draws give a tail to about 4%, and a 95% quantile to about 1%.
DRAWS = 2048
_SEED = 0x5A9E
#: Variables that are simulated at once, so that they stay in the cache.
_AT_ONCE = 256


def normal_draws(size: int) -> Array:
    """The same at every call, in a column for each draw."""
    return np.random.default_rng(_SEED).standard_normal((size, DRAWS))


def log_union(loadings: Array, thresholds: Array) -> float:
    """The log chance that any variable exceeds its threshold (Owen, Maximov and Chertkov, 2019).

    Draw one of the events in proportion to its chance, and then all the variables given it. If N
    events hold in such a draw, the union has the chance E[1/N] Σ pₖ. So no draw is wasted on a tail
    that is far out.
    """
    logs = scipy.special.log_ndtr(-thresholds)
    log_total = float(np.logaddexp.reduce(logs))
    evenly = (np.arange(DRAWS) + 0.5) / DRAWS
    chosen = np.cumsum(np.exp(logs - log_total))[:-1].searchsorted(evenly)
    shares = np.random.default_rng(_SEED).permutation(evenly)
    beyond = -scipy.special.ndtri_exp(logs[chosen] + np.log(shares))

    draws = normal_draws(loadings.shape[1])
    along = loadings[chosen].T
    draws += along * (beyond - np.sum(along * draws, axis=0))
    counts = np.zeros(DRAWS)
    for start in range(0, len(loadings), _AT_ONCE):
        some = slice(start, start + _AT_ONCE)
        counts += np.sum(loadings[some] @ draws >= thresholds[some, None], axis=0)
    return min(log_total + float(np.log(np.mean(1 / np.maximum(counts, 1)))), 0.0)


def two_sided_thresholds(loadings: Array, log_priors: Array, level: float) -> Array:
    """Bounds that hold all the variables with this chance. A prior π adds √(−2 log π) to one."""
    handicaps = np.sqrt(-2 * log_priors)
    draws = normal_draws(loadings.shape[1])
    largest = np.full(DRAWS, -np.inf)
    for start in range(0, len(loadings), _AT_ONCE):
        some = slice(start, start + _AT_ONCE)
        excesses = np.abs(loadings[some] @ draws) - handicaps[some, None]
        largest = np.maximum(largest, excesses.max(axis=0))
    return np.asarray(np.quantile(largest, level) + handicaps)
