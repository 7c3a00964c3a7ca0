"""What a user would otherwise run."""

import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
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


_MGCV = """
suppressMessages(library(mgcv))
args <- commandArgs(TRUE)
m <- matrix(readBin(args[1], "double", file.size(args[1]) / 8), nrow = as.numeric(args[2]))
data <- setNames(as.data.frame(m), c("y", "a", "b", "c")[1:ncol(m)])
run <- function(rows) summary(bam(as.formula(args[3]), data = rows, discrete = TRUE, nthreads = 2))
invisible(run(data[1:5000, ]))
cat(min(replicate(as.integer(args[4]), system.time(run(data))[["elapsed"]])))
"""


def mgcv_seconds(x, y, term, rounds):
    """bam(discrete = TRUE, nthreads = 2) and summary, timed within R on loaded data."""
    if not shutil.which("Rscript"):
        pytest.skip("R with mgcv is not installed")
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "data"), Path(folder, "time.R")
        np.vstack([y, x.T]).tofile(data)
        script.write_text(_MGCV)
        # As mgcv's manual advises, BLAS is single-threaded under bam's own threads.
        command = ["env", "OPENBLAS_NUM_THREADS=1", "Rscript", script, data, str(len(y))]
        return float(subprocess.check_output([*command, f"y ~ {term}", str(rounds)]))
