"""A lazy source gives the numbers of its table, is read once, and leaves nothing behind."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
from numpy.testing import assert_allclose
from routes.analyses import ERRORS, FAMILIES, respond

import rpkrr
from rpkrr._input import queries
from rpkrr._input.lazy import coded, source, spool, spooled_rows
from rpkrr._runtime.workers import Workers

N = 3000
FORMULA = "y ~ s(x, k=8) + s(day, k=6) + kind + I(size > 'S') + log(z) + C(k) | site:flag"
OPENERS = {
    "polars": pl.scan_parquet,
    "duckdb": lambda path: duckdb.connect().read_parquet(str(path)),
    "arrow": pyarrow.dataset.dataset,
}


@pytest.fixture
def table(rng):
    data = pd.DataFrame({"x": rng.random(N), "z": rng.lognormal(size=N).astype(np.float32)})
    data["kind"] = np.where(np.arange(N) > 2500, "late", rng.choice(["b", "a"], N))
    data["day"] = pd.date_range("2020", periods=N, freq="h")
    data = data.assign(site=rng.integers(40, size=N), k=rng.integers(3, size=N), flag=data["z"] > 1)
    data = data.assign(size=rng.choice(["L", "S", "T"], N), unused=[[1]] * N)
    return data.assign(y=rng.normal(np.sin(5 * data["x"]) + data["k"]))


@pytest.fixture(params=[False, True], ids=["in memory", "in a file"])
def spools(request, monkeypatch):
    """The temporary files that are opened."""
    opened, start = [], spool.Spool.__init__

    def recorded(self):
        start(self)
        opened.append(self._file)

    monkeypatch.setattr(spool.Spool, "__init__", recorded)
    for module in source, coded, spooled_rows:
        monkeypatch.setattr(module, "PIECE_ROWS", 700)
    monkeypatch.setattr(source, "HELD_BYTES", 1000 if request.param else 2**27)
    yield opened
    assert bool(opened) == request.param and all(file.closed for file in opened)


@pytest.fixture
def reads(monkeypatch):
    """The columns of each read."""
    found = []
    for kind in queries.Query.__subclasses__():

        def batches(self, names, own=kind.batches):
            found.append(sorted(names))
            return own(self, names)

        monkeypatch.setattr(kind, "batches", batches)
    return found


def opened(kind, table, tmp_path):
    table.to_parquet(tmp_path / "rows.parquet", row_group_size=900)
    return OPENERS[kind](tmp_path / "rows.parquet")


@pytest.mark.parametrize("kind", OPENERS)
def test_it_gives_what_pandas_gives(table, tmp_path, kind, spools, reads):
    table.loc[[5, 2000], "x"] = np.nan
    lazy, options = opened(kind, table, tmp_path), {"nan_policy": "omit", "weights": "z"}
    fit, expected = (rpkrr.gam(FORMULA, data, **options) for data in (lazy, table))
    assert reads == [sorted(set(table.columns) - {"unused"})] and fit.n == N - 2
    assert isinstance(fit.table, pl.DataFrame if kind == "polars" else pa.Table)
    assert fit.coef_names == expected.coef_names
    assert_allclose(fit.table["effect_log_pvalue"], expected.table["effect_log_pvalue"], 1e-7)
    assert_allclose(*(one.predict(lazy, unknown="nan") for one in (fit, expected)), rtol=1e-8)
    assert_allclose(fit.predict(lazy, unknown="nan"), fit.predict(table, unknown="nan"), rtol=1e-12)
    with pytest.raises(ValueError, match="the first is in row 5 "):
        fit.predict(lazy)

    reads.clear()
    found, expected = (rpkrr.screen(data, "y", columns=["z", "kind"]) for data in (lazy, table))
    assert_allclose(found["effect_log_pvalue"], expected["effect_log_pvalue"], rtol=1e-7)
    assert reads == [["kind", "y", "z"]]


@pytest.mark.parametrize("family, errors", list(zip(FAMILIES, [*ERRORS, "auto"], strict=True)))
def test_families_and_errors(rng, family, errors, spools):
    n = 9000  # More than the pilot holds.
    data = pl.DataFrame({"x": rng.random(n), "g": rng.integers(50, size=n)})
    data = data.with_columns(y=respond(rng, family, np.sin(5 * data["x"].to_numpy())))
    options = {"family": family, "errors": errors, "groups": "g" if errors == "cluster" else None}
    fit, expected = (
        rpkrr.additive_model(one, "y", columns=["x"], sketch_size=8, **options)
        for one in (data.lazy(), data)
    )
    assert_allclose(fit.interval(data.lazy()), expected.interval(data), rtol=1e-8)
    shifted = data.with_columns(x=pl.col("x") / 2)
    found = fit.contrast(shifted.lazy(), data.lazy(), average=True)
    assert_allclose(found, expected.contrast(shifted, data, average=True), rtol=1e-6)


@pytest.mark.parametrize("kind", ["polars", "duckdb"])
def test_an_order_that_varies(table, kind, spools):
    table = table[["x", "y", "z"]]
    if kind == "polars":
        lazy = pl.from_pandas(table).lazy().map_batches(lambda rows: rows.sample(N, shuffle=True))
    else:
        lazy = duckdb.connect().from_df(table).order("random()")
    fit = rpkrr.gam("y ~ s(x, k=8) + z", lazy, errors="iid")
    assert_allclose(fit.coef, rpkrr.gam("y ~ s(x, k=8) + z", table, errors="iid").coef, 1e-6)
    for reason, call in {
        "time order": lambda: rpkrr.gam("y ~ x", lazy, errors="hac"),
        "weights is paired": lambda: rpkrr.gam("y ~ x", lazy, weights=np.ones(N)),
        "predictions are in the order": lambda: fit.predict(lazy),
    }.items():
        with pytest.raises(ValueError, match=f"{reason}.* in another order"):
            call()


def test_arrays_pair_with_a_steady_source(table, spools):
    lazy, weights = pl.from_pandas(table).lazy(), table["z"].to_numpy()
    fit, expected = (rpkrr.gam("y ~ x", data, weights=weights) for data in (lazy, table))
    assert_allclose(fit.coef, expected.coef)
    new = lazy.with_columns(kind=pl.col("kind").replace("late", "new"))
    with pytest.raises(ValueError, match=r"'kind' has 'new'.* in row 2,501"):
        rpkrr.gam("y ~ kind", lazy).predict(new)


@pytest.mark.parametrize("stage", ["reading", "coding rows", "checking rows"])
def test_an_interruption_closes_the_files(table, spools, monkeypatch, stage):
    def show(self, label, done, total):
        if label == stage.replace("coding", "coding" if spools else "checking") and (
            done > 1 or total
        ):
            raise KeyboardInterrupt

    monkeypatch.setattr(type(Workers().bar), "show", show)
    with pytest.raises(KeyboardInterrupt):
        rpkrr.gam("y ~ s(x)", pl.from_pandas(table).lazy())


def test_polars_categories_names_and_progress(table, capsys):
    data = (
        pl.from_pandas(table)
        .rename({"x": "^x$", "z": "*"})
        .with_columns(
            pl.col("kind").cast(pl.Categorical), pl.col("size").cast(pl.Enum(["T", "S", "L"]))
        )
    )
    formula = "y ~ `^x$` + `*` + kind + I(size > 'S')"
    fit, expected = rpkrr.gam(formula, data.lazy(), progress=True), rpkrr.gam(formula, data)
    assert fit.coefficients().equals(expected.coefficients())
    assert "reading" in capsys.readouterr().err


@pytest.mark.parametrize("kind", OPENERS)
def test_refusals(table, tmp_path, kind):
    lazy = opened(kind, table[:0].drop(columns="unused"), tmp_path)
    with pytest.raises(ValueError, match="data is empty"):
        rpkrr.gam("y ~ x", lazy)
    with pytest.raises(ValueError, match="'w' is not a column"):
        rpkrr.gam("y ~ w", lazy)
    with pytest.raises(TypeError, match="collect it first, or give it as the data of gam"):
        rpkrr.distance_test(lazy, [1.0])
    assert rpkrr.gam("y ~ x", table).predict(lazy).shape == (0,)
