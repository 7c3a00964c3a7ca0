"""Draw the studies' figures."""

import matplotlib.pyplot as plt
import numpy as np


def save(figure, path):
    figure.savefig(path, dpi=90)
    plt.close(figure)


def rates(path, sizes, strengths, labels, values):
    """`values` is indexed by n, recipe and strength."""
    figure, axes = plt.subplots(1, 4, figsize=(11, 2.8), layout="constrained")
    for i, (ax, strength) in enumerate(zip(axes, strengths, strict=True)):
        for j, label in enumerate(labels):
            style = {"color": "k", "ls": "--"} if label == "default, iid" else {}
            ax.plot(sizes, values[:, j, i], marker="osD^"[j], ms=4, label=label, **style)
        ax.axhline(0.05, color="0.6", lw=0.8)
        ax.set_xscale("log", base=2)
        ax.set_xticks(sizes, map(str, sizes))
        title = f"power, c = {strength}" if strength else "size"
        ax.set(title=title, xlabel="n", ylim=(0, 1.04 if strength else 0.2))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    save(figure, path)


def times(path, sizes, series):
    figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
    for label, seconds in series.items():
        ax.loglog(sizes, seconds, "o-", label=label)
    ax.set_xticks(sizes, map(str, sizes))
    ax.set_xticks([], minor=True)
    ax.set(xlabel="n", ylabel="seconds")
    ax.legend(frameon=False)
    save(figure, path)


def phase(path, lams, sizes, values, marked):
    figure, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
    levels = np.round(np.geomspace(values.min() - 0.001, values.max() + 0.001, 12), 3)
    contours = ax.contourf(lams, sizes, values.T, levels, cmap="viridis_r", norm="log")
    ax.plot(*marked, "r*", ms=12, label="Table 1, scaled to the spectrum")
    ax.set(xscale="log", yscale="log", xlabel="λ", ylabel="sketch size s")
    ax.set_yticks(sizes, map(str, sizes))
    ax.set_yticks([], minor=True)
    ax.legend(loc="upper right")
    label = "smallest signal found 80% of the time (rms)"
    figure.colorbar(contours, label=label, ticks=levels, format="%.3f").minorticks_off()
    save(figure, path)
