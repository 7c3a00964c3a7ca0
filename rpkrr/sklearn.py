"""`kernel_ridge` as a scikit-learn regressor. Needs scikit-learn."""

from contextlib import nullcontext
from typing import Any, Literal, Self

import numpy as np

from rpkrr._api.ridge import kernel_ridge
from rpkrr._bases.kernels import Kernel
from rpkrr._passes.survey import PILOT_ROWS
from rpkrr._runtime.types import Array, Data, FamilyName, Seed, Sketch
from rpkrr._runtime.warnings import collected

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "rpkrr.sklearn needs scikit-learn 1.6, from rpkrr's `sklearn` extra"
    ) from error

__all__ = ["SketchedKernelRidge"]


def _seed(random_state: Seed | np.random.RandomState) -> Seed:
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int(check_random_state(random_state).randint(2**31 - 1))
    return random_state


def _checked_column(name: str, values: Data, n: int) -> Array:
    given = np.full(n, values) if np.isscalar(values) else values
    column = check_array(given, ensure_2d=False, dtype=np.float64, input_name=name)
    if column.shape != (n,):
        raise ValueError(f"{name} must have shape ({n},); got {column.shape}")
    return np.asarray(column)


def _checked_weights(sample_weight: Data, n: int) -> Array:
    weights = _checked_column("sample_weight", sample_weight, n)
    if weights.min() < 0:
        raise ValueError(f"sample_weight must not be negative; the least is {weights.min():g}")
    if not weights.any():
        raise ValueError("sample_weight is zero for every row")
    return weights


def _weighted(rows: dict[str, Array], weights: Array) -> dict[str, Array]:
    """`kernel_ridge`'s data for these weights, under which λ has the same meaning either way.

    The kernel's default scale and its landmarks ignore weights. So whole numbers repeat their
    rows, unless that would make more than the pilot's number, of which both see only a sample.
    """
    if weights.sum() <= PILOT_ROWS and (weights % 1 == 0).all():
        counts = weights.astype(np.intp)
        return {name: np.repeat(values, counts, axis=0) for name, values in rows.items()}
    return rows | {"weights": weights / weights[weights > 0].mean()}


class SketchedKernelRidge(MultiOutputMixin, RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Sketched kernel ridge regression, with λ chosen by REML unless it is given.

    The parameters are those of `rpkrr.kernel_ridge`, with `random_state` for its `rng`. As
    elsewhere in scikit-learn, None draws from NumPy's global generator. Under any `family` it is
    a regressor of the mean: for "binomial", `predict` gives probabilities.

    Attributes
    ----------
    fit_ : rpkrr.KernelRidgeFit
        The fit, with its λ, degrees of freedom and intervals.

    Examples
    --------
    >>> from rpkrr.sklearn import SketchedKernelRidge
    >>> x, y = rpkrr.datasets.make_polynomial(2000, c=1.0, rng=1)
    >>> SketchedKernelRidge().fit(x, y).score(x, y) > 0.85
    True
    """

    def __init__(
        self,
        lam: float | Literal["reml", "gcv"] = "reml",
        *,
        family: FamilyName = "gaussian",
        kernel: Kernel = "auto",
        sketch: Sketch = "auto",
        sketch_size: int | None = None,
        fit_intercept: bool = True,
        random_state: Seed | np.random.RandomState = 0,
        n_threads: int | None = None,
    ) -> None:
        self.lam = lam
        self.family = family
        self.kernel = kernel
        self.sketch = sketch
        self.sketch_size = sketch_size
        self.fit_intercept = fit_intercept
        self.random_state = random_state
        self.n_threads = n_threads

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family != "gaussian"
        return tags

    def fit(self, X: Data, y: Data, sample_weight: Data = None, *, offset: Data = None) -> Self:
        """Fit to X of shape (n, d) and y of shape (n,) or (n, k).

        With `sample_weight` w, the objective is Σ w (y − fit)² / Σ w + λ‖f‖². `offset`, of
        shape (n,), is added to the linear predictor.
        """
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, ensure_min_samples=3)
        data = {"x": X, "y": y}
        if offset is not None:
            data["offset"] = _checked_column("offset", offset, len(X))
        if sample_weight is not None:
            data = _weighted(data, _checked_weights(sample_weight, len(X)))
        options: dict[str, Any] = self.get_params(deep=False)
        options["rng"] = _seed(options.pop("random_state"))
        # Doubts about Gaussian noise concern intervals, and this estimator only predicts. A
        # family's, such as separation, concern the fit.
        with collected() if self.family == "gaussian" else nullcontext():
            self.fit_ = kernel_ridge(**(data | options), progress=False)
        return self

    def predict(self, X: Data, *, offset: Data = None) -> Array:
        """Return the fitted mean. Without `offset`, as in `score`, that is taken as 0."""
        check_is_fitted(self)
        X = validate_data(self, X, reset=False)
        if offset is not None:
            offset = _checked_column("offset", offset, len(X))
        return self.fit_.predict(X, offset=offset, n_threads=self.n_threads, progress=False)
