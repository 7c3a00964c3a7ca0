"""A test of conditional independence, for causal discovery."""

import numpy as np

from rpkrr._api import calls
from rpkrr._api.scored_tests import ScoredTests, scored
from rpkrr._input.columns import is_dask
from rpkrr._results.independence import IndependenceResult
from rpkrr._runtime.types import Data, NanPolicy, Seed
from rpkrr._runtime.workers import start_workers
from rpkrr._sweep.survey import Survey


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
    the other by `distance_test` with its default errors. The p-value is Bonferroni's for the least.
    It is symmetric in x and y. It cannot see a dependence that moves none of those, or one whose
    sign changes with `given` so that it averages out.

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
        columns, tests = scored(data), ScoredTests(rng)
        each = tests.components(columns["x"], columns["y"], columns.get("given", ()), workers)

        async def least(_: Survey) -> tuple[float, str]:
            return min(each)

        log_pvalue, component = calls.run(data, least)
    return IndependenceResult(min(log_pvalue, 0.0), component, data.n)
