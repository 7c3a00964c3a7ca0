"""What the studies share: seeds, worker processes, tables and data."""

import contextlib
import itertools
import subprocess
import sys
import tempfile
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import rpkrr


@dataclass(frozen=True)
class Settings:
    """`scale` multiplies every number of replications."""

    out: Path
    beijing: Path | None
    scale: float
    processes: int
    tables: Path | None = None

    def replications(self, count: int) -> int:
        return max(round(count * self.scale), 1)

    def map(self, function, items):
        with ProcessPoolExecutor(self.processes, initializer=_quiet) as pool:
            yield from pool.map(function, items)

    def report(self, name: str, header, rows) -> None:
        """Print a Markdown table as its rows arrive, and save it."""
        with (self.out / f"{name}.md").open("w") as file:
            for row in itertools.chain([header, ["---"] * len(header)], rows):
                cells = [f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row]
                for target in (None, file):
                    print("| " + " | ".join(cells) + " |", file=target, flush=True)
        print()


def _quiet() -> None:
    threadpool_limits(1)
    warnings.simplefilter("ignore", rpkrr.RPKRRWarning)


def generator(*key) -> np.random.Generator:
    """A stream that depends on its key alone, so any part of a study can be run by itself."""
    return np.random.default_rng(zlib.crc32(repr(key).encode()))


def batches(count: int, size: int) -> list[int]:
    """Replications share a design in batches, as responses of one call."""
    return [min(size, count - start) for start in range(0, count, size)]


@contextlib.contextmanager
def refusals_pass(case: str):
    """Go on after a ValueError, and print it so that a fault cannot pass for a refusal."""
    try:
        yield
    except ValueError as error:
        print(f"{case}: {error!r}", file=sys.stderr)


def shares_below(p: np.ndarray, *levels: float) -> list[str]:
    """Cells with the share below each level, among the p-values that are not NaN."""
    p = p[~np.isnan(p)]
    return [f"{np.mean(p < level):.{3 + (level < 0.01)}f}" if len(p) else "" for level in levels]


def mgcv(script: str, table: dict[str, np.ndarray], *arguments) -> np.ndarray:
    """Run R code on the numeric table `data` and the strings `args`; return what it prints."""
    preamble = """
        suppressMessages(library(mgcv))
        given <- commandArgs(TRUE)
        names <- strsplit(given[2], ",")[[1]]
        values <- readBin(given[1], "double", file.size(given[1]) / 8)
        data <- setNames(as.data.frame(matrix(values, ncol = length(names))), names)
        args <- given[-(1:2)]
    """
    with tempfile.TemporaryDirectory() as folder:
        values, code = Path(folder, "data"), Path(folder, "study.R")
        np.array(list(table.values()), float).tofile(values)
        code.write_text(preamble + script)
        command = ["env", "OPENBLAS_NUM_THREADS=1", "Rscript", code, values, ",".join(table)]
        return np.array(subprocess.check_output([*command, *map(str, arguments)]).split(), float)


def read_beijing(path: Path) -> dict[str, np.ndarray]:
    """The paper's rows: 2010 and 2011, where PM2.5 was recorded."""
    table = np.genfromtxt(path, delimiter=",", names=True, deletechars='"')
    table = table[(table["year"] <= 2011) & np.isfinite(table["pm2.5"])]
    return {name: table[name].copy() for name in table.dtype.names}
