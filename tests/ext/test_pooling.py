import numpy as np
import pytest
from numpy.testing import assert_allclose

from rpkrr._ext import pooling


def test_classes_hold_one_sign_and_half_an_octave(rng):
    values, weights = rng.standard_cauchy((3, 500)), rng.random((3, 500))
    for row, weight, means, totals in zip(
        values, weights, *pooling.pool(values, weights), strict=True
    ):
        labels = 2 * np.floor(np.log2(row**2)) + (row < 0)
        classes = [labels == label for label in np.unique(labels)]
        assert_allclose(totals[totals > 0], [weight[one].sum() for one in classes])
        assert_allclose(
            means[totals > 0], [np.average(row[one], weights=weight[one]) for one in classes]
        )


def test_extreme_values_fall_in_the_end_classes():
    means, totals = pooling.pool(np.array([[0.0, -1e-300, 1e300, -1e300]]), np.ones((1, 4)))
    assert means[0, [0, 1, -2, -1]].tolist() == [0.0, -1e-300, 1e300, -1e300]
    assert totals.sum() == 4


def test_shapes_must_agree():
    with pytest.raises(ValueError):
        pooling.pool(np.ones((2, 3)), np.ones((2, 4)))
