"""The examples in docstrings, the README and the manual run, and so do the example scripts."""

import doctest
import importlib
import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rpkrr

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def run(*arguments, folder):
    command = [sys.executable, "-X", "utf8", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_docstrings():
    names = [module.name for module in pkgutil.walk_packages(rpkrr.__path__, "rpkrr.")]
    options = {"extraglobs": {"np": np, "rpkrr": rpkrr}, "optionflags": FLAGS}
    results = [doctest.testmod(importlib.import_module(name), **options) for name in names]
    assert sum(result.attempted for result in results) > 30
    assert not any(result.failed for result in results)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_page(page, public_data, tmp_path, monkeypatch):
    if "os.environ" in page.read_text("utf-8"):
        monkeypatch.setenv("RPKRR_DATA", str(public_data("wesdr.csv").resolve().parent))
    monkeypatch.chdir(tmp_path)
    options = {"module_relative": False, "optionflags": FLAGS, "encoding": "utf-8"}
    assert not doctest.testfile(str(page), **options).failed
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / link if link else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    modules = rpkrr, rpkrr.theory, rpkrr.datasets, rpkrr.plot, rpkrr.sklearn, rpkrr.causal
    assert [name for module in modules for name in module.__all__ if name not in text] == []


def test_demo(tmp_path):
    output = run(ROOT / "examples/demo.py", folder=tmp_path).stdout
    assert (output.count("is not rejected"), output.count("is rejected")) == (1, 3)


def test_beijing_example(public_data, tmp_path):
    """On one of its two years, since a dense sketch costs the square of the rows."""
    table = pd.read_csv(public_data("beijing_pm25.csv")).query("year == 2010")
    table.to_csv(tmp_path / "year.csv", index=False)
    output = run(ROOT / "examples/beijing.py", "year.csv", folder=tmp_path).stdout
    assert f"{table['pm2.5'].count():,} hourly" in output
    assert "Ir: -" in output and "nan" not in output


def test_genes_example(public_data, tmp_path):
    """On every 40th gene, since each has a sandwich of its own."""
    counts = pd.read_csv(public_data("bulb_counts.csv.gz"), index_col=0)
    counts = counts[(np.arange(len(counts)) % 40 == 0) | (counts.index == "Apoe")]
    counts = counts.loc[:, counts.sum() > 0]
    counts.to_csv(tmp_path / "bulb_counts.csv.gz")
    shutil.copy(public_data("bulb_spots.csv"), tmp_path)
    seen = np.sum(np.count_nonzero(counts, axis=1) >= 10)
    output = run(ROOT / "examples/genes.py", tmp_path, folder=tmp_path).stdout
    assert f"{seen} genes at 260 spots" in output and "Apoe" in output
    assert (tmp_path / "genes.png").exists()


def test_import_brings_in_no_extra(tmp_path):
    code = (
        "import rpkrr, sys; print({'dask', 'matplotlib', 'sklearn', 'pandas'} & set(sys.modules))"
    )
    assert run("-c", code, folder=tmp_path).stdout.strip() == "set()"


def test_an_unbuilt_checkout_explains_itself():
    assert "compiled core is not in" in run("-S", "-c", "import rpkrr", folder=ROOT).stderr


@pytest.mark.parametrize(
    "name, file, expected",
    [
        ("flights", "flights.csv.zip", "departure hour"),
        ("gravity", "gravity.csv.gz", "0.5474"),
        ("belgian_motor", "belgian_motor.csv.gz", "s(long, lat)"),
    ],
)
def test_examples_with_pictures(public_data, tmp_path, name, file, expected):
    done = run(ROOT / f"examples/{name}.py", public_data(file).resolve(), folder=tmp_path)
    assert expected in done.stdout and "Traceback" not in done.stderr
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000
