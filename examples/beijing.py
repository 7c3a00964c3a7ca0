"""Section 6.3 of Liu, Shang and Cheng: Beijing's PM2.5 against the hour and the weather.

Usage: python examples/beijing.py PATH

PATH is the Beijing PM2.5 file of the UCI repository (Chen, 2015, doi:10.24432/C5JS49; Liang et
al., 2015, doi:10.1098/rspa.2015.0257). The paper's rows are 2010 and 2011, where PM2.5 is known.
"""

import argparse
import math
import warnings

import numpy as np

import rpkrr

NAMES = ["hour", "DEWP", "TEMP", "PRES", "Iws", "Is", "Ir"]
LINEAR_IN_PAPER = ["Is", "Ir"]


def read(path):
    table = np.genfromtxt(path, delimiter=",", names=True, deletechars='"')
    table = table[(table["year"] <= 2011) & np.isfinite(table["pm2.5"])]
    return np.column_stack([table[name] for name in NAMES]), table["pm2.5"]


def both(x, y, **options):
    """The p-value under i.i.d. noise, and under serial correlation, side by side."""
    cells = []
    for errors in ("iid", "hac"):
        result = rpkrr.distance_test(x, y, errors=errors, **options)
        power = result.log_pvalue / math.log(10)
        cells.append(f"{result.pvalue:.2g}" if power > -300 else f"1e{power:.0f}")
    return f"{cells[0]:>10}{cells[1]:>10}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path")
    x, y = read(parser.parse_args().path)
    # The i.i.d. columns are here to be compared with the paper, which assumes such noise.
    warnings.filterwarnings("ignore", ".* show serial correlation", rpkrr.RPKRRWarning)
    lag_one = np.corrcoef(y[1:], y[:-1])[0, 1]
    print(f"{len(y):,} hourly rows. Neighbours correlate at {lag_one:.2f}: trust the hac columns.")

    gaussian = {"kernel": rpkrr.Gaussian(x.std(axis=0)), "sketch": "gaussian"}
    print(f"\n{'All seven, Gaussian kernel':28}{'iid':>10}{'hac':>10}  paper")
    print(f"{'  Gaussian sketch':28}{both(x, y, **gaussian)}  < 1e-10")
    print(f"{'  default scales and sketch':28}{both(x, y)}")

    print(f"\n{'':6}{'effect':>20}{'':10}{'linearity':>20}")
    print(f"{'':6}" + f"{'iid':>10}{'hac':>10}  {'paper':8}" * 2)
    for name, column in zip(NAMES, x.T, strict=True):
        claim = "linear" if name in LINEAR_IN_PAPER else "nonlinear"
        print(f"{name:6}{both(column, y)}  {'< 1e-16':8}{both(column, y, null='linear')}  {claim}")

    print("\nSemi-parametric fit: Is and Ir linear, a smooth function of the other five")
    fits = [rpkrr.kernel_ridge(x[:, :5], y, covariates=x[:, 5:], errors=e) for e in ("iid", "hac")]
    deviation = math.sqrt(fits[0].noise_var)
    print(f"  df {fits[0].df:.0f}, residual sd {deviation:.1f} (of y: {y.std():.1f})")
    for j, name in enumerate(LINEAR_IN_PAPER):
        errors = ", ".join(f"{fit.coef_stderr[j]:.2f} ({fit.errors})" for fit in fits)
        print(f"  {name}: {fits[0].coef[j]:.2f} an hour, standard error {errors}")


if __name__ == "__main__":
    main()
