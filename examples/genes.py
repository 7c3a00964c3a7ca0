"""Which genes vary across a slice of tissue, beyond the total count of each spot?

Usage: python examples/genes.py PATH [--picture genes.png]

PATH is the folder that holds bulb_counts.csv.gz (a row for each gene, a column for each spot) and
bulb_spots.csv (each spot's x and y): a mouse olfactory bulb, from Ståhl et al. (2016).
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse

import rpkrr

#: A gene seen in fewer spots could not show a pattern.
LEAST_SPOTS = 10
SHOWN = 12


def read(folder):
    """The spots' coordinates, and their counts with a column for each gene."""
    counts = pd.read_csv(Path(folder, "bulb_counts.csv.gz"), index_col=0).T
    spots = pd.read_csv(Path(folder, "bulb_spots.csv"), index_col=0)
    return spots.loc[counts.index], counts


def spatial_genes(spots, counts, totals):
    """A row for each gene that is seen often enough, the strongest first."""
    counts = counts.loc[:, (counts > 0).sum() >= LEAST_SPOTS]
    sparse = scipy.sparse.csr_array(counts.to_numpy())
    result = rpkrr.distance_test(spots, sparse, family="poisson", offset=np.log(totals))
    return result.to_frame(adjust="fdr").set_index(counts.columns).sort_values("log_pvalue")


def draw(spots, counts, totals, table, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(3, SHOWN // 3, figsize=(11, 7), layout="constrained")
    for ax, (gene, row) in zip(axes.flat, table.iterrows(), strict=False):
        ratio = counts[gene] / totals / (counts[gene].sum() / totals.sum())
        # A spot with few counts says little, and is drawn small.
        sizes = 55 * np.minimum(totals / totals.median(), 1) ** 0.5
        dots = ax.scatter(spots["x"], spots["y"], sizes, ratio, vmin=0, vmax=3, linewidths=0)
        ax.set_title(f"{gene}, p = {row.pvalue:.0e}", fontsize="medium")
        ax.set(aspect="equal", xticks=[], yticks=[])
    label = "share of the spot's counts, over the gene's share in the whole slice"
    figure.colorbar(dots, ax=axes, shrink=0.8, extend="max", label=label)
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", type=Path, help="the folder, or either file in it")
    parser.add_argument("--picture", default="genes.png")
    arguments = parser.parse_args()
    spots, counts = read(arguments.path.parent if arguments.path.is_file() else arguments.path)
    totals = counts.sum(axis=1)

    start = time.perf_counter()
    table = spatial_genes(spots, counts, totals)
    print(f"{len(table):,} genes at {len(spots)} spots, in {time.perf_counter() - start:.1f} s.")
    found = (table["adjusted"] < 0.05).sum()
    print(f"{found:,} vary across the slice, at a false discovery rate of 5%. The strongest:\n")
    print(table[["pvalue", "adjusted", "df", "component"]].head(SHOWN).to_string())
    draw(spots, counts, totals, table, arguments.picture)
    print(f"\nThey are drawn in {arguments.picture}.")


if __name__ == "__main__":
    main()
