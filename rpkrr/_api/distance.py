"""The sketched distance test."""

from dataclasses import dataclass
from typing import Literal

from rpkrr._api import calls, steps
from rpkrr._bases.kernels import Kernel
from rpkrr._inference import evidence, lam_rules
from rpkrr._inference.error_models.interface import Noise, checked_noise
from rpkrr._model.builders import Smoother
from rpkrr._model.families import Family, checked_family
from rpkrr._model.hypotheses import Hypothesis, Null, hypothesis
from rpkrr._model.likelihood import likelihood
from rpkrr._model.regression import Regression
from rpkrr._passes.survey import Survey
from rpkrr._results.tests import DistanceResult
from rpkrr._results.verdicts import Asked, distance_result
from rpkrr._runtime import checks
from rpkrr._runtime.types import Data, Errors, FamilyName, Method, NanPolicy, Progress, Seed, Sketch
from rpkrr._runtime.workers import start_workers


def distance_test(
    x: Data,
    y: Data,
    *,
    null: Null = "constant",
    covariates: Data = None,
    given: Data = None,
    family: FamilyName = "gaussian",
    offset: Data = None,
    kernel: Kernel = "auto",
    sketch: Sketch = "auto",
    sketch_size: int | None = None,
    lam: float | Literal["scan", "gcv", "rate"] = "scan",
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
) -> DistanceResult:
    """Test whether the mean of y, as a function of x, departs from a null model.

    The null model's residuals r are smoothed by sketched kernel ridge regression, Δr, and the
    statistic is T = ‖Δr‖² / n. A small p-value says that they still depend on x.

    Parameters
    ----------
    x : shape (n,) or (n, d)
        An array, a list, or a pandas, Polars, PyArrow or Dask column or table. One categorical
        column alone gives the classical F or χ² test.
    y : shape (n,) or (n, k)
        k responses are tested separately, from one pass over x. A SciPy sparse y is never made
        dense, and its result has no `fit`.
    null : "zero", "constant", "linear", "additive", Polynomial, callable or array
        "constant" asks whether y depends on x, and "linear" whether it does so linearly.
        "additive" leaves each column its own curve, and so tests for interaction. A callable of
        x (given in blocks of rows) or an array of n values is a known f₀.
    covariates : shape (n,) or (n, p), optional
        Linear terms of the null model. Categorical columns are encoded.
    given : shape (n,) or (n, q), optional
        Columns of which the null model holds any smooth function, their joint effect included.
    family : "gaussian", "binomial", "poisson", "negative_binomial" or "gamma"
        The link is the logit for "binomial" (0/1, or proportions with the trials as `weights`),
        and the logarithm for the last three. `null`, `covariates` and `offset` are on its scale.
    offset : shape (n,), optional
        A known part of the linear predictor, such as the logarithm of an exposure.
    kernel : "auto", Gaussian, Matern, Sobolev, PeriodicSobolev or callable
        "auto" is Sobolev for one column, else Gaussian with scales from x. Under the default
        sketch and λ it also tries ranks, each column alone, and products. A callable maps
        arrays of shapes (a, d) and (b, d) to one of shape (a, b).
    sketch : "auto", "nystrom", "sparse", "gaussian", "rademacher", "eigen", "exact" or matrix
        The first three are linear in n, and "auto" is "nystrom". A dense or SciPy sparse
        matrix of shape (s, n) is used as given.
    sketch_size : int, optional
        By default a size at which power has stopped growing, and more where y shows finer detail.
    lam : "scan", "gcv", "rate" or float
        "scan" takes the smallest p-value over a grid of λ, and "rate" is the paper's rate for
        testing. Under method="asymptotic", which cannot pay for a search, "scan" means "rate".
    method : "exact" or "asymptotic"
        The finite-sample upper tail, with any search over λ paid for; or the paper's two-sided
        normal rule as printed.
    noise_var : float, optional
        The noise variance, or a family's dispersion, if it is known. It is 1 for 0/1 data.
    errors : "iid", "robust", "cluster" or "hac"
        Independent noise of equal variance; of unequal variance; dependent within `groups`; or
        serially correlated, with the rows in time order.
    groups : shape (n,), optional
        Cluster labels for errors="cluster".
    max_lag : int, optional
        The last lag for errors="hac"; by default it is chosen from the data.
    weights : shape (n,), optional
        Inverse noise variances, up to a common factor.
    nan_policy : "raise" or "omit"
        Refuse missing and infinite values, or drop their rows from every input.
    rng : seed or numpy.random.Generator
        Decides the sketch. The default makes a call repeatable.
    n_threads : int, optional
        By default, as many as the caller's BLAS limit allows.
    progress : "auto" or bool
        "auto" shows a bar on long work at a terminal or in a notebook.

    Returns
    -------
    DistanceResult

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> x = rng.uniform(-1, 1, 10_000)
    >>> y = x + 0.3 * x**2 + rng.standard_normal(x.size)
    >>> rpkrr.distance_test(x, y).pvalue < 1e-100
    True
    >>> rpkrr.distance_test(x, y, null="linear").pvalue < 1e-6
    True
    >>> rpkrr.distance_test(x, y, null=rpkrr.Polynomial(2)).pvalue > 0.05
    True
    """
    hypothesised = hypothesis(null)
    test = checked_test(
        family, kernel, sketch, sketch_size, lam, method, noise_var, errors, groups, max_lag, rng
    )

    def work(data: Survey) -> DistanceResult:
        task = test.task(data, hypothesised)
        found = steps.refined_answer(task, hypothesised, test.smoother, test.refines)
        fit = steps.conclude(task, found)
        return distance_result(data, found.tests, fit, Asked(hypothesised.name, method, errors))

    with start_workers(n_threads, progress) as workers:
        data = calls.read(
            workers, nan_policy, hypothesised.degree >= 0, {"x": x, "y": y}, family=test.family,
            null=hypothesised.values, covariates=covariates, given=given, offset=offset,
            groups=groups, weights=weights, sparse=["y"],
        )  # fmt: skip
        return calls.run(data, work)


