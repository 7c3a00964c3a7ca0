"""Sketched kernel ridge regression."""

from typing import Literal

from rpkrr._api import calls, engine
from rpkrr._bases.kernels.named import Kernel
from rpkrr._families.families import checked_family
from rpkrr._fit.outcome import outcome
from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._fit.spectrum import decompose
from rpkrr._inference import many_levels
from rpkrr._inference.error_models import checked_errors, checked_noise_var, settled
from rpkrr._results.fit import KernelRidgeFit
from rpkrr._runtime import checks
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import (
    Data,
    Errors,
    FamilyName,
    LinkName,
    NanPolicy,
    Progress,
    Seed,
    Sketch,
)
from rpkrr._runtime.workers import start_workers
from rpkrr._sweep.survey import Survey
from rpkrr._terms import term_lists
from rpkrr._terms.base import base_of
from rpkrr._terms.hypotheses import hypothesis


def _require_x_undetermined(fit: RidgeFit) -> None:
    term = fit.terms[0]
    if "covariates" in fit.working.survey.ranges and not term.eliminated:
        covariates = fit.working.with_terms([]).fitted()
        if not decompose(covariates, term, term.components[0].features, projected=True).rank:
            raise DataValueError(
                "x",
                "the covariates determine x, as a factor does a column that is constant within "
                "its levels, so nothing is left to fit",
            )


def kernel_ridge(
    x: Data,
    y: Data,
    *,
    lam: float | Literal["reml", "gcv"] = "reml",
    fit_intercept: bool = True,
    covariates: Data = None,
    family: FamilyName = "gaussian",
    link: LinkName | None = None,
    power: float | None = None,
    offset: Data = None,
    kernel: Kernel = "auto",
    sketch: Sketch = "auto",
    sketch_size: int | None = None,
    noise_var: float | None = None,
    errors: Errors = "auto",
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
    With one column and the default kernel and λ, f is a free line plus a penalised curve; a
    factor's levels are not penalised.

    Parameters
    ----------
    lam : "reml", "gcv" or float
        The penalty, by default each response's own by restricted maximum likelihood. "gcv" is the
        paper's rule, which may interpolate a small sample. scikit-learn's alpha is nλ.
    fit_intercept : bool
        Add an unpenalised constant. The covariates are never penalised.
    errors : "auto", "iid", "robust", "cluster" or "hac"
        The noise that intervals and standard errors allow for. The last two
        may also raise the default λ, so that the curve does not follow dependent noise.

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
    distribution = checked_family(family, link, power)
    asked = checked_errors(errors, groups, max_lag, variance_stated=noise_var is not None)
    variance, rule = checked_noise_var(noise_var, asked), checks.penalty(lam, ["reml", "gcv"])
    of_x = term_lists.KernelOptions(
        kernel, sketch, sketch_size, rng, rule == "reml", grows=isinstance(rule, str)
    )

    async def work(survey: Survey) -> KernelRidgeFit:
        y = await outcome(survey, distribution, noise_var=variance)
        term = term_lists.term_of_x(survey, hypothesised, of_x)
        base = base_of(survey, hypothesised.degree)
        error_model, y = await settled(asked, y, base, [term])
        term = many_levels.eliminated_among([term], base, error_model, y).get(term, term)
        request = engine.FitRequest(
            base, (term,), survey.responses, rule, require=_require_x_undetermined
        )
        return engine.kernel_ridge_fit(y, error_model, await request.parts(y, error_model))

    with start_workers(n_threads, progress) as workers:
        data = calls.read(
            workers, nan_policy, fit_intercept, {"x": x, "y": y}, family=distribution,
            covariates=covariates, offset=offset, groups=groups, weights=weights,
        )  # fmt: skip
        return calls.run(data, work)
