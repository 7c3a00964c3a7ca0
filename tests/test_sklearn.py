from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import BaggingRegressor
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import rpkrr
from rpkrr.sklearn import SketchedKernelRidge


@parametrize_with_checks([SketchedKernelRidge()])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_in_a_pipeline_under_grid_search():
    x, y = rpkrr.datasets.make_polynomial(600, 1.0, rng=1)
    pipeline = make_pipeline(StandardScaler(), SketchedKernelRidge(kernel=rpkrr.Gaussian(2.0)))
    search = GridSearchCV(pipeline, {"sketchedkernelridge__lam": [1.0, 1e-6]}, cv=3).fit(x, y)
    assert search.best_params_ == {"sketchedkernelridge__lam": 1e-6} and search.best_score_ > 0.8


def test_is_kernel_ridge(rng):
    x, y = rng.random((200, 1)), rng.normal(size=200)
    predicted = SketchedKernelRidge().fit(x, y).predict(x)
    assert_allclose(predicted, rpkrr.kernel_ridge(x, y).predict(x))
    assert np.ptp(predicted) < np.ptp(y)


def test_bagging_is_as_good_as_one_fit(rng):
    x, new = rng.normal(size=(2, 300, 2))
    y = np.sin(x[:, 0]) + rng.normal(size=300)
    bag = BaggingRegressor(SketchedKernelRidge(), 10, random_state=0).fit(x, y)
    assert bag.score(new, np.sin(new[:, 0])) > 0.8


@pytest.mark.parametrize("scale", [1, 0.37, 1e6])
def test_lam_means_the_same_whatever_the_weights_scale(rng, scale):
    x, y, weights = rng.normal(size=(40, 2)), rng.normal(size=40), rng.integers(4, size=40)
    options = {"kernel": rpkrr.Gaussian(1.0), "sketch": "exact", "fit_intercept": False}
    own = SketchedKernelRidge(0.01, **options).fit(x, y, scale * weights)
    peer = KernelRidge(alpha=0.01 * weights.sum(), kernel="rbf", gamma=0.5).fit(x, y, weights)
    assert_allclose(own.predict(x), peer.predict(x), atol=1e-6)


@pytest.mark.parametrize("weights", [np.ones(3), -np.ones(9), np.zeros(9), np.full(9, np.nan)])
def test_bad_weights_are_named(rng, weights):
    with pytest.raises(ValueError, match="sample_weight"):
        SketchedKernelRidge().fit(rng.random((9, 1)), rng.random(9), weights)


def test_random_state_follows_the_convention(rng):
    x, y = rng.normal(size=(300, 2)), rng.normal(size=300)

    def predicted(state):
        model = SketchedKernelRidge(1e-4, sketch="gaussian", sketch_size=5, random_state=state)
        return model.fit(x, y).predict(x[:3]).tolist()

    shared = np.random.RandomState(1)
    first = predicted(shared)
    assert first != predicted(shared) and predicted(7) == predicted(7)
    with mock.patch.object(np.random.mtrand, "_rand", np.random.RandomState(1)):
        assert predicted(None) == first


@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
@parametrize_with_checks(
    [SketchedKernelRidge(family="poisson")],
    expected_failed_checks=lambda _: {"check_regressor_multioutput": "its y is negative"},
)
def test_estimator_checks_under_a_family(estimator, check):
    check(estimator)


def test_family_and_offset(rng):
    x, offset = rng.random((500, 1)), rng.normal(size=500)
    y = rng.poisson(np.exp(np.sin(5 * x[:, 0]) + offset))
    model = SketchedKernelRidge(family="poisson").fit(x, y, offset=offset)
    fit = rpkrr.kernel_ridge(x, y, family="poisson", offset=offset)
    assert_allclose(model.predict(x, offset=offset), fit.predict(x, offset=offset))
    assert_allclose(model.predict(x, offset=offset), model.predict(x) * np.exp(offset))
    with pytest.raises(ValueError, match="offset must have shape"):
        model.predict(x, offset=offset[:9])
