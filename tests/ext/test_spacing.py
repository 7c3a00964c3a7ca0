"""The compiled scales and choice of knots, against their definitions."""

import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal

from rpkrr._ext import spacing


def unit(steps):
    return np.append(0, np.cumsum(steps)) / steps.sum()


@pytest.mark.parametrize("decimals", [0, 1, 12])
def test_places(rng, decimals):
    x = np.sort(rng.lognormal(size=300).round(decimals))
    extra = np.sort(np.append(rng.uniform(x[0], x[-1], 9).repeat(2), x[[0, 7, -1]]))
    points, counts = np.unique(x, return_counts=True)
    gaps, rows = np.diff(points), counts[1:] + counts[:-1]
    scales = unit(gaps), unit(rows), (unit(gaps) + unit(rows) + unit(np.sqrt(gaps * rows))) / 3
    finer = np.union1d(points, extra)
    expected = [finer, *(np.interp(finer, points, one) for one in scales)]
    assert_allclose(spacing.places(x, extra), expected, atol=1e-13)


def plainly_spaced(lengths, size, offset):
    mass = np.append(lengths, 0.0) + np.append(0.0, lengths)
    full = np.zeros(len(mass), bool)
    full[[0, -1]] = size > 2
    while True:
        share = np.where(full, 1.0, mass * (size - full.sum()) / mass[~full].sum())
        if share.max() <= 1.0:
            break
        full |= share > 1.0
    places = np.arange(size) + 0.5
    places += offset * np.sign(size / 2 - places)
    return np.unique(np.searchsorted(np.cumsum(share), places))


@pytest.mark.parametrize("size", [1, 2, 3, 40, 41, 200])
@pytest.mark.parametrize("sigma", [0.1, 5])
def test_spaced(rng, size, sigma):
    lengths = rng.lognormal(sigma=sigma, size=200)
    assert_array_equal(spacing.spaced(lengths, size, 0.2), plainly_spaced(lengths, size, 0.2))


def test_few_points_are_all_chosen():
    assert spacing.spaced(np.ones(3), 4, 0.1).tolist() == [0, 1, 2, 3]


def test_a_constant_column_is_refused():
    with pytest.raises(ValueError, match="compiled core"):
        spacing.places(np.ones(5), np.empty(0))


def test_smoothed(rng):
    steps, own = rng.lognormal(sigma=2, size=(2, 41))
    steps[7] = own[20] = 0.0
    usable = (steps > 0) & (own > 0)
    slopes, index = np.log(steps[usable] / own[usable]), np.arange(usable.sum())
    kernel = np.exp(-0.5 * ((index[:, None] - index) / (0.08 * 42)) ** 2)
    expected = steps.copy()
    expected[usable] *= np.exp(np.clip(kernel @ slopes / kernel.sum(axis=1) - slopes, -1, 1))
    assert_allclose(spacing.smoothed(unit(steps), unit(own), 0.08, 1.0), unit(expected))


@pytest.mark.parametrize("law", ["lognormal", "standard_cauchy", "poisson", "random"])
def test_best_warp(rng, law):
    scores = np.linspace(-3, 3, 33)
    quantiles = np.quantile(getattr(rng, law)(size=1000), scipy.special.ndtr(scores))

    def correlation(centre, width):
        return np.corrcoef(np.arcsinh((quantiles - centre) / width), scores)[0, 1]

    tried = [(c, abs(q - c) or np.ptp(quantiles)) for c in quantiles[::16] for q in quantiles]
    centre, width, gain = spacing.best_warp(quantiles, scores)
    assert (centre, width) == max(tried, key=lambda pair: correlation(*pair))
    assert_allclose(gain, correlation(centre, width) - np.corrcoef(quantiles, scores)[0, 1])
