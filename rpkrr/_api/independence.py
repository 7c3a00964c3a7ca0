"""A test of conditional independence, for causal discovery."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from rpkrr._api import calls
from rpkrr._api.distance import distance_test
from rpkrr._api.ridge import kernel_ridge
from rpkrr._input.columns import Columns, is_dask
from rpkrr._input.encoding import Encoding
from rpkrr._input.labels import Labels
from rpkrr._results.independence import IndependenceResult
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array, Data, NanPolicy, Seed
from rpkrr._runtime.warnings import collected, warn
from rpkrr._runtime.workers import start_workers

#: A column's spread has this share of its level, since a change of mean is the commoner.
_SPREAD_SHARE = 0.3
#: Of a factor as a response, only so many of the commonest levels are looked at.
_MOST_LEVELS = 8


def normal_scores(values: Array) -> Array:
    """Van der Waerden's scores. Ties share their mean rank."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return np.asarray(scipy.special.ndtri(ranks / (len(values) + 1))[places])


@dataclass(frozen=True)
class _Scored:
    """An argument's complete rows: normal scores for its numbers, and codes for its labels."""

    encoding: Encoding
    columns: list[Array]

    @classmethod
    def of(cls, encoding: Encoding, values: Array) -> "_Scored":
        each = zip(encoding.codes, values.T, strict=True)
        return cls(
            encoding,
            [one.astype(np.intp) if code.labelled else normal_scores(one) for code, one in each],
        )

    @property
    def predictors(self) -> Columns:
        each = zip(self.encoding.codes, self.columns, strict=True)
        cells: list[Any] = [
            Labels(one, list(code.levels), True, True) if code.labelled else one[:, None]
            for code, one in each
        ]
        return Columns(cells, len(self.columns[0]), self.encoding.flat, self.encoding.labels)

    def responses(self, **options: Any) -> Iterator[tuple[str, Array, float]]:
        """The name of each function of a column that is tested, its values, and its weight."""
        for name, code, one in zip(
            self.encoding.labels, self.encoding.codes, self.columns, strict=True
        ):
            if code.labelled:
                # Of two levels, either tells all.
                count = min(len(code.levels) - (len(code.levels) == 2), _MOST_LEVELS)
                for level in np.argsort(-np.bincount(one), kind="stable")[:count]:
                    yield (
                        f"the share of {name} = {code.levels[level]}",
                        1.0 * (one == level),
                        1 / count,
                    )
            elif np.isin(one, [one.min(), one.max()]).all():
                yield f"the mean of {name}", one, 1.0
            else:
                yield f"the mean of {name}", one, 1 - _SPREAD_SHARE
                yield f"the spread of {name}", _residuals(one, **options) ** 2, _SPREAD_SHARE


def _residuals(scores: Array, given: Columns | None, **options: Any) -> Array:
    """The scores less their fit on the given columns.

    Any function of y and those columns is independent of x under the null. The plain square
    has the squared fit in its mean, whose products of columns are too many for a null model.
    """
    if given is None:
        return scores
    residuals = scores - kernel_ridge(given, scores, progress=False, **options).predict(given)
    return np.asarray(residuals)


def _one_way(x: _Scored, y: _Scored, **options: Any) -> Iterator[tuple[float, str]]:
    """Each log p-value of y's functions on x, over its share of half the level."""
    names, values, weights = zip(*y.responses(**options), strict=True)
    try:
        logs = distance_test(
            x.predictors, np.column_stack(values), errors="robust", progress=False, **options
        ).log_pvalue
    except DataValueError as error:
        # What is constant, or a function of the given columns, is independent of all else.
        if not any(
            cause in str(error)
            for cause in ("constant", "determines", "exactly", "nothing is left")
        ):
            raise
        logs = np.zeros(len(names))
    # A spread follows its column's mean. Where that is determined, the residuals are rounding.
    spread = np.array([name.startswith("the spread") for name in names])
    logs = np.where(spread & np.roll(np.isnan(logs), 1), np.nan, logs)
    for name, log_p, weight in zip(names, np.nan_to_num(logs), weights, strict=True):
        yield log_p + math.log(2 * sum(weights) / weight), name


def independence_test(
    x: Data,
    y: Data,
    given: Data = None,
    *,
    nan_policy: NanPolicy = "raise",
    rng: Seed = 0,
    n_threads: int | None = None,
) -> IndependenceResult:
    """Test whether x and y are independent, given some other columns. The rows are independent.

    The mean and the spread of each one's normal scores, or the shares of its levels, are tested on
    the other by `distance_test` with errors="robust". The p-value is Bonferroni's for the least. It
    is symmetric in x and y. It cannot see a dependence that moves none of those, or one whose sign
    changes with `given` so that it averages out.

    Parameters
    ----------
    x, y : shape (n,) or (n, d)
        Numbers, times or labels, in memory.
    given : shape (n,) or (n, q), optional

    The other parameters are those of `distance_test`.

    Returns
    -------
    IndependenceResult

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> z = rng.standard_normal(2000)
    >>> x, y = z**2 + rng.standard_normal((2, 2000))
    >>> rpkrr.independence_test(x, y).pvalue < 1e-10, rpkrr.independence_test(x, y, z).pvalue > 0.01
    (True, True)
    >>> rpkrr.independence_test(z, np.exp(z / 2) * rng.standard_normal(2000)).pvalue < 1e-10
    True
    """
    if any(map(is_dask, (x, y, given))):
        raise TypeError(
            "x, y and given must be in memory, since they are ranked; compute them first"
        )
    given = None if given is not None and 0 in np.shape(given)[1:] else given
    with start_workers(n_threads, False) as workers:
        data = calls.read(
            workers,
            nan_policy,
            True,
            {"x": x, "y": y},
            categorical=("x", "y", "given"),
            given=given,
        )
        rows = data.rows.take(np.arange(data.n)).values
    scored = {name: _Scored.of(data.rows.encodings[name], values) for name, values in rows.items()}
    conditioned = given is not None and np.ptp(rows["given"], axis=0).any()
    options = {
        "given": scored["given"].predictors if conditioned else None,
        "rng": rng,
        "n_threads": n_threads,
    }
    with collected() as messages:
        found = [one for a, b in ("xy", "yx") for one in _one_way(scored[a], scored[b], **options)]
    for message in dict.fromkeys(messages):
        if "not to be trusted" in message:  # The others are of a fit, which this does not have.
            warn(message)
    log_pvalue, component = min(found)
    return IndependenceResult(min(float(log_pvalue), 0.0), component, data.n)
