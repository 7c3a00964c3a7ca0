"""The size of examples/genes.py's call on the olfactory bulb, where no gene has a pattern.

The data are read from the folder that RPKRR_DATA names.
"""

import os
import runpy
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from .common import Settings, generator

EXAMPLE = Path(__file__).parent.parent / "examples" / "genes.py"
NULLS = ["spots shuffled", "Poisson from the totals", "negative binomial, θ = 2"]
ROUNDS = 5


def _pvalues(folder, null, round_number):
    example, rng = runpy.run_path(str(EXAMPLE)), generator("genes", null, round_number)
    spots, counts = example["read"](folder)
    totals = counts.sum(axis=1)
    if null == "spots shuffled":
        spots = spots.set_axis(rng.permutation(spots.index)).loc[counts.index]
    else:
        means = np.outer(totals, counts.sum() / totals.sum())
        if null.startswith("negative"):
            means *= rng.gamma(2, 1 / 2, means.shape)
        counts = pd.DataFrame(rng.poisson(means), counts.index, counts.columns)
    return example["spatial_genes"](spots, counts, totals)["pvalue"].to_numpy()


def _line(settings, folder, null):
    rounds = range(settings.replications(ROUNDS))
    found = list(settings.map(partial(_pvalues, folder, null), rounds))
    pvalues, each = np.concatenate(found), [np.mean(one < 0.05) for one in found]
    spread = f"{min(each):.3f} to {max(each):.3f}"
    rare = f"{np.mean(pvalues < 0.001):.4f}"
    return [null, f"{len(pvalues):,}", np.mean(pvalues < 0.05), spread, rare]


def run(settings: Settings) -> None:
    folder = Path(os.environ.get("RPKRR_DATA") or "data")
    if not (folder / "bulb_counts.csv.gz").exists():
        print("genes: skipped, since RPKRR_DATA names no folder with bulb_counts.csv.gz\n")
        return
    header = ["Null", "Tests", "Size at 0.05", "In single rounds", "Size at 0.001"]
    settings.report("genes", header, (_line(settings, folder, null) for null in NULLS))
