"""Lazy sources, scoring and shapes."""

import multiprocessing
import re
import sys
import time
from functools import partial
from pathlib import Path

import inputs
import numpy as np
import pandas as pd
import peers
import pytest

import rpkrr

pytestmark = pytest.mark.filterwarnings("ignore")
SOURCES = ["polars", "duckdb", "pyarrow"]
PRICING = (
    "y ~ s(BonusMalus{}) + s(DrivAge) + s(VehAge) + s(VehPower) + s(Density) + Area + VehBrand"
    " + VehGas + Region + offset(exposure)"
)


def opened(kind, path):
    if kind == "polars":
        return pytest.importorskip("polars").scan_parquet(path)
    if kind == "duckdb":
        return pytest.importorskip("duckdb").read_parquet(str(path))
    return pytest.importorskip("pyarrow.dataset").dataset(path)


def pricing(data, shape=""):
    return rpkrr.gam(PRICING.format(shape), data, family="poisson")


def test_french_motor_from_lazy_sources(race, compare, tmp_path):
    """Every time includes the reading."""
    path = tmp_path / "policies.parquet"
    # DuckDB takes names that differ only by case for one.
    inputs.french_motor()[0].drop(columns="Exposure").to_parquet(path)
    calls = [partial(lambda kind: pricing(opened(kind, path)), kind) for kind in SOURCES]
    eager, *lazy = race(list, lambda: pricing(pd.read_parquet(path)), *calls, rounds=2)
    for kind, seconds in zip(SOURCES, lazy, strict=True):
        compare(f"french_motor from {kind} over pandas", seconds, eager, most=1.5)


def peak_of_a_model(kind, path):
    """The whole process's greatest resident size, with any mapped pages."""
    start = time.perf_counter()
    rpkrr.additive_model(opened(kind, path), "y", n_threads=2)
    kilobytes = re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1]
    return int(kilobytes) * 1024 / 1e6, f"{time.perf_counter() - start:.0f} s"


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_fifty_million_rows_of_parquet(record, tmp_path):
    parquet, arrow = pytest.importorskip("pyarrow.parquet"), pytest.importorskip("pyarrow")
    path, labels = tmp_path / "rows.parquet", arrow.array([f"region {j}" for j in range(20)])

    def piece():
        table = arrow.table(inputs.table(10**6, 4))
        return table.append_column(
            "region", labels.take(inputs.generator().integers(20, size=10**6))
        )

    with parquet.ParquetWriter(path, piece().schema, use_dictionary=["region"]) as writer:
        for _ in range(50):
            writer.write_table(piece())
    for kind in SOURCES:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            figure = pool.apply(peak_of_a_model, (kind, path))
        record(f"MB at the peak: 5e7 rows of Parquet from {kind}", *figure, most=1000)
    path.unlink()


def test_scoring(race, compare, record):
    data, options = inputs.french_motor()
    older = data.assign(DrivAge=data["DrivAge"] + 1)
    fit = pricing(data)
    whole, average, fitting = race(
        list,
        lambda: fit.predict(data),
        lambda: fit.contrast(older, data, average=True),
        lambda: pricing(data),
        rounds=2,
    )
    compare("french_motor: average contrast over the fit", average, fitting, most=1)
    for name, row in ("a table", data[:1]), ("a dict", data.iloc[0].to_dict()):
        (seconds,) = race(list, partial(lambda row: [fit.predict(row) for _ in range(500)], row))
        record(f"µs: one row's prediction, from {name}", seconds / 500 * 1e6)
    peer = peers.predict_bam_seconds(*peers.bam_model(data, options["columns"], options["offset"]))
    compare("french_motor, predict: times predict.bam", whole, peer, least=6)


def test_shape_test(race, compare):
    binsreg = pytest.importorskip("binsreg")
    ours = partial(rpkrr.distance_test, null="increasing")

    def peer(x, y):
        binsreg.binstest(y, x.ravel(), deriv=1, testshaper=0)

    # binstest refuses a column of few values.
    for law in "uniform", "lognormal":
        times = race(partial(inputs.column, 10**6, law), ours, peer, rounds=1)
        compare(f"shape test, n = 1e6, {law}: times binstest", *times, least=8)


def test_constrained_table(race, compare):
    data = inputs.french_motor()[0]
    shaped = partial(pricing, shape=', shape="increasing"')
    compare(
        "french_motor: constrained over free",
        *race(lambda: [data], shaped, pricing, rounds=2),
        most=1.5,
    )


def test_held_out_deviance_of_a_monotone_model(record):
    """Gradient boosting has the same constraint, with its interactions and without."""
    boosting = pytest.importorskip("sklearn.ensemble").HistGradientBoostingRegressor
    deviance = pytest.importorskip("sklearn.metrics").mean_poisson_deviance
    data, options = inputs.french_motor()
    held = np.random.default_rng(0).random(len(data)) < 0.25
    own = deviance(
        data["y"][held], pricing(data[~held], ', shape="increasing"').predict(data[held])
    )
    x = data[options["columns"]]
    x, exposure = (
        x.astype(dict.fromkeys(x.select_dtypes(exclude="number"), "category")),
        data["Exposure"],
    )
    for name, interactions in ("additive", "no_interactions"), ("unrestricted", None):
        model = boosting(
            loss="poisson",
            monotonic_cst={"BonusMalus": 1},
            interaction_cst=interactions,
            random_state=0,
        )
        model.fit(x[~held], (data["y"] / exposure)[~held], sample_weight=exposure[~held])
        peer = deviance(data["y"][held], model.predict(x[held]) * exposure[held])
        label = f"french_motor, held-out deviance: % above {name} monotone boosting"
        record(label, 100 * (own / peer - 1), f"{own:.5f}, {peer:.5f}", most=0.3)
