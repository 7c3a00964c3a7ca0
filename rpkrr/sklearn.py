"""`kernel_ridge` as a scikit-learn regressor. Needs scikit-learn."""

from typing import Any, Literal, Self

import numpy as np

from rpkrr._api.ridge import kernel_ridge
from rpkrr._bases.kernels import Kernel
from rpkrr._runtime.types import Array, Data, Seed, Sketch
from rpkrr._runtime.warnings import collected

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "rpkrr.sklearn needs scikit-learn 1.6, from rpkrr's `sklearn` extra"
    ) from error

__all__ = ["SketchedKernelRidge"]


class SketchedKernelRidge(MultiOutputMixin, RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Sketched kernel ridge regression, with λ chosen by GCV unless it is given.

    The parameters are those of `rpkrr.kernel_ridge`, with `random_state` for its `rng`.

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
        lam: float | Literal["gcv"] = "gcv",
        *,
        kernel: Kernel = "auto",
        sketch: Sketch = "auto",
        sketch_size: int | None = None,
        fit_intercept: bool = True,
        random_state: Seed = 0,
        n_threads: int | None = None,
    ) -> None:
        self.lam = lam
        self.kernel = kernel
        self.sketch = sketch
        self.sketch_size = sketch_size
        self.fit_intercept = fit_intercept
        self.random_state = random_state
        self.n_threads = n_threads

    def fit(self, X: Data, y: Data) -> Self:
        """Fit to X of shape (n, d) and y of shape (n,) or (n, k)."""
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, ensure_min_samples=3)
        options: dict[str, Any] = self.get_params(deep=False)
        rng = options.pop("random_state")
        if isinstance(rng, np.random.RandomState):
            rng = rng.randint(2**31)
        # Doubts about the noise concern intervals, and this estimator only predicts.
        with collected():
            self.fit_ = kernel_ridge(X, y, rng=rng, progress=False, **options)
        return self

    def predict(self, X: Data) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, reset=False)
        return self.fit_.predict(X, n_threads=self.n_threads, progress=False)
