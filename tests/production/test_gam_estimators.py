"""A formula as a scikit-learn estimator."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.special
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import rpkrr
from rpkrr.sklearn import GAMClassifier, GAMRegressor


@pytest.fixture
def table(rng):
    data = pd.DataFrame(
        {"x": rng.random(900), "y": rng.normal(size=900), "t": rng.uniform(0.2, 3, 900)}
    )
    return data.assign(arm=rng.choice(["a", "b"], 900)).set_axis(rng.permutation(900))


def test_the_regressor_is_gam_with_weights_and_an_offset(table, rng):
    counts, weights = rng.poisson(table["t"] * np.exp(np.sin(5 * table["x"]))), 1 + rng.random(900)
    terms, before = "s(x, k=8) + y + arm + offset(log(t))", table.copy()
    expected = rpkrr.gam(f"n ~ {terms}", table.assign(n=counts), family="poisson", weights=weights)
    for data in table, pl.from_pandas(table):
        model = GAMRegressor(terms, family="poisson").fit(data, counts, sample_weight=weights)
        assert_allclose(pickle.loads(pickle.dumps(model)).predict(data), expected.predict(table))
        assert isinstance(model.fit_, rpkrr.AdditiveFit) and type(model.fit_.table) is type(data)
    assert table.equals(before) and model.feature_names_in_.tolist() == list(table.columns)

    formulas = ["x + offset(log(t))", "s(x, k=8)", "s(x, k=8) + offset(log(t))"]
    search = GridSearchCV(
        clone(model), {"formula": formulas}, cv=3, scoring="neg_mean_poisson_deviance"
    )
    assert search.fit(table, counts, sample_weight=weights).best_index_ == 2


def test_pipelines_of_arrays_and_of_tables(table, rng):
    numbers, y = table[["x", "y"]], rng.normal(np.sin(5 * table["x"]), 0.3)
    plain = make_pipeline(StandardScaler(), GAMRegressor("s(x0, k=8) + x1"))
    named = make_pipeline(StandardScaler(), GAMRegressor("s(x, k=8) + y"))
    scores = [
        cross_val_score(one, numbers, y, cv=3)
        for one in (plain, named.set_output(transform="pandas"))
    ]
    assert_allclose(*scores)
    assert scores[0].min() > 0.75


@pytest.mark.parametrize("link", [None, "cloglog"])
def test_the_classifier(table, rng, link):
    chances = scipy.special.expit(2 * np.sin(5 * table["x"]))
    labels = np.where(rng.random(900) < chances, "yes", "no")
    model = GAMClassifier("s(x, k=8) + arm", link=link).fit(table, labels)
    found = model.predict_proba(table)
    assert model.classes_.tolist() == ["no", "yes"] and np.abs(found[:, 1] - chances).mean() < 0.05
    assert (model.predict(table) == model.classes_[found.argmax(axis=1)]).all()
    calibrated = CalibratedClassifierCV(clone(model), cv=3).fit(
        table, labels, sample_weight=table["t"]
    )
    assert np.abs(calibrated.predict_proba(table)[:, 1] - chances).mean() < 0.06
    assert cross_val_score(model, table, labels, cv=3, scoring="roc_auc").min() > 0.75


def test_a_level_that_a_fold_lacks(table, rng):
    model, new = (
        GAMRegressor("x + arm").fit(table, rng.normal(size=900)),
        table[:2].assign(arm=["a", "z"]),
    )
    with pytest.warns(rpkrr.RPKRRWarning, match="'z'.*averaged"):
        assert np.isfinite(model.predict(new)).all()
    assert np.isnan(model.set_params(unknown="nan").predict(new)).tolist() == [False, True]
    with pytest.raises(ValueError, match="never saw"):
        model.set_params(unknown="raise").predict(new)


def test_refusals_and_many_classes(table, rng):
    classes = rng.integers(3, size=900)
    for message, model, y in [
        ("Only binary", GAMClassifier("x"), classes),
        ("must be a right side", GAMRegressor("y ~ x"), classes),
        ("inconsistent numbers", GAMRegressor("x"), classes[1:]),
        ("'w' is not a column", GAMRegressor("s(w)"), classes),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(table, y)
    chances = OneVsRestClassifier(GAMClassifier("x + arm")).fit(table, classes).predict_proba(table)
    assert_allclose(chances, 1 / 3, atol=0.12)
