"""The adaptive test: the strongest evidence over Sobolev orders."""

import math
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from rpkrr._api import calls, engine
from rpkrr._bases.kernels import named, routes, sketches
from rpkrr._bases.kernels.kernel_functions import LARGEST_DEFAULT
from rpkrr._bases.kernels.named import Kernel
from rpkrr._families.families import checked_family
from rpkrr._fit.outcome import outcome
from rpkrr._inference import evidence, lam_rules
from rpkrr._inference.alternative import Alternative
from rpkrr._inference.error_models import checked_errors, checked_noise_var
from rpkrr._inference.score_test import TestOptions
from rpkrr._laws.candidates import Candidates, Choice
from rpkrr._results.assembly import test_fields
from rpkrr._results.tests import AdaptiveResult
from rpkrr._runtime import checks
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import (
    Data,
    Errors,
    FamilyName,
    LinkName,
    Method,
    NanPolicy,
    PerResponse,
    Progress,
    Seed,
    Sketch,
)
from rpkrr._runtime.workers import start_workers
from rpkrr._sweep.survey import Survey
from rpkrr._terms import regressors, term_lists
from rpkrr._terms.base import base_of
from rpkrr._terms.hypotheses import Null, hypothesis
from rpkrr._terms.terms import SketchedKernel


def _orders(orders: Iterable[int] | None, method: str, n: int) -> tuple[int, ...]:
    if orders is None:
        largest = min(max(2, math.isqrt(int(math.log(n)))), named.MAX_ORDER)
        return (1, 2, 3, 4) if method == "exact" else tuple(range(2, largest + 1))
    if isinstance(orders, str) or not isinstance(orders, Iterable):
        raise TypeError(f"orders must be a sequence of integers, such as (1, 2, 3); got {orders!r}")
    given = tuple(checks.integer("orders", order, 1, named.MAX_ORDER) for order in orders)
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
    """2.5 times the paper's order of s, made even, and never so few that small n loses power."""
    rate = 2.5 * (n**2 / _log_log(n)) ** (1 / (4 * order + 1))
    return min(max(40 if order < 3 else 24, 2 * math.ceil(rate / 2)), LARGEST_DEFAULT)


def _candidates(orders: Sequence[int], alternative: Alternative) -> Choice:
    """One for each order m, at the rate for testing times (log log n)^(2m / (4m + 1))."""
    found = []
    for j, m in enumerate(orders):
        lam = _log_log(alternative.null.fit.n) ** (2 * m / (4 * m + 1)) * lam_rules.rate(
            alternative, j
        )
        found.append(lam_rules.at_lams(alternative, j, np.array([lam])))
    return Choice(Candidates.joined(found))


def _of_best(values: Sequence[int], best: PerResponse) -> PerResponse:
    """The value of each response's winning order, or NaN where it has none."""
    if not np.ndim(best):
        return values[best]
    return (
        np.take(values, best)
        if best.dtype.kind == "i"
        else np.interp(best, range(len(values)), values)
    )


def adaptive_test(
    x: Data,
    y: Data,
    *,
    orders: Iterable[int] | None = None,
    periodic: bool = False,
    domain: tuple[float, float] | None = None,
    null: Null = "constant",
    covariates: Data = None,
    given: Data = None,
    family: FamilyName = "gaussian",
    link: LinkName | None = None,
    power: float | None = None,
    offset: Data = None,
    sketch: Sketch = "auto",
    sketch_size: int | Sequence[int] | None = None,
    method: Method = "exact",
    noise_var: float | None = None,
    errors: Errors = "auto",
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
    hypothesised, distribution = hypothesis(null), checked_family(family, link, power)
    error_model = checked_errors(
        errors, groups, max_lag, noise_var is not None or method == "asymptotic"
    )
    variance = checked_noise_var(noise_var, error_model)
    checks.choice("method", method, ["exact", "asymptotic"])
    checks.flag("periodic", periodic)

    def kernel(order: int) -> Kernel:
        if periodic:
            return named.PeriodicSobolev(order, (0, 1) if domain is None else domain)
        return named.Sobolev(order, domain)

    async def work(data: Survey) -> AdaptiveResult:
        if data.encodings["x"].labelled:
            raise DataValueError("x", "x is categorical, and has no smoothness; use distance_test")
        term_lists.require_variation(data)
        term_lists.check_resolvable(data)
        calls.check_link(data, hypothesised, distribution)
        x = tuple(regressors.all_of_x(data))
        source, tried = regressors.sketch_source(x, rng), _orders(orders, method, data.n)
        drawn = [
            sketches.draw(
                sketch,
                size,
                named.bind(kernel(m), source.support),
                source,
                _default_size(m, data.n),
            )
            for m, size in zip(tried, _sizes(sketch_size, len(tried)), strict=True)
        ]
        features = zip(tried, routes.span(drawn, source.workers), strict=True)
        tested = [SketchedKernel(x, f"order {m}", one) for m, one in features]
        # The fit is the cubic spline's, or the nearest to it; a tie goes to the smoother.
        fitted = tested[tried.index(min(tried, key=lambda m: (abs(m - 2), -m)))]

        limit_law = partial(evidence.gumbel, max(tried)) if method == "asymptotic" else None
        options = TestOptions(error_model, partial(_candidates, tried), limit_law=limit_law)
        y = await outcome(data, distribution, hypothesised, variance)
        base = base_of(data, hypothesised.degree)
        adjusting = term_lists.null_terms(data, hypothesised, rng)
        found = await engine.test(y, base, adjusting, tested, options, (fitted, "reml"))

        fields = test_fields(
            data, found.results.evidence, fitted, found.fit, distribution.description
        )
        sizes, best = tuple(term.sketch_size for term in tested), fields.pop("best")
        fields |= {"order": _of_best(tried, best), "sketch_size": _of_best(sizes, best)}
        fields |= {"null": hypothesised.name, "method": method, "errors": found.errors}
        return AdaptiveResult(**fields, orders=tried, sketch_sizes=sizes)

    with start_workers(n_threads, progress) as workers:
        data = calls.read(
            workers, nan_policy, hypothesised.degree >= 0, {"x": x, "y": y}, family=distribution,
            null=hypothesised.values, covariates=covariates, given=given, offset=offset,
            groups=groups, weights=weights, sparse=["y"],
        )  # fmt: skip
        return calls.run(data, work)
