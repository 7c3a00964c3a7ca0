"""A result is stored as plain data, and what an earlier release stored must open whole."""

import dataclasses
import datetime
import decimal
import enum
import fractions
import gzip
import io
import json
import pickle
import uuid
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from stored import make

import rpkrr
from rpkrr import _storage
from rpkrr._stored import bases, calls, describe, migrations, restore, results
from rpkrr._stored.forms import Choice
from rpkrr._stored.migrations import FORMAT

Colour = enum.Enum("Colour", "RED GREEN BLUE")
LABELS = {
    "text": lambda k: f"level {k}",
    "large integer": lambda k: 2**70 + k,
    "mixed": lambda k: [True, 2.5, "c"][k],
    "bytes": lambda k: bytes([255, k]),
    "decimal": lambda k: decimal.Decimal(k) / 10,
    "fraction": lambda k: fractions.Fraction(k, 7),
    "uuid": lambda k: uuid.UUID(int=k),
    "date": lambda k: datetime.date(2020, 1, 1 + k),
    "time of day": lambda k: datetime.time(k, 30),
    "zoned time": lambda k: pd.Timestamp(f"2020-01-01 0{k}:00:00.000005", tz="Asia/Tokyo"),
    "nanoseconds": lambda k: np.datetime64(10**18 + k + 1, "ns"),
    "duration": lambda k: datetime.timedelta(-k, 1, 2),
    "short duration": lambda k: np.timedelta64(k + 1, "ns"),
    "tuple": lambda k: ("a", (k, datetime.date(2020, 1, 1))),
}


def stored(version):
    return gzip.decompress(
        (Path(__file__).parent / f"stored/format-{version}.pickle.gz").read_bytes()
    )


@pytest.fixture(scope="module")
def examples():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rpkrr.RPKRRWarning)
        found = list(make.examples())
        for value, _ in found:
            getattr(value, "fit", None)
    return found


def through_json(description, objects=()):
    """Write it as JSON and arrays, and read it again. It may hold no other `objects`."""
    apart = []

    def write(value):
        if not isinstance(value, objects):
            assert type(value) is np.ndarray and value.dtype != object
        apart.append(value)
        return {"apart at": len(apart) - 1}

    def read(entries):
        return apart[entries["apart at"]] if "apart at" in entries else entries

    copy = json.loads(json.dumps(description, default=write), object_hook=read)
    assert_identical(copy, description)  # JSON would silently change tuples and keys.
    return copy


def assert_identical(found, expected, where="result"):
    """In every field of every object within, so a field without a stored form is noticed."""
    if isinstance(expected, np.number | np.str_ | np.bool_) and expected.dtype.kind != "m":
        expected = expected.item()
    assert type(found) is type(expected), where
    if dataclasses.is_dataclass(expected):
        for name in (field.name for field in dataclasses.fields(expected)):
            assert_identical(getattr(found, name), getattr(expected, name), f"{where}.{name}")
    elif isinstance(expected, dict):
        assert_identical(list(found.items()), list(expected.items()), where)
    elif isinstance(expected, list | tuple):
        for j, pair in enumerate(zip(found, expected, strict=True)):
            assert_identical(*pair, f"{where}[{j}]")
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(found, expected, where, strict=True)
    else:
        assert found == expected or (found != found and expected != expected), where


def types_in(description):
    if isinstance(description, dict):
        return {description.get("type")} | types_in(list(description.values()))
    return set().union(*map(types_in, description)) if isinstance(description, list) else set()


def test_a_description_is_plain_and_gives_the_same_result(examples):
    for value, rows in examples:
        copy = restore(through_json(describe(value), type(np.inner)))
        assert_identical(copy, value)
        assert repr(copy) == repr(value)
        if rows:
            found, expected = (getattr(one, "fit", one).interval(*rows) for one in (copy, value))
            np.testing.assert_array_equal(found, expected)


def test_the_examples_use_every_stored_type(examples):
    choices = [
        choice
        for module in (bases, calls, results)
        for choice in vars(module).values()
        if isinstance(choice, Choice)
    ]
    every = {name for choice in choices for name in choice.types.values()}
    assert not every - types_in([describe(value) for value, _ in examples])
    assert not every - types_in([describe(entry[0]) for entry in pickle.loads(stored(FORMAT))])


def test_a_pickle_names_only_the_loader_and_numpy(examples):
    class Unpickler(pickle.Unpickler):
        def find_class(self, module, name):
            assert module.startswith("numpy") or (module, name) == ("rpkrr._storage", "load")
            return super().find_class(module, name)

    Unpickler(io.BytesIO(pickle.dumps([value for value, _ in examples]))).load()


