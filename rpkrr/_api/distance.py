"""The sketched distance test."""

from typing import Literal

from rpkrr._api import calls
from rpkrr._api.score_test import require_testable, score_test
from rpkrr._bases.kernels import Kernel
from rpkrr._inference import evidence, lam_rules
from rpkrr._inference.error_models.interface import checked_noise
from rpkrr._model import terms
from rpkrr._model.hypotheses import Null, hypothesis
from rpkrr._model.regression import known_mean, regress
from rpkrr._passes.survey import Survey
from rpkrr._results.tests import DistanceResult
from rpkrr._runtime import checks
from rpkrr._runtime.types import Data, Errors, Method, NanPolicy, Progress, Seed, Sketch
from rpkrr._runtime.workers import start_workers


def distance_test(
    x: Data,
    y: Data,
    *,
    null: Null = "constant",
    covariates: Data = None,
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
        An array, a list, or a pandas, Polars, PyArrow or Dask column or table.
    y : shape (n,) or (n, k)
        k responses are tested separately, from one pass over x.
    null : "zero", "constant", "linear", Polynomial, callable or array
        "constant" asks whether y depends on x, and "linear" whether it does so linearly. A
        callable of x (given in blocks of rows) or an array of n values is a known f₀.
    covariates : shape (n,) or (n, p), optional
        Linear terms of the null model. Categorical columns are encoded.
    kernel : "auto", Gaussian, Matern, Sobolev, PeriodicSobolev or callable
        "auto" is Sobolev for one column, else Gaussian with scales from x. A callable maps
        arrays of shapes (a, d) and (b, d) to one of shape (a, b).
    sketch : "auto", "nystrom", "sparse", "gaussian", "rademacher", "eigen", "exact" or matrix
        The first three are linear in n, and "auto" is "nystrom". A dense or SciPy sparse
        matrix of shape (s, n) is used as given.
    sketch_size : int, optional
        By default a size at which power has stopped growing, at most 256.
    lam : "scan", "gcv", "rate" or float
        "scan" takes the smallest p-value over a grid of λ, and "rate" is the paper's rate for
        testing. Under method="asymptotic", which cannot pay for a search, "scan" means "rate".
    method : "exact" or "asymptotic"
        The finite-sample upper tail, with any search over λ paid for; or the paper's two-sided
        normal rule as printed.
    noise_var : float, optional
        The noise variance, if it is known.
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
    noise = checked_noise(errors, noise_var, groups, max_lag)
    rule = checks.penalty(lam, ["scan", "gcv", "rate"])
    limit_law = None
    if checks.choice("method", method, ["exact", "asymptotic"]) == "asymptotic":
        limit_law, rule = evidence.two_sided, "rate" if rule == "scan" else rule

    def steps(data: Survey) -> DistanceResult:
        model = terms.kernel_model(data, hypothesised, kernel, sketch, sketch_size, rng)
        regression = regress(data, model, known_mean(data, hypothesised))
        require_testable(regression, noise)
        question = evidence.Question(lam_rules.candidates(regression, rule), limit_law)
        outcome = score_test(regression, question, noise)
        return outcome.distance_result(hypothesised.name, method)

    with start_workers(n_threads, progress) as workers:
        data = calls.read(
            workers, nan_policy, hypothesised.degree >= 0, {"x": x, "y": y},
            null=hypothesised.values, covariates=covariates, groups=groups, weights=weights,
        )  # fmt: skip
        return calls.run(data, steps)
