"""Sketched kernel ridge regression."""

from typing import Literal

from rpkrr._api import calls, steps
from rpkrr._bases.kernels import Kernel
from rpkrr._inference.error_models.interface import checked_noise
from rpkrr._model.builders import Smoother
from rpkrr._model.families import checked_family
from rpkrr._model.hypotheses import hypothesis
from rpkrr._model.likelihood import likelihood
from rpkrr._passes.survey import Survey
from rpkrr._results.fit import KernelRidgeFit
from rpkrr._runtime import checks
from rpkrr._runtime.types import Data, Errors, FamilyName, NanPolicy, Progress, Seed, Sketch
from rpkrr._runtime.workers import start_workers


def kernel_ridge(
    x: Data,
    y: Data,
    *,
    lam: float | Literal["reml", "gcv"] = "reml",
    fit_intercept: bool = True,
    covariates: Data = None,
    family: FamilyName = "gaussian",
    offset: Data = None,
    kernel: Kernel = "auto",
    sketch: Sketch = "auto",
    sketch_size: int | None = None,
    noise_var: float | None = None,
    errors: Errors = "iid",
    groups: Data = None,
    max_lag: int | None = None,
    weights: Data = None,
    nan_policy: NanPolicy = "raise",
    rng: Seed = 0,
    n_threads: int | None = None,
    progress: Progress = "auto",
) -> KernelRidgeFit:
    """Fit y = f(x) + covariates @ β by minimising Σ w (y − fit)² / n + λ‖f‖² over the sketch.

    Under a `family` that is the linear predictor, and the deviance stands for the sum of squares.

    Parameters
    ----------
    lam : "reml", "gcv" or float
        The penalty, by default each response's own by restricted maximum likelihood. "gcv" is the
        paper's rule, which may interpolate a small sample. scikit-learn's alpha is nλ.
    fit_intercept : bool
        Add an unpenalised constant. The covariates are never penalised.
    errors : "iid", "robust", "cluster" or "hac"
        The noise that intervals and standard errors allow for. It does not change the fit.

    The other parameters are those of `distance_test`.

    Returns
    -------
    KernelRidgeFit

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> x = rng.uniform(0, 6, 100_000)
    >>> fit = rpkrr.kernel_ridge(x, np.sin(x) + rng.standard_normal(x.size))
    >>> fit.predict([1.5, 4.5]).round(1)
    array([ 1., -1.])
    >>> lower, upper = fit.interval([1.5, 4.5], level=0.99)
    >>> bool(lower[0] < np.sin(1.5) < upper[0])
    True
    """
    hypothesised = hypothesis("constant" if checks.flag("fit_intercept", fit_intercept) else "zero")
    noise = checked_noise(errors, noise_var, groups, max_lag)
    rule = checks.penalty(lam, ["reml", "gcv"])
    smoother = Smoother(
        kernel, sketch, sketch_size, rng, ranks=rule == "reml", serial=errors == "hac"
    )
    distribution = checked_family(family)

    def work(data: Survey) -> KernelRidgeFit:
        task = steps.Task(likelihood(data, distribution, hypothesised, noise.variance), noise, rule)
        found = steps.refined_answer(task, hypothesised, smoother, refine=isinstance(rule, str))
        fit = steps.conclude(task, found)
        assert fit is not None
        return fit

    with start_workers(n_threads, progress) as workers:
        data = calls.read(
            workers, nan_policy, fit_intercept, {"x": x, "y": y}, family=distribution,
            covariates=covariates, offset=offset, groups=groups, weights=weights,
        )  # fmt: skip
        return calls.run(data, work)
