"""The designs and noises of the calibration table."""

import numpy as np
import scipy.signal
import scipy.stats

DESIGNS = {
    "uniform": lambda rng, n: rng.random(n),
    "lognormal": lambda rng, n: rng.lognormal(size=n),
    "10 values": lambda rng, n: rng.integers(10, size=n) * 1.0,
    "normal": lambda rng, n: rng.standard_normal(n),
}

# Each has variance 1.
NOISES = {
    "Gaussian": lambda rng, shape: rng.standard_normal(shape),
    "exponential": lambda rng, shape: rng.exponential(size=shape),
    "t₅": lambda rng, shape: rng.standard_t(5, shape) * 0.6**0.5,
    "0/1, mean 0.05": lambda rng, shape: (rng.random(shape) < 0.05) / 0.0475**0.5,
}


def wave(x):
    """One period of a cosine over the ranks of x: neither constant nor linear."""
    return np.cos(2 * np.pi * (scipy.stats.rankdata(x) - 0.5) / len(x))


def independent(rng, n, k, design, noise):
    return DESIGNS[design](rng, n), NOISES[noise](rng, (n, k)), {}


def unequal(rng, n, k):
    x = rng.standard_normal(n)
    return x, (1 + np.abs(x))[:, None] * rng.standard_normal((n, k)), {}


def clustered(rng, n, k, count=50):
    """Expected sizes run from 1 to 7 in ratio; half of each variance is shared in a cluster."""
    shares = np.linspace(1, 7, count)
    groups = rng.choice(count, n, p=shares / shares.sum())
    x = rng.standard_normal(count)[groups] + rng.standard_normal(n)
    noise = rng.standard_normal((count, k))[groups] + rng.standard_normal((n, k))
    return x, noise / 2**0.5, {"groups": groups}


def rare_events(rng, n, k, design, columns, events, counts=False, ratio=1.0):
    """Each response is 0 but in `events` rows, where it is 1, or else a count with a mean of 2.

    An event is `ratio` times likelier in the corner where the first two columns are both in
    their top third.
    """
    x = DESIGNS[design](rng, (n, columns))
    corner = (x[:, :2] > np.quantile(x[:, :2], 2 / 3, axis=0)).all(axis=1)
    waits = rng.exponential(size=(n, k)) / np.where(corner, ratio, 1.0)[:, None]
    happened = waits <= np.partition(waits, events - 1, axis=0)[events - 1]
    return x, happened * (rng.geometric(0.5, (n, k)) if counts else 1.0)


def autoregressive(rng, n, k, rho):
    shocks = rng.standard_normal((n, k))
    shocks[1:] *= (1 - rho**2) ** 0.5
    return scipy.signal.lfilter([1], [1, -rho], shocks, axis=0)
