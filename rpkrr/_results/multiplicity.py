"""Adjust p-values for the number of tests."""

from typing import Literal, TypeAlias, get_args

import numpy as np

from rpkrr._runtime import checks
from rpkrr._runtime.types import Array

Adjustment: TypeAlias = Literal["holm", "fdr"]


def check_adjustment(method: str) -> None:
    checks.choice("adjust", method, get_args(Adjustment))


def log_adjusted(log_pvalues: Array, method: str) -> Array:
    """The logs of the adjusted p-values, among the tests whose log p-values are not NaN.

    For the ordered p₍₁₎ ≤ … ≤ p₍ₘ₎, Holm's (1979) is the largest (m + 1 − j) p₍ⱼ₎ for j ≤ i, and
    Benjamini and Hochberg's (1995) is the least m p₍ⱼ₎ / j for j ≥ i.
    """
    count = np.count_nonzero(~np.isnan(log_pvalues))
    order, ranks = np.argsort(log_pvalues)[:count], np.arange(1, count + 1)
    if method == "holm":
        logs = np.maximum.accumulate(log_pvalues[order] + np.log(count + 1 - ranks))
    else:
        logs = np.minimum.accumulate((log_pvalues[order] + np.log(count / ranks))[::-1])[::-1]
    adjusted = np.full(len(log_pvalues), np.nan)
    adjusted[order] = np.minimum(logs, 0.0)
    return adjusted
