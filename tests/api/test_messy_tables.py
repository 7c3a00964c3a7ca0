"""Codes, spellings and gaps in a table are pointed at, and honest long tails are left alone."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import rpkrr

N = 200

CALLS = {
    "gam": lambda data: rpkrr.gam("y ~ x + z + arm", data),
    "gam of Polars": lambda data: rpkrr.gam("y ~ x + z | arm", pl.from_pandas(data)),
    "additive_model": lambda data: rpkrr.additive_model(pa.table(data), "y", covariates="z"),
    "screen": lambda data: rpkrr.screen(
        dd.from_pandas(data, 2), "y", columns="x", covariates=["z", "arm"]
    ),
    "distance_test": lambda data: rpkrr.distance_test(
        data.x, data.y, given=data.z, covariates=data.arm
    ),
}


@pytest.fixture
def data(rng):
    columns = {name: rng.normal(size=N) for name in "xzy"}
    return pd.DataFrame(columns | {"arm": rng.choice(["New drug", "Placebo"], N)})


def warnings_of(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **options)
    return "\n".join(str(one.message) for one in caught)


@pytest.mark.parametrize("call", CALLS)
def test_codes_and_spellings_are_named_by_every_function(data, call):
    data.loc[:4, "x"] = -999
    data.loc[7, "z"] = 99
    data.loc[9, "y"] = 9999
    data.loc[20:40, "arm"] = "new  drug "
    said = warnings_of(CALLS[call], data)
    for expected in "'x' holds -999,", "'z' holds 99,", "'y' holds 9999,":
        assert expected in said
    assert (
        "'arm' has labels that differ only by case or spaces: 'New drug' and 'new  drug '" in said
    )


@pytest.mark.parametrize(
    "usual, codes, named",
    [
        (np.arange(N) % 5 + 1, [97, 98, 99], "99"),
        (np.arange(N) * 500, [-9, -8], "-9"),
        (np.linspace(0, 30, N, dtype=np.float32), [999.9], "999.9"),
        (np.arange(N) % 60, [-999, 999], "-999 and 999"),
    ],
)
def test_families_of_codes(data, usual, codes, named):
    x = usual.copy()
    x[: len(codes)] = codes
    assert f"x holds {named}," in warnings_of(rpkrr.distance_test, x, data.y)


def test_values_beyond_the_pilot_are_found(rng):
    x, y = rng.normal(size=(2, 25_000))
    x[12_345] = 9999
    y[23_456] = 54_321.5
    said = warnings_of(rpkrr.distance_test, x, y, sketch_size=6)
    assert "x holds 9999," in said
    assert "y holds 54321.5, which outweighs" in said


def test_ordinary_columns_draw_no_such_warning(rng):
    columns = [
        np.arange(N) % 100,
        99 * (np.arange(N) % 2),
        np.arange(N) % 19 - 9,
        np.arange(N) == 3,
        np.where(np.arange(N) < 4, rng.lognormal(5, 2, N), 0),
        *rng.lognormal(size=(30, N)),
        *rng.standard_t(3, (30, N)),
    ]
    said = warnings_of(rpkrr.distance_test, rng.random(N), np.column_stack(columns))
    assert " holds " not in said


def test_dates_as_text_are_not_silently_labels(data):
    data["day"] = np.resize(["2022-01-05", "2022-01-06", "2022-02-01"], N)
    assert "column 'day' holds dates as text" in warnings_of(rpkrr.additive_model, data, "y")
    assert "dates" not in warnings_of(rpkrr.additive_model, data, "y", covariates="day")


def test_the_entry_that_keeps_numbers_as_text_is_shown(data):
    data["x"] = data.x.astype(str).where(data.index != 17, "n/a")
    for formula in "y ~ s(x)", "x ~ z", "exp(x) ~ z":
        with pytest.raises(TypeError, match=r"column 'x'.* no numbers, such as 'n/a'"):
            rpkrr.gam(formula, data)


def test_gaps_are_counted_once_and_by_column(data):
    data["x"] = np.where(data.index < 3, -1, np.abs(data.x))
    data.loc[10:16, "x"] = np.nan
    data.loc[20:24, "arm"] = None
    with pytest.raises(ValueError) as refusal:
        rpkrr.gam("y ~ log(x) + I(x > 1) + arm:z + re(arm)", data)
    assert str(refusal.value).startswith(
        "data has 15 missing or infinite values (7 in column 'x', 5 in column 'arm', "
        "3 where log(x) is not defined);"
    )


def test_a_gap_in_new_rows_is_named(data):
    fit = rpkrr.gam("y ~ x + I(z > 0)", data)
    with pytest.raises(ValueError, match=r"^data column 'z' has 1 missing or infinite value; "):
        fit.predict(data.assign(z=data.z.shift()))


def test_an_empty_column_is_named(data):
    with pytest.raises(ValueError, match=r"no complete row is left: .* in column 'z'"):
        rpkrr.additive_model(data.assign(z=np.nan), "y", nan_policy="omit")
