"""A formula's names and arithmetic mean what they mean in pandas, from any library's table."""

import datetime
import decimal
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import rpkrr

pytestmark = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")

N = 120
SIZES = ["small", "medium", "large", "huge"]
ZONE = "America/Chicago"


def make_table():
    rng = np.random.default_rng(5)
    hours = pd.to_timedelta(6 * rng.integers(8, size=N), "h")
    start = pd.Timestamp("2021-07-01", tz=ZONE) + hours
    return pd.DataFrame(
        {
            "size": pd.Categorical(rng.choice(SIZES, N), SIZES, ordered=True),
            "wanted": pd.Categorical(rng.choice(SIZES, N), SIZES, ordered=True),
            "rank": pd.Categorical(rng.integers(3, size=N), [2, 1, 0], ordered=True),
            "share": (rng.integers(10, size=N) / 10).astype(np.float32),
            "bits": rng.integers(16, size=N),
            "age": rng.integers(18, 100, N).astype(np.int8),
            "key": 2**62 + rng.integers(1000, size=N),
            "hash": np.uint64(2**63) + rng.integers(1000, size=N).astype(np.uint64),
            "sick": rng.random(N) < 0.5,
            "note": rng.choice(["a) `note`", "_0", "it's"], N),
            "start": start,
            "end": start + pd.to_timedelta(rng.integers(1, 9, N), "h"),
            "x": rng.random(N),
            "y": rng.normal(size=N),
        }
    )


