"""`kernel_ridge` as a scikit-learn regressor."""

from contextlib import nullcontext
from typing import Any, ClassVar, Literal, Self

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted, validate_data

from rpkrr._api.ridge import kernel_ridge
from rpkrr._bases.kernels.named import Kernel
from rpkrr._runtime.types import Array, Data, FamilyName, LinkName, Seed, Sketch
from rpkrr._runtime.warnings import collected, warn
from rpkrr.sklearn._checks import checked_column, checked_weights, seed

_LOST = (
    "Cross-validation passes it to `score` only with metadata routing and scoring=None, and never "
    "to `predict`; for those, fit rates with the exposure as sample_weight"
)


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

    __module__ = "rpkrr.sklearn"
    # With metadata routing, an offset goes wherever it is taken, without being asked for.
    __metadata_request__fit: ClassVar = {"offset": True}
    __metadata_request__predict: ClassVar = {"offset": True}
    __metadata_request__score: ClassVar = {"offset": True}

    def __init__(
        self,
        lam: float | Literal["reml", "gcv"] = "reml",
        *,
        family: FamilyName = "gaussian",
        link: LinkName | None = None,
        power: float | None = None,
        kernel: Kernel = "auto",
        sketch: Sketch = "auto",
        sketch_size: int | None = None,
        fit_intercept: bool = True,
        errors: Literal["auto", "iid", "robust", "hac"] = "auto",
        random_state: Seed | np.random.RandomState = 0,
        n_threads: int | None = None,
    ) -> None:
        self.lam = lam
        self.family = family
        self.link = link
        self.power = power
        self.kernel = kernel
        self.sketch = sketch
        self.sketch_size = sketch_size
        self.fit_intercept = fit_intercept
        self.errors = errors
        self.random_state = random_state
        self.n_threads = n_threads

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family != "gaussian"
        return tags

    def fit(self, X: Data, y: Data, sample_weight: Data = None, *, offset: Data = None) -> Self:
        """Fit to X of shape (n, d) and y of shape (n,) or (n, k).

        With `sample_weight` w, the objective is Σ w (y − fit)² / Σ w + λ‖f‖². Only the ratios of
        the weights matter: a weight of 2 is a row twice as precise, not two rows. `offset`, of
        shape (n,), is added to the linear predictor; `predict` and `score` then need one too.
        """
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, ensure_min_samples=3)
        data = {"x": X, "y": y}
        if offset is not None:
            data["offset"] = checked_column("offset", offset, len(X))
        if sample_weight is not None:
            weights = checked_weights(sample_weight, len(X))
            # With a mean of 1 over the rows that count, so that λ does not depend on their scale.
            data["weights"] = weights / weights[weights > 0].mean()
        options: dict[str, Any] = self.get_params(deep=False)
        options["rng"] = seed(options.pop("random_state"))
        # Doubts about Gaussian noise concern intervals, and this estimator only predicts. A
        # family's, such as separation, concern the fit.
        with collected() if self.family == "gaussian" else nullcontext():
            self.fit_ = kernel_ridge(**(data | options), progress=False)
        self._has_offset = offset is not None
        return self

    def predict(self, X: Data, *, offset: Data = None) -> Array:
        """Return the fitted mean. Without `offset`, that is taken as 0."""
        check_is_fitted(self)
        X = validate_data(self, X, reset=False)
        if offset is not None:
            offset = checked_column("offset", offset, len(X))
        elif getattr(self, "_has_offset", False):
            warn(f"offset is taken as 0, though the fit had one; pass offset=0 to mean so. {_LOST}")
        return self.fit_.predict(X, offset=offset, n_threads=self.n_threads, progress=False)

    def score(self, X: Data, y: Data, sample_weight: Data = None, *, offset: Data = None) -> float:
        """Return R² of the fitted mean. A fit that had an `offset` needs one here."""
        if offset is None and getattr(self, "_has_offset", False):
            raise ValueError(f"offset is needed to score a fit that had one. {_LOST}")
        return float(r2_score(y, self.predict(X, offset=offset), sample_weight=sample_weight))
