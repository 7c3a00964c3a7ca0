"""Sketched kernel ridge regression."""

from typing import Literal

from rpkrr import _kernels, _nulls, _sample
from rpkrr._fit import KernelRidgeFit
from rpkrr._fitting import Fitter
from rpkrr._runtime import checks
from rpkrr._runtime.types import Data, Errors, NanPolicy, Progress, Seed, Sketch
from rpkrr._runtime.workers import start_workers
from rpkrr._stats import diagnostics, evidence, model, noise


def kernel_ridge(
    x: Data,
    y: Data,
    *,
    lam: float | Literal["gcv"] = "gcv",
    fit_intercept: bool = True,
    covariates: Data = None,
    kernel: _kernels.Kernel = "auto",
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

    Parameters
    ----------
    lam : "gcv" or float
        The penalty, by default each response's own by generalised cross-validation.
        scikit-learn's alpha is nλ.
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
    hypothesis = _nulls.hypothesis(
        "constant" if checks.flag("fit_intercept", fit_intercept) else "zero"
    )
    assumed = noise.checked(errors, noise_var, groups, max_lag)
    rule = checks.penalty(lam, ["gcv"])

    def steps() -> KernelRidgeFit:
        sketched = model.fit(sample, hypothesis, kernel, sketch, sketch_size, rng)
        fixed = None if isinstance(rule, str) else evidence.form(sketched, 0, rule).lam
        fitter = Fitter(sketched, assumed, 0, fixed)
        if assumed.errors == "iid":
            # A given λ may leave signal in the residuals, which GCV's does not.
            checked = fitter if fixed is None else Fitter(sketched, assumed)
            diagnostics.inspect(sketched, checked.ridge, checked.pilot_residuals)
        return fitter.finish(fitter.estimates(tested=False))

    with start_workers(n_threads, progress) as workers:
        sample = _sample.read(
            workers, nan_policy, fit_intercept, {"x": x, "y": y},
            covariates=covariates, groups=groups, weights=weights,
        )  # fmt: skip
        return sample.run(steps)
