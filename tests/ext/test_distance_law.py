"""The compiled moments and bounds of the distance, against their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rpkrr._ext import distance


@pytest.mark.parametrize("independent", [True, False])
def test_moments_are_of_the_scores_up_to_the_last_signal(rng, independent):
    root = np.eye(100) + (not independent) * rng.normal(0, 0.05, (100, 100))
    covariance, z = root @ root.T, rng.normal(0, 0.5, (100, 3))
    z[[2, 49, 95], [0, 1, 2]] = 20.0
    found = distance.moments(z, None if independent else covariance, True)
    for j, size in enumerate([40, 80, 100]):
        own, block = z[:size, j], covariance[:size, :size]
        along = own @ block @ own / (own @ own)
        assert_allclose(found[:, j], [own @ own, np.trace(block), np.sum(block**2), along])


def test_the_bounds_invert_the_deviate():
    moments = np.array([[90.0, 5000.0], [10.0, 40.0], [12.0, 70.0], [1.5, 0.8]])
    critical = np.array([1.96, 2.5])
    lower, upper = distance.bounds(moments, critical)
    assert_allclose(distance.zscores(moments, lower**2), critical)
    assert_allclose(distance.zscores(moments, upper**2), -critical)
