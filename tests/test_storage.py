"""What an earlier release pickled must open whole."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest

import rpkrr
from rpkrr import _storage, _stored
from rpkrr._stored.migrations import FORMAT


def stored(version):
    return gzip.decompress(
        (Path(__file__).parent / f"stored/format-{version}.pickle.gz").read_bytes()
    )


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_stored_examples_open(version):
    for value, fields, rows, interval in pickle.loads(stored(version)):
        np.testing.assert_equal({name: getattr(value, name) for name in fields}, fields)
        assert repr(value)
        if rows:
            fit = getattr(value, "fit", value)
            np.testing.assert_allclose(fit.interval(*rows), interval, rtol=1e-8, atol=1e-10)


def test_the_example_uses_every_stored_class():
    data = stored(FORMAT)
    assert [tag for tag in _stored._CLASSES if tag.encode() not in data] == []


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
