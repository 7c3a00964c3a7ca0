from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.ensemble import BaggingRegressor
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import rpkrr
from rpkrr.sklearn import SketchedKernelRidge

EXPECTED_FAILURES = {
    "check_sample_weight_equivalence_on_dense_data": (
        "weights are precisions; repeated rows would look free of noise, and so be overfitted"
    )
}


@parametrize_with_checks(
    [SketchedKernelRidge()], expected_failed_checks=lambda _: EXPECTED_FAILURES
)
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
    expected_failed_checks=lambda _: (
        EXPECTED_FAILURES | {"check_regressor_multioutput": "its y is negative"}
    ),
)
def test_estimator_checks_under_a_family(estimator, check):
    check(estimator)


def test_family_and_offset(rng):
    x, offset = rng.random((500, 1)), rng.normal(size=500)
    y = rng.poisson(np.exp(np.sin(5 * x[:, 0]) + offset))
    model = SketchedKernelRidge(family="poisson").fit(x, y, offset=offset)
    fit = rpkrr.kernel_ridge(x, y, family="poisson", offset=offset)
    assert_allclose(model.predict(x, offset=offset), fit.predict(x, offset=offset))
    assert_allclose(model.predict(x, offset=offset), model.predict(x, offset=0) * np.exp(offset))
    with pytest.raises(ValueError, match="offset must have shape"):
        model.predict(x, offset=offset[:9])


@pytest.mark.parametrize("options", [{"lam": "gcv"}, {}, {"family": "binomial"}])
def test_whole_weights_are_like_any_others(rng, options):
    x, weights = rng.random((200, 1)), rng.integers(1, 6, size=200)
    y = 1.0 * (rng.random(200) < x[:, 0])
    whole, other = (SketchedKernelRidge(**options).fit(x, y, w) for w in (weights, 0.3 * weights))
    assert_allclose(whole.predict(x), other.predict(x), rtol=1e-5)
    assert whole.fit_.df < 15


@pytest.fixture
def counts(rng):
    x, offset = rng.random((600, 1)), rng.uniform(-4, -1, 600)
    return x, rng.poisson(np.exp(4 + np.cos(7 * x[:, 0]) + offset)), offset


def test_cross_validation_scores_with_the_offset(counts):
    (x, y, offset), model = counts, SketchedKernelRidge(family="poisson")
    with config_context(enable_metadata_routing=True):
        scores = cross_val_score(model, x, y, cv=3, params={"offset": offset})
    for score, (train, test) in zip(scores, KFold(3).split(x), strict=True):
        model.fit(x[train], y[train], offset=offset[train])
        assert_allclose(score, r2_score(y[test], model.predict(x[test], offset=offset[test])))
        assert score > 0.8


def test_an_offset_is_not_lost_in_silence(counts):
    (x, y, offset), model = counts, SketchedKernelRidge(family="poisson")
    with pytest.raises(ValueError, match="offset is needed to score"):
        cross_val_score(model, x, y, params={"offset": offset}, error_score="raise")
    with pytest.warns(rpkrr.RPKRRWarning, match="offset is taken as 0"):
        cross_val_predict(model, x, y, params={"offset": offset})