DATA = make_table()
#: Each expression, and what pandas makes of it.
MEANINGS = {
    "size > 'medium'": DATA["size"] > "medium",
    "'large' <= size": DATA["size"] >= "large",
    "size < wanted": DATA["size"] < DATA.wanted,
    "share <= 0.3": DATA.share <= 0.3,
    "-share == -0.7": -DATA.share == -0.7,
    "floor(share * 10)": np.floor(DATA.share * 10),
    "bits & 6": DATA.bits & 6,
    "bits | 9": DATA.bits | 9,
    "~sick & (x > 0.5)": ~DATA.sick & (DATA.x > 0.5),
    "sick + (x > 0.5)": 1 * DATA.sick + (DATA.x > 0.5),
    "age**3": DATA.age.astype(float) ** 3,
    "age**-1": 1 / DATA.age,
    "key % 7": DATA.key % 7,
    "key - 2**62": DATA.key - 2**62,
    "key * 5 % 7": DATA.key % 7 * 5 % 7,
    "hash % 7": DATA.hash % 7,
    "where(bits == 0, 0, age // bits)": (DATA.age // DATA.bits).where(DATA.bits > 0, 0),
    "`note` == 'a) `note`'": DATA.note == "a) `note`",
    'note == "it\'s"': DATA.note == "it's",
    "start >= '2021-07-02'": DATA.start >= "2021-07-02",
    "end - start": (DATA.end - DATA.start).dt.total_seconds(),
}


def to_polars(data):
    ordered = {name: pl.Enum(SIZES) for name in ("size", "wanted")}
    return pl.from_pandas(data.drop(columns="rank")).cast(ordered)


LIBRARIES = {
    "pandas": lambda data: data,
    "polars": to_polars,
    "pyarrow": pa.Table.from_pandas,
    "dask": lambda data: dd.from_pandas(data, 2),
}


def slope_on(values):
    return np.polyfit(np.asarray(values, float), DATA.y, 1)[0]


@pytest.mark.parametrize("expression", [*MEANINGS, "rank > 1"])
def test_an_expression_is_that_of_pandas(expression):
    expected = MEANINGS.get(expression, DATA["rank"] > 1)
    fit = rpkrr.gam(f"y ~ I({expression})", DATA)
    assert fit.coef[0] == pytest.approx(slope_on(expected))


@pytest.mark.parametrize("library", ["polars", "pyarrow", "dask"])
def test_other_libraries_give_the_same(library):
    formula = "y ~ " + " + ".join(f"I({one})" for one in MEANINGS)
    table = LIBRARIES[library](DATA)
    fit = pickle.loads(pickle.dumps(rpkrr.gam(formula, table)))
    design = np.column_stack([np.ones(N), *(np.asarray(one, float) for one in MEANINGS.values())])
    design /= np.abs(design).max(axis=0)
    expected = design @ np.linalg.lstsq(design, DATA.y, rcond=None)[0]
    assert_allclose(fit.predict(table), expected, atol=1e-6)


def test_new_rows_and_effects_keep_the_fitted_types():
    fit = rpkrr.gam("y ~ I(size > 'medium') + I(share > 0.1) + I(key % 2) + I(~sick)", DATA)
    plain = DATA.astype({"size": str, "share": float, "sick": int}).round({"share": 1})
    assert_allclose(fit.predict(plain), fit.predict(DATA))
    sizes = fit.effect("size", SIZES, reference="small").estimate
    assert_allclose(sizes, fit.coef[0] * np.array([0, 0, 1, 1]), atol=1e-12)
    shares = fit.effect("share", [0.1, 0.2], reference=0).estimate
    assert_allclose(shares, [0, fit.coef[1]], atol=1e-12)
    assert fit.effect("key", 2**62 + 1, reference=2**62).estimate[0] == pytest.approx(fit.coef[2])
    assert fit.effect("sick", False, reference=True).estimate[0] == pytest.approx(fit.coef[3])


def test_an_order_holds_a_level_that_no_row_has():
    data = DATA[DATA["size"] != "medium"]
    fit = rpkrr.gam("y ~ I(size > 'medium')", data)
    expected = np.polyfit(1.0 * (data["size"] > "medium"), data.y, 1)[0]
    assert fit.coef[0] == pytest.approx(expected)
    assert fit.effect("size", "huge", reference="small").estimate[0] == pytest.approx(expected)


def test_a_response_and_an_offset_are_read_alike():
    fit = rpkrr.gam("I(size > 'medium') ~ x + offset(bits & 1) + offset(note == '_0')", DATA)
    rest = 1.0 * (DATA["size"] > "medium") - (DATA.bits & 1) - (DATA.note == "_0")
    assert fit.coef[0] == pytest.approx(np.polyfit(DATA.x, rest, 1)[0])


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_decimal_is_the_nearest_float(make):
    cents = np.arange(N) % 9 * 10 + 5
    table = make({"fee": [decimal.Decimal(int(one)) / 100 for one in cents], "y": DATA.y.values})
    assert rpkrr.gam("y ~ I(fee > 0.35)", table).coef[0] == pytest.approx(slope_on(cents > 35))


@pytest.mark.parametrize("name", ["class", "1", "µm²", "x y", "a'b", "a\\b", "log", "k", "pi"])
def test_any_name_goes_in_backticks(name):
    data = pd.DataFrame({name: DATA.x, "y": DATA.y})
    assert rpkrr.gam(f"y ~ log(`{name}`)", data).coef[0] == pytest.approx(slope_on(np.log(DATA.x)))
    assert rpkrr.gam("y ~ .", data).coef_names == (name,)


def test_a_name_is_the_same_with_backticks_and_without():
    data = DATA[["x", "age", "y"]].rename(columns={"x": "Leaf.µm", "age": "yield"})
    fit = rpkrr.gam("log(yield) ~ . - y + `Leaf.µm` + s(Leaf.µm, k=4) - s(`Leaf.µm`, k=4)", data)
    assert fit.coef_names == ("Leaf.µm",)


def test_labels_are_one_factor_with_C_and_without():
    expected = rpkrr.gam("y ~ rank + note + rank:note + note:x", DATA)
    fit = rpkrr.gam("y ~ C(rank) + C(note) + rank:note + note:x", DATA)
    assert_allclose(fit.coef, expected.coef)


def test_gaps_under_a_comparison_and_among_booleans():
    data = DATA.astype({"sick": object, "note": object})
    data.loc[:69, ["sick", "note"]] = None
    for table in data, dd.from_pandas(data, 2):
        fit = rpkrr.gam("y ~ sick + I(note > 'b')", table, nan_policy="omit")
        assert fit.n == N - 70
        assert fit.coef_names[0] == "sick=True"


@pytest.mark.parametrize("library", LIBRARIES)
def test_text_is_local_time_and_a_time_needs_its_zone(library):
    fit = rpkrr.gam("y ~ end + C(start)", LIBRARIES[library](DATA))
    noon = pd.Timestamp("2021-07-01 12:00", tz=ZONE)
    for name in "start", "end":
        expected = np.asarray(fit.effect(name, noon)["estimate"])
        for text in "2021-07-01 12:00", "2021-07-01T17:00Z":
            assert_allclose(fit.effect(name, text)["estimate"], expected)
        naive = DATA.assign(**{name: DATA[name].dt.tz_localize(None)})
        with pytest.raises(TypeError, match=f"column '{name}' holds times without a time zone"):
            fit.predict(naive)
    elsewhere = DATA.assign(start=DATA.start.dt.tz_convert("Asia/Kolkata"))
    assert_allclose(fit.predict(elsewhere), fit.predict(DATA))
    grid = fit.effect("end")
    assert_allclose(fit.effect("end", grid["end"])["estimate"], grid["estimate"], atol=1e-9)
    levels = fit.effect("start")["start"]
    levels = levels.to_pylist() if library == "pyarrow" else levels.to_list()
    assert levels == sorted(set(DATA.start))


def test_zones_beside_a_fit_of_arrays():
    fit = rpkrr.kernel_ridge(DATA.end.dt.tz_localize(None), DATA.y)
    with pytest.raises(TypeError, match="with a time zone, but the fit's had none"):
        fit.predict(DATA.end)
    offset = datetime.timezone(datetime.timedelta(hours=-5))
    fit = rpkrr.kernel_ridge([one.to_pydatetime().astimezone(offset) for one in DATA.end], DATA.y)
    expected = fit.effect(0, DATA.end[0]).estimate
    assert_allclose(fit.effect(0, str(DATA.end[0].tz_localize(None))).estimate, expected)


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table])
def test_levels_of_an_effect_fit_one_column(make):
    days = DATA.start.dt.tz_localize(None).to_numpy()
    table = make(
        {"day": days, "sick": DATA.sick.values, "note": list(DATA.note), "y": DATA.y.values}
    )
    fit = rpkrr.gam("y ~ C(day) + re(sick, note)", table)
    assert_allclose((np.asarray(fit.effect("day")["day"]) - np.unique(days)).astype(float), 0)
    assert len(fit.effect("sick:note")) == 6


