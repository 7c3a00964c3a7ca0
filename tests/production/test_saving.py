"""`save` and `load`: the same numbers, an atomic write, and a clear error for any bad file."""

import enum
import io
import json
import os
import pickle
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from stored import make
from test_storage import assert_identical

import rpkrr
from rpkrr._runtime import archive

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.random(400), "z": rng.lognormal(size=400)})
    data = data.assign(arm=rng.choice(["a", "b"], 400), site=rng.integers(20, size=400))
    return data.assign(y=rng.poisson(np.exp(np.sin(5 * data["x"]))))


@pytest.fixture(scope="module")
def fit(table):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rpkrr.RPKRRWarning)
        return rpkrr.gam("y ~ s(x, k=8) + arm * log(z) + (1 | site)", table, family="poisson")


@pytest.fixture
def path(fit, tmp_path):
    fit.save(tmp_path / "fit.rpkrr")
    return tmp_path / "fit.rpkrr"


def test_every_kind_of_result_comes_back(tmp_path):
    refused = 0
    for value, _ in make.examples():
        getattr(value, "fit", None)
        try:
            value.save(tmp_path / "result")
        except TypeError as error:
            assert "a callable" in str(error)
            refused += 1
        else:
            assert_identical(rpkrr.load(tmp_path / "result"), value)
    assert refused == 1 and os.listdir(tmp_path) == ["result"]


def test_every_method_gives_identical_numbers(fit, table, path):
    def answers(one):
        yield from (one.predict(table), one.standard_error(table), one.residuals(table))
        yield from one.interval(table, kind="simultaneous")
        yield from (one.covariance, one.params, one.design(table), one.to_sql(), one.summary())
        yield from (
            one.effect("x"),
            one.slope("z"),
            one.coefficients(),
            one.table,
            one.check(table),
        )
        yield from (one.shape_test("x", "convex"), one.trends("x"), one.maximum("x"))
        yield one.contrast(table.assign(arm="a"), table, average=True, random="average")

    for found, expected in zip(answers(rpkrr.load(path)), answers(fit), strict=True):
        assert (
            found.equals(expected) if hasattr(found, "equals") else np.array_equal(found, expected)
        )


def test_the_file_is_strict_json_and_arrays(fit, path, tmp_path):
    with zipfile.ZipFile(path) as opened:
        found = json.loads(opened.read("rpkrr.json"), parse_constant=pytest.fail)
    assert found["format"] == 4 and found["result"]["type"] == "additive fit"
    assert np.load(path, allow_pickle=False)["0"].dtype.kind == "f"
    rpkrr.load(path).save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == path.read_bytes()


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_a_failed_write_leaves_the_old_file(fit, path, monkeypatch, failure):
    def fail(file, *_):
        file.write(b"half")
        raise failure

    before = path.read_bytes()
    monkeypatch.setattr(archive, "_write_members", fail)
    with pytest.raises(failure):
        fit.save(path)
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


def test_labels_of_a_class_and_missing_folders_are_refused(fit, table, tmp_path):
    colour = enum.Enum("colour", "RED BLUE")
    labelled = table.assign(arm=pd.Categorical([colour.RED, colour.BLUE] * 200))
    with pytest.raises(TypeError, match=r"RED.* a label of a class"):
        rpkrr.gam("y ~ x + arm", labelled).save(tmp_path / "fit")
    with pytest.raises(FileNotFoundError, match=r"nowhere.fit"):
        fit.save(tmp_path / "nowhere" / "fit")
    assert not os.listdir(tmp_path)


def rewritten(path, changes, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path) as opened:
        members = {name: opened.read(name) for name in opened.namelist()} | changes
    found = io.BytesIO()
    with zipfile.ZipFile(found, "w", compression) as written:
        for name, data in members.items():
            written.writestr(name, data)
    return found.getvalue()


def array_bytes(array=None, **header):
    found = io.BytesIO()
    if header:
        np.lib.format.write_array_header_1_0(found, {"fortran_order": False} | header)
    else:
        np.save(found, array, allow_pickle=True)
    return found.getvalue()


def test_bad_files(fit, path, tmp_path):
    marker = tmp_path / "ran"

    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(marker),)

    whole, bad = path.read_bytes(), tmp_path / "bad"
    for data in [
        b"",
        whole[: len(whole) // 2],
        whole[:-1],
        pickle.dumps(Trap()),
        rewritten(path, {"0.npy": array_bytes(np.array([Trap()]))}),
        rewritten(path, {"0.npy": array_bytes(descr="<f8", shape=(10**6, 10**6))}),
        rewritten(path, {"0.npy": bytes(10**7)}, zipfile.ZIP_DEFLATED),
        rewritten(path, {"rpkrr.json": "[" * 100_000}),
        rewritten(path, {"rpkrr.json": '{"format": 2, "result": {}}'}),
    ]:
        bad.write_bytes(data)
        with pytest.raises(ValueError, match="bad' is not a whole file that rpkrr saved"):
            rpkrr.load(bad)
    assert not marker.exists()
    bad.write_bytes(rewritten(path, {"rpkrr.json": '{"format": 99}'}))
    with pytest.raises(ValueError, match=r"format 99.*upgrade rpkrr"):
        rpkrr.load(bad)


def test_changed_bytes_are_noticed_or_harmless(fit, table, path, tmp_path, rng):
    whole, expected, noticed = path.read_bytes(), fit.predict(table), 0
    for place in rng.integers(len(whole), size=150):
        data = bytearray(whole)
        data[place] ^= 1 << rng.integers(8)
        (tmp_path / "bad").write_bytes(data)
        try:
            loaded = rpkrr.load(tmp_path / "bad")
        except ValueError:
            noticed += 1
        else:
            assert np.array_equal(loaded.predict(table), expected)
    assert noticed > 100


def leaves(tree):
    for key, item in tree.items() if isinstance(tree, dict) else enumerate(tree):
        yield tree, key
        if isinstance(item, dict | list):
            yield from leaves(item)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_fuzzed_description_gives_a_result_or_a_value_error(table, path, tmp_path, rng):
    """What does load may be nonsense, but to use it must not crash the interpreter."""
    with zipfile.ZipFile(path) as opened:
        text = opened.read("rpkrr.json")
    strangers, refused = [None, -1, 0, 3, 10**12, 0.5, "x", [], {}, [[]], True], 0
    for _ in range(int(os.environ.get("RPKRR_FUZZ", 150))):
        description = json.loads(text)
        places = list(leaves(description))
        owner, key = places[rng.integers(len(places))]
        owner[key] = strangers[rng.integers(len(strangers))]
        (tmp_path / "bad").write_bytes(rewritten(path, {"rpkrr.json": json.dumps(description)}))
        try:
            loaded = rpkrr.load(tmp_path / "bad")
        except ValueError:
            refused += 1
            continue
        try:
            assert len(loaded.predict(table[:20])) == 20
        except (ValueError, TypeError, LookupError, AttributeError, MemoryError):
            refused += 1
    assert refused > 40