@pytest.mark.parametrize("name", [*LABELS, "object"])
def test_labels_keep_their_types(rng, name):
    label = LABELS.get(name, list(Colour).__getitem__)
    x, y = rng.random((2, 60))
    column = pd.Series([label(k % 3) for k in range(60)], dtype=object).astype("category")
    fit = rpkrr.kernel_ridge(x, y, covariates=column, sketch_size=4)
    copy = restore(through_json(describe(fit), Colour))
    assert_identical(copy, fit)
    np.testing.assert_array_equal(copy.interval(x, column), fit.interval(x, column))


def test_a_description_uses_names(rng):
    table = pd.DataFrame({"age": rng.random(300), "site": ["a", "b", "c"] * 100})
    table["y"] = rng.integers(2, size=300)
    fit = rpkrr.gam("y ~ s(age) + site", table, family="binomial", link="cloglog")
    description = describe(fit)
    (model,) = description["predictor"]["models"]
    assert model["family"]["link"] == "cloglog"
    assert [term["columns"] for term in model["terms"]] == [["age"], ["site"]]
    assert [term["columns"] for term in description["call"]["terms"]] == [["age"], ["site"]]
    assert all(len(term["coef"]) == len(term["centre"]) for term in model["terms"])
    assert restore(description).check(table).equals(fit.check(table))


def test_columns_may_share_a_name(rng):
    x = pd.DataFrame(rng.random((200, 3)), columns=[1, "1", "b"])
    result = rpkrr.distance_test(x, rng.normal(size=200), null="additive", sketch_size=4)
    assert_identical(restore(describe(result)).fit, result.fit)


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_stored_examples_open(version):
    for value, fields, rows, interval in pickle.loads(stored(version)):
        np.testing.assert_equal({name: getattr(value, name) for name in fields}, fields)
        assert repr(value)
        assert_identical(pickle.loads(pickle.dumps(value)), value)
        if rows:
            fit = getattr(value, "fit", value)
            np.testing.assert_allclose(fit.interval(*rows), interval, rtol=1e-8, atol=1e-10)


@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
def test_the_rarer_parts_of_format_3_open():
    """Named kernels, a link, & in a formula, few clusters, unequal variance and decimal labels."""
    for fit, rows, interval, prediction in pickle.loads(stored("3-rarer")):
        rows = [pd.DataFrame(given) if isinstance(given, dict) else given for given in rows]
        np.testing.assert_allclose(fit.interval(*rows), interval, rtol=1e-8, atol=1e-10)
        if prediction is not None:
            np.testing.assert_allclose(fit.interval(*rows, kind="prediction"), prediction, 1e-8)


@pytest.mark.parametrize("version", range(1, FORMAT))
def test_migrations_give_plain_data(monkeypatch, version):
    monkeypatch.setattr(_storage, "load", migrations.current)
    through_json([entry[0] for entry in pickle.loads(stored(version))], type(np.inner))


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match="upgrade rpkrr"):
        _storage.load(FORMAT + 1, {})


@pytest.mark.parametrize("d", [1, 3])
def test_a_result_keeps_nothing_of_size_n(rng, d):
    def size(n):
        x, y = rng.random((n, d)), rng.normal(size=n)
        result = rpkrr.distance_test(x, y, sketch_size=20, null=lambda x: 0.0)
        return len(pickle.dumps(result))

    assert size(200_000) < 1.1 * size(1000)


def test_an_older_fit_reports_what_it_can_and_says_what_it_lacks():
    values = [entry[0] for entry in pickle.loads(stored(2))]
    test, additive = values[0], next(one for one in values if isinstance(one, rpkrr.AdditiveFit))
    rise = test.fit.effect("x", 0.8, reference=0.2).estimate[0]
    assert rise == pytest.approx(np.diff(test.fit.predict([0.2, 0.8], ["a", "a"]))[0])
    assert additive.coefficients().term.tolist() == ["Intercept", "site=b", "site=c"]
    assert len(additive.effect(("dose", "site"))) == 300 and len(additive.plot().axes) == 3
    for call in lambda: test.distance, lambda: additive.aic, lambda: additive.check(None):
        with pytest.raises(ValueError, match="earlier release"):
            call()
    older = pickle.loads(stored(3))[0][0].fit
    for call in lambda: older.shape_test("x", "convex"), lambda: older.maximum("x"):
        with pytest.raises(ValueError, match="earlier release"):
            call()
