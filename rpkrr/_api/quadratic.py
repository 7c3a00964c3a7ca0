"""The upper tail of a weighted sum of chi-squares."""

from typing import Any

import numpy as np
import numpy.typing as npt

from rpkrr._ext import tail
from rpkrr._runtime import checks
from rpkrr._runtime.types import Array


def _reals(name: str, value: npt.ArrayLike, infinite: bool = False) -> Array:
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers; got {array.dtype}")
    array = array.astype(np.float64)
    bad = np.count_nonzero(np.isnan(array) if infinite else ~np.isfinite(array))
    bad += np.ma.count_masked(value) if np.ma.isMaskedArray(value) else 0
    if bad:
        raise ValueError(f"{name} has {bad:,} missing{'' if infinite else ' or infinite'} values")
    return array


def quadratic_form_sf(
    q: npt.ArrayLike, weights: npt.ArrayLike, dfs: npt.ArrayLike = 1, *, log: bool = False
) -> Any:
    """Return P(Σ weights[j] χ²(dfs[j]) > q), for independent chi-squares.

    The relative error is below 1e-6 however far out q lies.

    Parameters
    ----------
    q : float or array
        The result has its shape.
    weights : shape (m,)
        Of any signs.
    dfs : float or shape (m,)
        Positive degrees of freedom.
    log : bool
        Return the natural logarithm, which stays finite where the probability underflows.

    Examples
    --------
    >>> round(rpkrr.quadratic_form_sf(7, [6, 3, 1]), 4)
    0.5064
    >>> round(rpkrr.quadratic_form_sf(20_000, [6, 3, 1], dfs=2, log=True), 4)
    -1665.7912
    """
    points = _reals("q", q, infinite=True)
    w, df = np.atleast_1d(_reals("weights", weights)), _reals("dfs", dfs)
    if w.ndim != 1 or not len(w):
        raise ValueError(f"weights must be a non-empty sequence of numbers; got shape {w.shape}")
    if df.ndim and df.shape != w.shape:
        raise ValueError(f"dfs must be a number or have shape {w.shape}; got {df.shape}")
    if (df <= 0).any():
        raise ValueError(f"dfs must be positive; got {df.min():g}")
    df = np.ones_like(w) * df
    logs = np.array([tail.log_tail(point, w, df) for point in points.ravel()], float)
    result = (logs if checks.flag("log", log) else np.exp(logs)).reshape(points.shape)
    return result if result.ndim else float(result)
