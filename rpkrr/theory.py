"""The paper's theoretical quantities, and the power of a planned test.

K is [k(xᵢ, xⱼ) / n], with eigenvalues μ̂₁ ≥ μ̂₂ ≥ …. Parameters that `distance_test` has mean
the same here.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from rpkrr._api import calls
from rpkrr._bases.kernels import eigen, named, routes, sketches, tiles
from rpkrr._bases.kernels.kernel_functions import KernelFunction
from rpkrr._bases.kernels.named import Kernel
from rpkrr._ext import linalg
from rpkrr._families.families import GAUSSIAN
from rpkrr._fit import growth
from rpkrr._fit.growth import itself
from rpkrr._fit.outcome import outcome
from rpkrr._inference import lam_rules
from rpkrr._inference.alternative import Alternative
from rpkrr._inference.power import power as simulated_power
from rpkrr._results.responses import per_response
from rpkrr._runtime import checks
from rpkrr._runtime.saving import Saveable
from rpkrr._runtime.types import Array, Data, NanPolicy, PerResponse, Seed, Sketch
from rpkrr._runtime.workers import start_workers
from rpkrr._sweep.survey import Survey
from rpkrr._terms import regressors, term_lists
from rpkrr._terms.base import base_of
from rpkrr._terms.hypotheses import Hypothesis, Null, hypothesis
from rpkrr._terms.term_lists import KernelOptions

__all__ = [
    "EigenTail",
    "Rates",
    "Satisfiability",
    "eigen_tail",
    "exponential_rates",
    "polynomial_rates",
    "power",
    "satisfiability",
    "separation",
]

_Goal = Literal["estimation", "testing"]


@dataclass(frozen=True)
class Rates(Saveable):
    """A row of Table 1: orders in n, without constants.

    `rate` is on the scale of ‖f‖²: the squared error of estimation, or the square of the
    smallest departure that can be detected.
    """

    lam: float
    sketch_size: float
    rate: float


def _table_row(n: int, order: float, goal: str) -> bool:
    checks.integer("n", n, 2)
    checks.positive("order", order)
    return checks.choice("goal", goal, ["estimation", "testing"]) == "testing"


def polynomial_rates(n: int, order: float, goal: _Goal = "testing") -> Rates:
    """Table 1 for eigenvalues μᵢ ≍ i^(−2m), where m is `order`, as for Sobolev kernels.

    Examples
    --------
    >>> round(rpkrr.theory.polynomial_rates(512, 2).sketch_size)
    4
    """
    testing = _table_row(n, order, goal)
    size = n ** (2 / (4 * order + 1) if testing else 1 / (2 * order + 1))
    return Rates(size ** (-2 * order), size, size ** (-2 * order))


def exponential_rates(n: int, order: float, goal: _Goal = "testing") -> Rates:
    """Table 1 for eigenvalues μᵢ ≍ exp(−γ i^p), where p is `order`, as for the Gaussian kernel."""
    testing = _table_row(n, order, goal)
    size = math.log(n) ** (1 / order)
    lam = (math.sqrt(size) if testing else size) / n
    return Rates(lam, size, lam)


@dataclass(frozen=True, eq=False)
class EigenTail(Saveable):
    """The `eigenvalues` of K above λ, their `count` ŝ_λ, and the sum of all the others."""

    count: int
    tail_sum: float
    eigenvalues: Array


def _above(
    kernel: KernelFunction, lam: float, source: sketches.SketchSource
) -> tuple[Array, Array]:
    """The eigenvalues of K above λ and their vectors, doubling the number sought until enough."""
    n, count = source.n, 16
    while True:
        count = min(count, n)
        sketches.require_eigen(kernel, count, source)
        points = kernel.points(source.x)
        values, vectors = eigen.leading(kernel, points, count, source.rng, source.workers)
        if lam < 1e-13 * values[0] / n:
            raise ValueError(f"lam is {lam:g}, below the rounding error of K's eigenvalues")
        above = values / n > lam
        if count == n or not above.all():
            return values[above] / n, vectors[:, above]
        count *= 2


def eigen_tail(
    x: Data,
    lam: float,
    *,
    kernel: Kernel = "auto",
    nan_policy: NanPolicy = "raise",
    n_threads: int | None = None,
) -> EigenTail:
    """Return ŝ_λ of (3.1) and the tail sum of Lemma 3.1, without holding K.

    Examples
    --------
    >>> x = np.arange(1000) / 1000
    >>> rpkrr.theory.eigen_tail(x, 1e-6, kernel=rpkrr.PeriodicSobolev()).count
    11
    """
    lam = checks.positive("lam", lam)

    async def work(data: Survey) -> EigenTail:
        source = regressors.sketch_source(regressors.all_of_x(data), 0)
        bound = named.bind(kernel, source.support)
        values, points = _above(bound, lam, source)[0], bound.points(source.x)
        trace = np.mean(bound.diagonal(points) + np.sum(bound.polynomial(points) ** 2, axis=1))
        return EigenTail(len(values), max(float(trace - values.sum()), 0.0), values)

    with start_workers(n_threads, "auto") as workers:
        data = calls.read(workers, nan_policy, False, {"x": x}, categorical=())
        return calls.run(data, work)


@dataclass(frozen=True)
class Satisfiability(Saveable):
    """Definition 4.1, which `holds` if `distortion` ≤ 1/2 and `constant` ≤ c.

    `distortion` is ‖(SU₁)ᵀSU₁ − I‖ and `constant` is ‖SU₂D₂^½‖ / √λ, where U₁ has the `count`
    eigenvectors above λ.
    """

    holds: bool
    distortion: float
    constant: float
    count: int


def satisfiability(
    x: Data,
    sketch: Sketch,
    lam: float,
    *,
    kernel: Kernel = "auto",
    sketch_size: int | None = None,
    c: float = 2.0,
    nan_policy: NanPolicy = "raise",
    rng: Seed = 0,
    n_threads: int | None = None,
) -> Satisfiability:
    """Check whether a sketch is K-satisfiable at λ.

    `sketch` is an (s, n) matrix, "gaussian", "rademacher" or "eigen". The definition asks only
    that some constant c exist, so the smallest one is reported too.

    Examples
    --------
    >>> x = np.arange(1000) / 1000
    >>> rpkrr.theory.satisfiability(x, "gaussian", 1e-4, sketch_size=400).holds
    True
    """
    lam, c = checks.positive("lam", lam), checks.positive("c", c)
    if isinstance(sketch, str):
        checks.choice("sketch", sketch, ["gaussian", "rademacher", "eigen"], "an (s, n) matrix")

    async def work(data: Survey) -> Satisfiability:
        source = regressors.sketch_source(regressors.all_of_x(data), rng)
        bound = named.bind(kernel, source.support)
        drawn = sketches.draw(sketch, sketch_size, bound, source)
        values, vectors = _above(bound, lam, source)
        image = tiles.against(
            vectors if drawn.tabulated else vectors[drawn.rows], drawn.sketch_matrix, workers
        ).T
        _, loadings, inner = routes.products(drawn, workers)
        rest = (loadings.T @ loadings + inner) / len(vectors) - (image * values) @ image.T
        gram = linalg.eigh(image.T @ image, False)[0]
        distortion = float(np.abs(gram - 1).max(initial=0.0))
        constant = math.sqrt(max(linalg.eigh(rest, False)[0][-1], 0.0) / lam)
        return Satisfiability(
            distortion <= 0.5 and constant <= c, distortion, constant, len(values)
        )

    with start_workers(n_threads, "auto") as workers:
        data = calls.read(workers, nan_policy, False, {"x": x}, categorical=())
        return calls.run(data, work)


async def _alternative(
    survey: Survey, null: Hypothesis, of_x: KernelOptions, variance: float | None
) -> Alternative:
    """The one that all the responses share."""
    tested = term_lists.tested_terms(survey, null, of_x)
    terms = term_lists.null_terms(survey, null, of_x.rng)
    if any(term.functions.penalised.size for term in terms):
        raise ValueError(
            'null="additive" has no power formula: its curves are smoothed by the noise'
        )
    y = await outcome(survey, GAUSSIAN, null, variance)
    growing = growth.of_null(base_of(survey, null.degree), tested)
    ((fitted, _),) = await growing.adequate(y, terms, survey.responses, itself)
    return Alternative.of(fitted, tested, of_x.automatic)


def separation(
    x: Data,
    lam: float | Literal["rate"] = "rate",
    *,
    kernel: Kernel = "auto",
    sketch: Sketch = "auto",
    sketch_size: int | None = None,
    nan_policy: NanPolicy = "raise",
    rng: Seed = 0,
    n_threads: int | None = None,
) -> float:
    """Return d = √(λ + σ) of Theorem 4.6, where σ² = 2 tr(Δ⁴) / n².

    Under unit noise the test detects any f of bounded norm whose root mean square is a large
    enough multiple of d.
    """
    rule = checks.penalty(lam, ["rate"])

    async def work(data: Survey) -> float:
        of_x = KernelOptions(kernel, sketch, sketch_size, rng, default_lam=False, grows=False)
        alternative = await _alternative(data, hypothesis("zero"), of_x, None)
        only = lam_rules.candidates(rule, alternative).searched
        return math.sqrt(only.lams[0] + math.sqrt(2 * np.sum(only.shrinkages**4)) / data.n)

    with start_workers(n_threads, "auto") as workers:
        # Δ does not depend on the response, so x serves as one.
        data = calls.read(workers, nan_policy, False, {"x": x, "y": x}, categorical=())
        return calls.run(data, work)


def power(
    x: Data,
    f: Callable[[Data], Data] | Data,
    *,
    noise_var: float = 1.0,
    level: float = 0.05,
    known_variance: bool = False,
    null: Null = "constant",
    covariates: Data = None,
    kernel: Kernel = "auto",
    sketch: Sketch = "auto",
    sketch_size: int | None = None,
    lam: float | Literal["scan", "gcv", "rate"] = "scan",
    weights: Data = None,
    nan_policy: NanPolicy = "raise",
    rng: Seed = 0,
    n_threads: int | None = None,
) -> PerResponse:
    """Return the chance that the exact `distance_test` rejects when y = f(x) + normal noise.

    It is simulated in s dimensions, with a standard error of at most 0.003.

    Parameters
    ----------
    f : callable or shape (n,) or (n, k)
        The true mean, or k of them.
    noise_var : float
        The true noise variance, of which the test is told only if `known_variance`.

    Examples
    --------
    >>> x = np.linspace(0, 1, 2048)
    >>> 0.7 < rpkrr.theory.power(x, 0.02 * rpkrr.datasets.beta_mixture(x)) < 0.9
    True
    """
    hypothesised, rule = hypothesis(null), checks.penalty(lam, ["scan", "gcv", "rate"])
    noise_var = checks.positive("noise_var", noise_var)
    level, known = checks.fraction("level", level), checks.flag("known_variance", known_variance)

    mean = f(x) if callable(f) else f

    async def work(data: Survey) -> PerResponse:
        of_x = KernelOptions(kernel, sketch, sketch_size, rng, rule == "scan", grows=False)
        alternative = await _alternative(data, hypothesised, of_x, noise_var)
        candidates = lam_rules.candidates(rule, alternative)
        return per_response(data, simulated_power(alternative, candidates, noise_var, known, level))

    with start_workers(n_threads, "auto") as workers:
        data = calls.read(
            workers, nan_policy, hypothesised.degree >= 0, {"x": x, "y": mean}, {"y": "f"},
            null=hypothesised.values, covariates=covariates, weights=weights,
        )  # fmt: skip
        return calls.run(data, work)
