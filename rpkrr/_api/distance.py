"""The sketched distance test."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

from rpkrr._api import calls, engine, shape
from rpkrr._bases.kernels.named import Kernel
from rpkrr._families.families import Family, checked_family
from rpkrr._fit.outcome import outcome
from rpkrr._inference import evidence, lam_rules
from rpkrr._inference.error_models import checked_errors, checked_noise_var
from rpkrr._inference.score_test import TestOptions
from rpkrr._results.assembly import test_fields
from rpkrr._results.tests import DistanceResult
from rpkrr._runtime import checks
from rpkrr._runtime.types import (
    Data,
    Errors,
    FamilyName,
    LinkName,
    Method,
    NanPolicy,
    Progress,
    Seed,
    Sketch,
)
from rpkrr._runtime.workers import start_workers
from rpkrr._sweep.survey import Survey
from rpkrr._terms import term_lists
from rpkrr._terms.base import base_of
from rpkrr._terms.hypotheses import Null, hypothesis
from rpkrr._terms.term_lists import KernelOptions
from rpkrr._terms.terms import Term


def distance_test(
    x: Data,
    y: Data,
    *,
    null: Null = "constant",
    tolerance: float = 0.0,
    covariates: Data = None,
    given: Data = None,
    family: FamilyName = "gaussian",
    link: LinkName | None = None,
    power: float | None = None,
    offset: Data = None,
    kernel: Kernel = "auto",
    sketch: Sketch = "auto",
    sketch_size: int | None = None,
    lam: float | Literal["scan", "gcv", "rate"] = "scan",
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
    null : "zero", "constant", "linear", "additive", a shape, Polynomial, callable or array
        "constant" asks whether y depends on x, and "linear" whether it does so linearly.
        "additive" leaves each column its own curve, and so tests for interaction. A callable of
        x (given in blocks of rows) or an array of n values is a known f₀.

        The shapes are "increasing", "decreasing", "monotone" (either), "convex" and "concave", for
        one numeric column. Flat stretches belong to each. `kernel`, `sketch`, `lam` and `method`
        must then be left alone, and the statistic is the squared distance.
    tolerance : float
        The null is that the result's `distance` is truly at most this.
    covariates : shape (n,) or (n, p), optional
        Linear terms of the null model. Categorical columns are encoded, or if they are large,
        absorbed.
    given : shape (n,) or (n, q), optional
        Columns of which the null model holds any smooth function, their joint effect included.
    family : "gaussian", "binomial", "poisson", "negative_binomial", "gamma" or "tweedie"
        The link is the logit for "binomial" (0/1, or proportions with the trials as `weights`),
        and the logarithm for the last four. `null`, `covariates` and `offset` are on its scale.
    link : optional
        "log" for the Gaussian; "probit" or "cloglog" for the binomial.
    power : float between 1 and 2, optional
        Tweedie's variance is φμ^power. By default the power is estimated by maximum likelihood.
    offset : shape (n,), optional
        A known part of the linear predictor, such as the logarithm of an exposure.
    kernel : "auto", Gaussian, Matern, Sobolev, PeriodicSobolev or callable
        "auto" is Sobolev for one column, else Gaussian with scales from x. Under the default
        sketch and λ it also tries ranks, each column alone, and products. A callable maps
        arrays of shapes (a, d) and (b, d) to one of shape (a, b).
    sketch : "auto", "nystrom", "sparse", "gaussian", "rademacher", "eigen", "exact" or matrix
        The first three are linear in n, and "auto" is "nystrom", or B-splines under the automatic
        kernel of one column. A dense or SciPy sparse matrix of shape (s, n) is used as given.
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
    errors : "auto", "iid", "robust", "cluster" or "hac"
        "iid" is independent noise with the family's variance, and "robust" with any variances.
        "cluster" is dependent within `groups`, and "hac" is serially correlated, with the rows in
        time order. "auto" is "robust", unless the variance is stated: by `noise_var`, by
        method="asymptotic", or by binomial 0/1 rows whose `weights` are whole numbers of trials.
        It is then "iid". The result's `errors` says which was used.
    groups : shape (n,) or (n, 2), optional
        Cluster labels for errors="cluster". With two columns, rows may be dependent if they share
        either label.
    max_lag : int, optional
        The last lag for errors="hac"; by default it is chosen from the data.
    weights : shape (n,), optional
        Inverse variances, trials or sampling weights. Only their ratios matter, unless λ is given,
        or the errors are "iid" with a known variance, such as that of 0/1 data.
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
    hypothesised = hypothesis(null, may_be_shape=True)
    if hypothesised.is_shape:
        shape.require_defaults(hypothesised, kernel=kernel, sketch=sketch, lam=lam, method=method)
    options = checked_options(
        family, link, power, kernel, sketch, sketch_size, lam, method, noise_var, errors, groups,
        max_lag, rng, tolerance,
    )  # fmt: skip

    async def of_shape(survey: Survey) -> DistanceResult:
        shape.require_one_number(survey, hypothesised)
        curve = term_lists.term_of_x(survey, hypothesised, options.kernel)
        found = await shape.test(
            survey, hypothesised, curve, options.family, options.noise_var, options.test, rng
        )
        return options.result(survey, found, [curve], hypothesised.name)

    async def work(survey: Survey) -> DistanceResult:
        if hypothesised.degree > 0:
            calls.check_link(survey, hypothesised, options.family)
        y = await outcome(survey, options.family, hypothesised, options.noise_var)
        tested = term_lists.tested_terms(survey, hypothesised, options.kernel)
        base = base_of(survey, hypothesised.degree)
        adjusting = term_lists.null_terms(survey, hypothesised, rng)
        found = await engine.test(
            y, base, adjusting, tested, options.test, (tested[0], options.fit_lam)
        )
        return options.result(survey, found, tested, hypothesised.name)

    with start_workers(n_threads, progress) as workers:
        data = calls.read(
            workers, nan_policy, hypothesised.degree >= 0, {"x": x, "y": y}, family=options.family,
            null=hypothesised.values, covariates=covariates, given=given, offset=offset,
            groups=groups, weights=weights, sparse=["y"],
        )  # fmt: skip
        return calls.run(data, of_shape if hypothesised.is_shape else work)


@dataclass(frozen=True)
class DistanceOptions:
    """The options that do not depend on the data or the null. `fit_lam` is the fit's rule."""

    family: Family
    noise_var: float | None
    kernel: KernelOptions
    test: TestOptions
    fit_lam: str
    method: str

    def result(
        self, survey: Survey, found: engine.Tested, tested: Sequence[Term], null: str
    ) -> DistanceResult:
        fields = test_fields(
            survey, found.results.evidence, tested[0], found.fit, self.family.description
        )
        del fields["statistics"], fields["zscores"], fields["best"]
        fields |= {"null": null, "method": self.method, "tolerance": self.test.tolerance}
        return DistanceResult(**fields, errors=found.errors)


def checked_options(
    family: str,
    link: str | None,
    power: float | None,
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
    tolerance: float,
) -> DistanceOptions:
    distribution = checked_family(family, link, power)
    variance_stated = noise_var is not None or method == "asymptotic"
    error_model = checked_errors(errors, groups, max_lag, variance_stated)
    variance = checked_noise_var(noise_var, error_model)
    rule, limit_law = checks.penalty(lam, ["scan", "gcv", "rate"]), None
    if checks.choice("method", method, ["exact", "asymptotic"]) == "asymptotic":
        limit_law, rule = evidence.two_sided, "rate" if rule == "scan" else rule
    of_x = KernelOptions(kernel, sketch, sketch_size, rng, rule == "scan", grows=rule == "scan")
    test = TestOptions(
        error_model,
        None if rule == "scan" else partial(lam_rules.candidates, rule),
        projected=of_x.automatic,
        limit_law=limit_law,
        tolerance=checks.not_negative("tolerance", tolerance),
    )
    fit_lam = "gcv" if rule == "gcv" else "reml"
    return DistanceOptions(distribution, variance, of_x, test, fit_lam, method)
