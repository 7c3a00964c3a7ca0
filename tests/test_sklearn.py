import numpy as np
from numpy.testing import assert_allclose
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
