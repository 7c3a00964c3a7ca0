"""The adaptive test: the strongest evidence over Sobolev orders."""

import math
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
import scipy.special

from rpkrr import _kernels, _nulls, _sample, _testing
from rpkrr._bases import routes, sketches
from rpkrr._bases.bound import LARGEST_DEFAULT
from rpkrr._results import AdaptiveResult
from rpkrr._runtime import checks
from rpkrr._runtime.types import Data, Errors, Method, NanPolicy, Progress, Seed, Sketch
from rpkrr._runtime.workers import start_workers
from rpkrr._stats import evidence, model, noise


def _orders(orders: Iterable[int] | None, method: str, n: int) -> tuple[int, ...]:
    if orders is None:
        largest = min(max(2, math.isqrt(int(math.log(n)))), _kernels.MAX_ORDER)
        return (1, 2, 3, 4) if method == "exact" else tuple(range(2, largest + 1))
    if isinstance(orders, str) or not isinstance(orders, Iterable):
        raise TypeError(f"orders must be a sequence of integers, such as (1, 2, 3); got {orders!r}")
    given = tuple(checks.integer("orders", order, 1, _kernels.MAX_ORDER) for order in orders)
    if not given or len(set(given)) < len(given):
        raise ValueError(f"orders must hold at least one order, and none twice; got {given}")
    return given


def _sizes(sketch_size: int | Sequence[int] | None, count: int) -> list[int | None]:
    if not isinstance(sketch_size, list | tuple | np.ndarray):
        return [sketch_size] * count  # type: ignore[list-item]
    if len(sketch_size) != count:
        raise ValueError(
            f"sketch_size has {len(sketch_size)} entries, but there are {count} orders"
        )
    return list(sketch_size)


def _log_log(n: int) -> float:
    return max(math.log(math.log(n)), 1.0)


def _default_size(order: int, n: int) -> int:
    rate = 2.5 * (n**2 / _log_log(n)) ** (1 / (4 * order + 1))
    return min(max(40 if order < 3 else 24, 2 * math.ceil(rate / 2)), LARGEST_DEFAULT)


def _gumbel(largest_order: int, tau: float) -> float:
    """The log tail of Bₙ(τ − Bₙ), where 2π Bₙ² exp(Bₙ²) = mₙ²: the paper's (5.3)."""
    b = math.sqrt(scipy.special.lambertw(largest_order**2 / (2 * math.pi)).real)
    value = b * (tau - b)
    return -value if value > 40 else math.log(-math.expm1(-math.exp(min(-value, 700.0))))


def adaptive_test(
    x: Data,
    y: Data,
    *,
    orders: Iterable[int] | None = None,
    periodic: bool = False,
    domain: tuple[float, float] | None = None,
    null: _nulls.Null = "constant",
    covariates: Data = None,
    sketch: Sketch = "auto",
    sketch_size: int | Sequence[int] | None = None,
    method: Method = "exact",
    noise_var: float | None = None,
    errors: Errors = "iid",
    groups: Data = None,
    max_lag: int | None = None,
    weights: Data = None,
    nan_policy: NanPolicy = "raise",
    rng: Seed = 0,
    n_threads: int | None = None,
    progress: Progress = "auto",
) -> AdaptiveResult:
    """Test one column x without knowing how smooth the departure from the null is.

    Each Sobolev order m gives a distance statistic at λₘ ∝ n^(−4m/(4m+1)) (log log n)^(2m/(4m+1)),
    and the test takes the strongest.

    Parameters
    ----------
    orders : sequence of int from 1 to 6, optional
        By default 1 to 4; under method="asymptotic", the paper's 2 to max(2, ⌊√log n⌋).
    periodic : bool
        Use the periodic kernels.
    domain : (low, high), optional
        By default the range of x, or (0, 1) if periodic, where it is one period.
    sketch_size : int or sequence of int, optional
        One size, or one for each order.
    method : "exact" or "asymptotic"
        The smallest of the orders' p-values, calibrated under their joint law; or the paper's
        Gumbel limit for the largest standardised statistic.

    The other parameters are those of `distance_test`.

    Returns
    -------
    AdaptiveResult

    Examples
    --------
    >>> x, y = rpkrr.datasets.make_beta_mixture(4096, c=0.05, rng=1)
    >>> result = rpkrr.adaptive_test(x, y, periodic=True)
    >>> result.orders, result.pvalue < 1e-6
    ((1, 2, 3, 4), True)
    """
    hypothesis = _nulls.hypothesis(null)
    assumed = noise.checked(errors, noise_var, groups, max_lag)
    checks.choice("method", method, ["exact", "asymptotic"])
    checks.flag("periodic", periodic)

    def kernel(order: int) -> _kernels.Kernel:
        if periodic:
            return _kernels.PeriodicSobolev(order, (0, 1) if domain is None else domain)
        return _kernels.Sobolev(order, domain)

    def steps() -> AdaptiveResult:
        _sample.require_variation(sample)
        n, source, responses = sample.seen.n, sample.source(rng), sample.responses(hypothesis)
        tried = _orders(orders, method, n)
        bound = [_kernels.bind(kernel(m), sample.extent) for m in tried]
        drawn = [
            sketches.draw(sketch, size, one, source, _default_size(m, n))
            for m, one, size in zip(tried, bound, _sizes(sketch_size, len(tried)), strict=True)
        ]
        sketched = model.build(sample, routes.span(drawn, workers), responses)
        evidence.require_testable(sketched, assumed)
        factors = [_log_log(n) ** (2 * m / (4 * m + 1)) for m in tried]
        lams = [factor * evidence.rate(sketched, i) for i, factor in enumerate(factors)]
        among = evidence.Candidates([evidence.form(sketched, i, lam) for i, lam in enumerate(lams)])
        limit_law = partial(_gumbel, max(tried)) if method == "asymptotic" else None
        shown = int(np.argmin(np.abs(np.array(tried) - 2.1)))
        outcome = _testing.judge(sketched, among, assumed, limit_law, shown)
        sizes = tuple(one.mix.size for one in drawn)
        return AdaptiveResult(
            **outcome.fields(),
            null=hypothesis.name,
            method=method,
            sketch_size=outcome.best(outcome.table(lambda _: sizes)),
            order=outcome.best(outcome.table(lambda _: tried)),
            orders=tried,
            statistics=sample.per_response(outcome.statistics),
            zscores=sample.per_response(outcome.table(lambda verdict: verdict.zscores)),
            sketch_sizes=sizes,
        )

    with start_workers(n_threads, progress) as workers:
        sample = _sample.read(
            workers, nan_policy, hypothesis.degree >= 0, {"x": x, "y": y},
            null=hypothesis.values, covariates=covariates, groups=groups, weights=weights,
        )  # fmt: skip
        return sample.run(steps)