def test_bins_in_chunks_of_arrow():
    bins = pd.cut(DATA.x, [0.1, 0.4, 0.7, 1])
    chunks = pa.chunked_array([pa.array(bins[:50]), pa.array(bins[50:])])
    found, expected = (rpkrr.distance_test(x, DATA.y, nan_policy="omit") for x in (chunks, bins))
    assert (found.n, found.pvalue) == (expected.n, pytest.approx(expected.pvalue))


def test_a_power_of_terms_is_their_crossing():
    fit = rpkrr.gam("y ~ (x + share + age)**1000", DATA)
    assert set(fit.coef_names) == set(rpkrr.gam("y ~ x * share * age", DATA).coef_names)


@pytest.mark.parametrize(
    "terms, message",
    [
        ("I(size > 'big')", "ordered categories of column 'size'.*none of them: 'big'"),
        ("I(loose > 'medium')", "column 'loose', which have no order"),
        ("I(note > 1)", "compares column 'note', which holds .* with a number"),
        ("I(x & sick)", "column 'x', which has fractions"),
        ("I(start > 'soon')", "'soon' is not a time"),
        ("I(start > '2021-11-07 01:30')", "add its UTC offset"),
        ("I(start > local)", "only one has a time zone"),
        ("log(start)", "arithmetic on a time, column 'start'"),
        ("s(day)", "column 'day' holds dates as text"),
        ("s(`no such`)", r"'no such' is not a column.*\n.*\n +\^{7}"),
        ("`x` `age`", "between `x` and `age`"),
        ("x * age * bits * key * hash * share * sick", "127 terms is too large for the 120 rows"),
        ("(x + age)**0.5", "positive whole number"),
        (f"I({'+'.join(['x'] * 5000)})", "too long to read"),
    ],
    ids=range(14),
)
def test_what_has_no_meaning_is_refused(terms, message):
    data = DATA.assign(
        loose=DATA["size"].cat.as_unordered(),
        local=DATA.start.dt.tz_localize(None),
        day=DATA.start.dt.strftime("%d/%m/%Y"),
    )
    with pytest.raises((TypeError, ValueError), match=message):
        rpkrr.gam(f"y ~ {terms}", data)


@pytest.mark.parametrize(
    "terms", ["(.)**3", ". * .", " + ".join(f"s(`{j}`)" for j in range(700))], ids=range(3)
)
def test_an_oversized_formula_is_refused(terms):
    data = pd.DataFrame(np.zeros((800, 700))).assign(y=0)
    with pytest.raises(ValueError, match=r"limit of 6,500|too large for the 800 rows") as refusal:
        rpkrr.gam(f"y ~ {terms}", data)
    assert len(str(refusal.value)) < 400


@pytest.mark.parametrize("levels", [["low", "mid", "top"], ["top", "low", "mid"]])
def test_a_slope_beside_its_product_names_the_level_that_it_holds_at(rng, levels):
    slopes = {"low": 0.0, "mid": 1.0, "top": 2.0}
    k, b = rng.choice(levels, 600), rng.normal(size=600)
    y = rng.normal(np.array([slopes[one] for one in k]) * b)
    fit = rpkrr.gam("y ~ k*b", pd.DataFrame({"k": pd.Categorical(k, levels), "b": b, "y": y}))
    row = fit.table.set_index("column").loc["b"]
    assert f"it is the slope at k={levels[0]}" in row.note
    assert fit.coef[fit.coef_names.index("b")] == pytest.approx(slopes[levels[0]], abs=0.25)
    assert (row.effect_pvalue < 1e-3) == (levels[0] == "top")
