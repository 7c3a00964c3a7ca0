"""What a user would otherwise run."""

import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from threadpoolctl import threadpool_limits


def _products(sketch, b, y):
    b = b / len(y)
    return b.T @ b, sketch.T @ b, b.T @ y


def _prepare(x, s):
    """Rows whose inner products are −‖xᵢ − xⱼ‖² / 2, and a Gaussian Sᵀ."""
    x = x - x.mean(axis=0)
    half, ones = -0.5 * np.sum(x**2, axis=1), np.ones(len(x))
    sketch = np.random.default_rng(0).standard_normal((len(x), s)) / s**0.5
    return np.column_stack([x, half, ones]), np.column_stack([x, ones, half]), sketch


def blocked_numpy(x, y, s, rows):
    """Strips of the Gaussian kernel by one matrix product and an exp in place; threaded BLAS."""
    left, right, sketch = _prepare(x, s)
    b, strip = np.empty_like(sketch), np.empty((rows, len(x)))
    for i in range(0, len(x), rows):
        np.matmul(left[i : i + rows], right.T, out=strip)
        np.matmul(np.exp(strip, out=strip), sketch, out=b[i : i + rows])
    return _products(sketch, b, y)


def pooled_numpy(x, y, s, side=256):
    """The same in cache-sized tiles on a pool of two threads, which also shares out the exp."""
    left, right, sketch = _prepare(x, s)

    def band(i):
        tile, total = np.empty((side, side)), np.zeros((side, s))
        for j in range(0, len(x), side):
            np.matmul(left[i : i + side], right[j : j + side].T, out=tile)
            total += np.exp(tile, out=tile) @ sketch[j : j + side]
        return total

    with threadpool_limits(1), ThreadPoolExecutor(2) as pool:
        return _products(sketch, np.vstack(list(pool.map(band, range(0, len(x), side)))), y)


def keops(x, y, s):
    from pykeops.numpy import LazyTensor

    sketch = _prepare(x, s)[2]
    squares = ((LazyTensor(x[:, None]) - LazyTensor(x[None])) ** 2).sum(-1)
    return _products(sketch, (-squares / 2).exp() @ sketch, y)


_READ = """
suppressMessages(library(mgcv))
args <- commandArgs(TRUE)
names <- strsplit(args[2], ",")[[1]]
values <- matrix(readBin(args[1], "double", file.size(args[1]) / 8), ncol = length(names))
data <- setNames(as.data.frame(values), names)
seconds <- function(work) { start <- Sys.time(); work; as.numeric(Sys.time() - start, "secs") }
"""
_BAM = """
run <- function(formula, rows)
  summary(bam(as.formula(formula), family = args[3], data = rows, discrete = TRUE, nthreads = 2))
formulas <- args[-(1:4)]
invisible(run("y ~ s(x)", data.frame(x = 1:5000, y = data$y[1:5000])))
cat(min(replicate(as.integer(args[4]), seconds(for (one in formulas) run(one, data)))))
"""
_PREDICT = """
fit <- bam(as.formula(args[3]), poisson, data, discrete = TRUE, nthreads = 2)
cat(min(replicate(3, seconds(predict(fit, data, type = "response", n.threads = 2)))))
"""
_LMER = """
suppressMessages(library(lme4))
control <- lmerControl(calc.derivs = FALSE)
cat(seconds(summary(lmer(as.formula(args[3]), data, control = control))))
"""
_TWEEDIE = """
cat(seconds(summary(
  bam(as.formula(args[3]), tw(), data, weights = expo, discrete = TRUE, nthreads = 2))))
"""
_GAM = """
run <- function(rows) seconds(summary(gam(as.formula(args[3]), data = rows)))
cat(median(sapply(split(data, data$set), run)))
"""


def _require_r(package):
    command = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(command, capture_output=True).returncode:
        pytest.skip(f"R with {package} is not installed")


def _run_r(script, columns, *arguments):
    """Run a script on a table, which it has loaded before it starts to time."""
    _require_r("mgcv")
    with tempfile.TemporaryDirectory() as folder:
        data, program = Path(folder, "data"), Path(folder, "time.R")
        np.array([columns[name] for name in columns], float).tofile(data)
        program.write_text(_READ + script)
        # As mgcv's manual advises, BLAS is single-threaded under bam's own threads.
        command = ["env", "OPENBLAS_NUM_THREADS=1", "Rscript", program, data, ",".join(columns)]
        return float(subprocess.check_output([*command, *arguments]))


def cubic(name, values, k):
    """mgcv's cubic spline with k functions, or one for each of the column's values."""
    return f"s({name}, bs = 'cr', k = {min(pd.Series(values).nunique(), k)})"


def bam_model(data, columns, offset=None):
    """The columns as numbers, a formula whose curves have up to 20 functions, and the factors."""
    labels = [name for name in columns if not pd.api.types.is_numeric_dtype(data[name])]
    curves = [name for name in columns if name not in labels and data[name].nunique() > 3]
    terms = [cubic(name, data[name], 20) if name in curves else name for name in columns]
    numbers = {name: data[name] for name in ["y", *columns, *filter(None, [offset])]}
    numbers |= {name: pd.factorize(data[name])[0] for name in labels}
    formula = "y ~ " + " + ".join(terms + [f"offset({offset})"] * bool(offset))
    return numbers, formula, labels


def bam_seconds(columns, formulas, family="gaussian", rounds=1, factors=()):
    """The best time of bam(discrete = TRUE, nthreads = 2) and summary, for all the formulas."""
    script = "".join(f"data${name} <- factor(data${name})\n" for name in factors) + _BAM
    return _run_r(script, columns, family, str(rounds), *formulas)


def predict_bam_seconds(columns, formula, factors):
    """The best time of a discrete Poisson bam's prediction at its own rows."""
    script = "".join(f"data${name} <- factor(data${name})\n" for name in factors) + _PREDICT
    return _run_r(script, columns, formula)


def gam_seconds(sets, formula):
    """The median time of gam and summary, over several sets of x and y."""
    x, y = np.hstack(sets)
    number = np.repeat(np.arange(len(sets)), len(x) // len(sets))
    return _run_r(_GAM, {"x": x, "y": y, "set": number}, formula)


def lmer_seconds(columns, formula):
    _require_r("lme4")
    return _run_r(_LMER, columns, formula)


def tweedie_seconds(columns, formula):
    """The time of bam with tw() and its summary, under the weights `expo`."""
    return _run_r(_TWEEDIE, columns, formula)


def feols(data, formula="y ~ x | g"):
    """A line in x with factors absorbed, and its p-value."""
    import pyfixest

    options = {"vcov": "iid", "copy_data": False, "store_data": False, "lean": True}
    return pyfixest.feols(formula, data, **options).pvalue()


def flashs_seconds(coordinates, counts):
    """FlashS's defaults, once compiled, on counts that are already stored by gene."""
    from flashs import FlashS

    counts = scipy.sparse.csc_matrix(counts)
    FlashS().fit_test(coordinates[:2000], counts[:2000, :10])
    start = time.perf_counter()
    FlashS().fit_test(coordinates, counts)
    return time.perf_counter() - start
