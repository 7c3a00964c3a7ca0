"""Every type of column that pandas, Polars and Arrow offer works, or is refused by name."""

import datetime
import decimal
import fractions
import pickle
import pickletools
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import rpkrr

N = 240
RNG = np.random.default_rng(3)
#: Each column below is an increasing linear function of K, or has K's equal and unequal rows.
K = RNG.permutation(np.arange(N) % 24)
X, Y = RNG.random(N), np.sin(K / 4) + RNG.normal(size=N)
DAYS = np.datetime64("2020-01-01") + K.astype("m8[D]")
NAMES = [f"unit {k:02}" for k in K]
DECIMALS = [decimal.Decimal(int(k)) / 4 for k in K]
HOURS = [datetime.time(k) for k in K]

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")


def pandas(values, dtype=None):
    return lambda: pd.Series(values, dtype=dtype)


def polars(values, dtype=None):
    return lambda: pl.Series(values).cast(dtype) if dtype else pl.Series(values)


def arrow(values, dtype=None):
    return lambda: pa.array(values).cast(dtype) if dtype else pa.array(values)


NUMBERS = {
    **{f"pandas {t}": pandas(K, t) for t in ("uint8", "float16", "Int8", "UInt64", "Float32")},
    "pandas sparse": pandas(K, pd.SparseDtype(int, 0)),
    "pandas object": pandas(K.tolist(), object),
    "pandas huge": pandas(K.astype(np.uint64) + 2**63),
    "pandas decimal": pandas(DECIMALS),
    "pandas fraction": pandas([fractions.Fraction(int(k), 3) for k in K]),
    "pandas arrow": pandas(K, "int32[pyarrow]"),
    "pandas datetime": pandas(DAYS, "M8[ms]"),
    "pandas zoned": lambda: pd.Series(DAYS).dt.tz_localize("Asia/Tokyo"),
    "pandas date": pandas(DAYS.tolist()),
    "pandas time": pandas(HOURS),
    "pandas timedelta": pandas(K.astype("m8[s]")),
    "pandas period": lambda: pd.Series(DAYS).dt.to_period("D"),
    **{f"polars {t}": polars(K, t) for t in (pl.UInt8, pl.Int128, pl.Float32, pl.Decimal(9, 2))},
    "polars date": polars(DAYS),
    "polars datetime": polars(DAYS, pl.Datetime("ns", "UTC")),
    "polars duration": polars(K, pl.Duration("ms")),
    "polars time": polars(HOURS),
    **{f"arrow {t}": arrow(K, t) for t in (pa.int8(), pa.uint64(), pa.duration("s"))},
    "arrow half": arrow(K.astype(np.float16)),
    "arrow decimal": arrow(DECIMALS),
    "arrow decimal256": arrow(DECIMALS, pa.decimal256(40, 2)),
    "arrow date32": arrow(DAYS),
    "arrow date64": arrow(DAYS, pa.date64()),
    "arrow timestamp": arrow(DAYS, pa.timestamp("us", "UTC")),
    "arrow time32": arrow(HOURS, pa.time32("s")),
    "arrow run ends": lambda: pa.compute.run_end_encode(pa.array(K)),
    "arrow period": lambda: pa.array(pd.Series(DAYS).dt.to_period("D")),
}
LABELS = {
    **{f"pandas {t}": pandas(NAMES, t) for t in (object, "string", "category", "string[pyarrow]")},
    "pandas bytes": pandas([name.encode() for name in NAMES]),
    "pandas integer category": pandas(K, "category"),
    "pandas time category": lambda: pd.Series(DAYS).dt.tz_localize("UTC").astype("category"),
    "pandas period category": lambda: pd.Series(DAYS).dt.to_period("D").astype("category"),
    "pandas cut": lambda: pd.cut(pd.Series(K), np.arange(25) - 0.5),
    "pandas interval": lambda: pd.Series(pd.arrays.IntervalArray.from_arrays(K, K + 1)),
    "pandas tuple": pandas([(k // 5, k % 5) for k in K]),
    "pandas uuid": pandas([uuid.UUID(int=int(k)) for k in K]),
    "polars string": polars(NAMES),
    "polars categorical": polars(NAMES, pl.Categorical),
    "polars enum": polars(NAMES, pl.Enum(["unused", *sorted(set(NAMES))])),
    "polars binary": polars(NAMES, pl.Binary),
    "polars object": lambda: pl.Series([uuid.UUID(int=int(k)) for k in K], dtype=pl.Object),
    **{f"arrow {t}": arrow(NAMES, t) for t in ("string", "large_string", "string_view", "binary")},
    "arrow dictionary": lambda: pa.array(K).dictionary_encode(),
    "arrow dictionaries": lambda: pa.chunked_array(
        [pa.array(part).dictionary_encode() for part in (NAMES[:9], NAMES[9:])]
    ),
    "arrow uuid": lambda: pa.array([uuid.UUID(int=int(k)).bytes for k in K], pa.uuid()),
}
UNUSABLE = {
    "pandas complex": (pandas(K + 1j), "is complex"),
    "pandas list": (pandas([[k] for k in K]), "nested"),
    "pandas dict": (pandas([{"a": k} for k in K]), "nested"),
    "pandas offset": (pandas([pd.DateOffset(months=int(k)) for k in K]), "calendar"),
    "pandas numbers as text": (pandas([f"{k},5" for k in K]), "numbers as text"),
    "pandas numbers among text": (pandas([k or "n/a" for k in K.tolist()]), "numbers as text"),
    "polars list": (polars([[k] for k in K]), "nested"),
    "polars array": (polars(np.c_[K, K]), "nested"),
    "polars struct": (polars([{"a": k} for k in K]), "nested"),
    "polars null": (polars([None] * N), "missing"),
    "arrow list": (arrow([[k] for k in K]), "nested"),
    "arrow struct": (arrow([{"a": k} for k in K]), "nested"),
    "arrow interval": (arrow([pa.MonthDayNano([k, 0, 0]) for k in K]), "calendar"),
    "arrow null": (arrow([None] * N), "missing"),
}


def as_table(column):
    """A table of the column's library, in which it is called c."""
    makers = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "pyarrow": pa.table}
    return makers[type(column).__module__.split(".")[0]]({"c": column, "x": X, "y": Y})


def with_gaps(column):
    """The column with its first 110 values missing, which is more than libraries look at."""
    gap = np.arange(N) < 110
    if isinstance(column, pd.Series):
        return column[~gap].reindex(range(N))
    rows = [None if missing else i for i, missing in enumerate(gap)]
    return column.gather(pl.Series(rows)) if isinstance(column, pl.Series) else column.take(rows)


def clustered(groups, **options):
    return rpkrr.distance_test(X, Y, errors="cluster", groups=groups, **options).log_pvalue


@pytest.mark.parametrize("name", NUMBERS)
def test_numbers_and_times(name):
    column, expected = NUMBERS[name](), rpkrr.distance_test(K, Y).log_pvalue
    assert rpkrr.distance_test(column, Y).log_pvalue == pytest.approx(expected, rel=1e-6)
    out = rpkrr.screen(as_table(column), "y", columns=["c"])
    assert np.asarray(out["effect_log_pvalue"])[0] == pytest.approx(expected, rel=1e-6)
    assert clustered(column) == pytest.approx(clustered(K))


@pytest.mark.parametrize("name", LABELS)
def test_labels(name):
    column, dummies = LABELS[name](), K[:, None] == np.arange(1, 24)
    fit, expected = (rpkrr.kernel_ridge(X, Y, covariates=z, lam=1e-4) for z in (column, dummies))
    assert_allclose(fit.predict(X, column), expected.predict(X, dummies), atol=1e-8)
    assert clustered(column) == pytest.approx(clustered(K))
    stored = pickle.dumps(fit)
    texts = [argument for _, argument, _ in pickletools.genops(stored) if isinstance(argument, str)]
    assert not [text for text in texts if text.startswith(("pandas", "polars", "pyarrow"))]
    assert_allclose(pickle.loads(stored).predict(X, column), fit.predict(X, column))


#: pandas makes floats of the first, and Arrow cannot take rows of the others.
NO_GAPS = ("pandas huge", "arrow run ends", "arrow string_view")


@pytest.mark.parametrize("name", [name for name in NUMBERS | LABELS if name not in NO_GAPS])
def test_gaps(name):
    column = with_gaps((NUMBERS | LABELS)[name]())
    kept = K[110:] if name in NUMBERS else pd.Categorical(K[110:])
    result = rpkrr.distance_test(X, Y, covariates=column, nan_policy="omit")
    expected = rpkrr.distance_test(X[110:], Y[110:], covariates=kept)
    assert (result.n, result.pvalue) == (N - 110, pytest.approx(expected.pvalue, rel=1e-5))
    with pytest.raises(ValueError, match="groups has 110 missing"):
        clustered(column)


@pytest.mark.parametrize("name", UNUSABLE)
def test_unusable_columns_are_named(name):
    make, reason = UNUSABLE[name]
    table = as_table(make())
    with pytest.raises((TypeError, ValueError), match=f"covariates.*{reason}"):
        rpkrr.distance_test(X, Y, covariates=table["c"])
    out = rpkrr.screen(table, "y")
    notes = np.asarray(out["note"]).tolist()
    assert reason in notes[0]
    assert np.asarray(out["n"]).tolist() == [0, N]


def test_months_are_times():
    months = pd.period_range("1970-01", periods=N, freq="M")
    expected = rpkrr.distance_test(months.to_timestamp(), Y)
    assert rpkrr.distance_test(months, Y).pvalue == expected.pvalue


@pytest.mark.parametrize(
    "labels",
    [
        [2019, 2021, 2022],
        [0.5, 1.5, np.nan],
        [False, True, "y"],
        [b"a", b"b", b"c"],
        pd.date_range("2020", periods=3, tz="UTC"),
        pd.period_range("2020", periods=3, freq="M"),
        pd.interval_range(0, 3),
        pd.CategoricalIndex(["a", "b", "c"]),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]),
    ],
    ids=range(9),
)
def test_column_labels_of_any_kind(labels):
    data = pd.DataFrame(np.c_[X, K, Y], columns=labels)
    x, z, y = data.columns
    expected = rpkrr.distance_test(X, Y, covariates=K).pvalue
    for covariates in z, [z], data.columns[1:2]:
        out = rpkrr.screen(data, y, covariates=covariates)
        assert out["effect_pvalue"].tolist() == [pytest.approx(expected)]
    result = rpkrr.distance_test(data.iloc[:, :2], data.iloc[:, 2])
    assert len(set(result.x_names)) == 2 and all(isinstance(name, str) for name in result.x_names)
    assert b"pandas" not in pickle.dumps(result)
    assert rpkrr.screen(data, y, columns=[x])["column"].tolist() == [result.x_names[0]]


def test_two_columns_of_one_name_are_refused():
    data = pd.DataFrame(np.c_[X, K, Y], columns=["a", "a", "y"])
    with pytest.raises(ValueError, match="data has more than one column of the same name, 'a'"):
        rpkrr.screen(data, "y")