@dataclass(frozen=True)
class DistanceTest:
    """The options that do not depend on the data or the null. `rule` is λ, or how to choose it."""

    family: Family
    noise: Noise
    smoother: Smoother
    rule: float | str
    limit_law: evidence.LimitLaw | None

    @property
    def refines(self) -> bool:
        return self.rule == "scan"

    def _question(self, regression: Regression) -> evidence.Question:
        return evidence.Question(lam_rules.candidates(regression, self.rule), self.limit_law)

    def task(self, data: Survey, null: Hypothesis) -> steps.Task:
        calls.check_link(data, null, self.family)
        return steps.Task(
            likelihood(data, self.family, null, self.noise.variance),
            self.noise,
            lam="gcv" if self.rule == "gcv" else "reml",
            question=self._question,
            scale_free=isinstance(self.rule, str),
            fit=steps.fit_use(data, self.family),
        )


def checked_test(
    family: str,
    kernel: Kernel,
    sketch: Sketch,
    sketch_size: int | None,
    lam: float | str,
    method: str,
    noise_var: float | None,
    errors: str,
    groups: Data,
    max_lag: int | None,
    rng: Seed,
) -> DistanceTest:
    distribution = checked_family(family)
    noise = checked_noise(errors, noise_var, groups, max_lag)
    rule = checks.penalty(lam, ["scan", "gcv", "rate"])
    limit_law = None
    if checks.choice("method", method, ["exact", "asymptotic"]) == "asymptotic":
        limit_law, rule = evidence.two_sided, "rate" if rule == "scan" else rule
    scan = rule == "scan"
    smoother = Smoother(
        kernel, sketch, sketch_size, rng, ranks=scan, scan=scan, tests=True, serial=errors == "hac"
    )
    return DistanceTest(distribution, noise, smoother, rule, limit_law)
