"""`gam` as a scikit-learn regressor and classifier."""

import re
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import check_array, check_consistent_length, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from rpkrr._api.gam import gam
from rpkrr._input.columns import Frame, as_frame, text_of
from rpkrr._runtime.errors import UnknownValueError
from rpkrr._runtime.types import (
    Array,
    Data,
    Errors,
    FamilyName,
    LinkName,
    NanPolicy,
    Scale,
    Seed,
    Unknown,
)
from rpkrr._runtime.warnings import warn
from rpkrr.sklearn._checks import checked_column, checked_weights, seed


class _GAM(BaseEstimator):  # type: ignore[misc]
    formula: str
    unknown: Unknown
    n_threads: int | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = tags.input_tags.categorical = True
        tags.input_tags.allow_nan = self.unknown != "raise"
        return tags

    def _table(self, X: Data, reset: bool) -> Frame:
        """An array's columns are x0, x1 and so on; or those of the table that was fitted."""
        frame = as_frame(X, "X")
        if frame is not None and not frame.flat:
            if reset:
                validate_data(self, X, skip_check_array=True)
            return replace(frame, index=None)
        array = check_array(X, dtype=None, ensure_all_finite=False, input_name="X")
        validate_data(self, array, reset=reset, skip_check_array=True)
        names = [f"x{j}" for j in range(array.shape[1])] if reset else self._labels
        return Frame(list(array.T), names, flat=False)

    def _fit(self, X: Data, y: Array, sample_weight: Data, **more: Any) -> Self:
        table, options = self._table(X, reset=True), self.get_params(deep=False) | more
        formula = options.pop("formula")
        if not isinstance(formula, str) or re.match(r"[^(`]*~|\s*$", formula):
            raise ValueError(f'formula must be a right side, such as "s(x) + z"; got {formula!r}')
        check_consistent_length(table.series[0], y)
        response = "y"
        while response in map(text_of, table.labels):
            response += "_"
        data = Frame([*table.series, y], [*table.labels, response], flat=False)
        weights = None if sample_weight is None else checked_weights(sample_weight, len(y))
        options["rng"] = seed(options.pop("random_state"))
        del options["unknown"]
        self.fit_ = gam(f"{response} ~ {formula}", data, weights=weights, progress=False, **options)
        self._labels = table.labels
        return self

    def _predict(self, X: Data, scale: Scale) -> Array:
        check_is_fitted(self)
        table = self._table(X, reset=False)
        options: dict[str, Any] = {"scale": scale, "n_threads": self.n_threads, "progress": False}
        if self.unknown != "average":
            return self.fit_.predict(table, unknown=self.unknown, **options)
        try:
            return self.fit_.predict(table, **options)
        except UnknownValueError as error:
            warn(f"{str(error).rpartition('; pass')[0]}; the terms that need it are averaged")
            return self.fit_.predict(table, unknown="average", **options)


class GAMRegressor(RegressorMixin, _GAM):  # type: ignore[misc]
    """`rpkrr.gam` as a regressor of the mean. Its `formula` has no left side.

    X is a table; or an array, whose columns are x0, x1 and so on. An exposure goes in the formula,
    as `offset(log(exposure))`, and so follows its rows into every fold.

    Parameters
    ----------
    groups : column name, optional
        For errors="cluster".
    unknown : "average", "nan" or "raise"
        As in `AdditiveFit.predict`. A fold may lack a rare level, so the default is "average",
        with a warning when it is used.

    The others are those of `rpkrr.gam`, with `random_state` for its `rng`.

    Attributes
    ----------
    fit_ : rpkrr.AdditiveFit

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> from rpkrr.sklearn import GAMRegressor
    >>> x = np.random.default_rng(1).uniform(-3, 3, (2000, 1))
    >>> y = np.random.default_rng(2).normal(np.sin(x[:, 0]), 0.2)
    >>> bool(cross_val_score(GAMRegressor("s(x0)"), x, y).mean() > 0.9)
    True
    """

    __module__ = "rpkrr.sklearn"

    def __init__(
        self,
        formula: str,
        *,
        family: FamilyName = "gaussian",
        link: LinkName | None = None,
        power: float | None = None,
        errors: Errors = "auto",
        groups: Any = None,
        nan_policy: NanPolicy = "raise",
        unknown: Unknown = "average",
        random_state: Seed | np.random.RandomState = 0,
        n_threads: int | None = None,
    ) -> None:
        self.formula = formula
        self.family = family
        self.link = link
        self.power = power
        self.errors = errors
        self.groups = groups
        self.nan_policy = nan_policy
        self.unknown = unknown
        self.random_state = random_state
        self.n_threads = n_threads

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """`sample_weight` is `rpkrr.gam`'s `weights`."""
        column = column_or_1d(y, warn=True)
        return self._fit(X, checked_column("y", column, len(column)), sample_weight)

    def predict(self, X: Data) -> Array:
        """Return the fitted mean."""
        return self._predict(X, "response")


class GAMClassifier(ClassifierMixin, _GAM):  # type: ignore[misc]
    """`rpkrr.gam` with the binomial family, as a classifier of two classes.

    It is like `GAMRegressor`, and `fit_` is a model of the chance of `classes_[1]`.
    """

    __module__ = "rpkrr.sklearn"

    def __init__(
        self,
        formula: str,
        *,
        link: LinkName | None = None,
        errors: Errors = "auto",
        groups: Any = None,
        nan_policy: NanPolicy = "raise",
        unknown: Unknown = "average",
        random_state: Seed | np.random.RandomState = 0,
        n_threads: int | None = None,
    ) -> None:
        self.formula = formula
        self.link = link
        self.errors = errors
        self.groups = groups
        self.nan_policy = nan_policy
        self.unknown = unknown
        self.random_state = random_state
        self.n_threads = n_threads

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """`sample_weight` is `rpkrr.gam`'s `weights`."""
        labels = column_or_1d(y, warn=True)
        check_classification_targets(labels)
        classes, events = np.unique(labels, return_inverse=True)
        if len(classes) != 2:
            raise ValueError(
                f"Only binary classification is supported, but y has {len(classes):,} class"
                f"{'es' * (len(classes) > 1)}; for more, wrap it in OneVsRestClassifier"
            )
        self._fit(X, events, sample_weight, family="binomial")
        self.classes_ = classes
        return self

    def predict_proba(self, X: Data) -> Array:
        """Return the chance of each of the `classes_`, in a column each."""
        chances = self._predict(X, "response")
        return np.column_stack([1 - chances, chances])

    def decision_function(self, X: Data) -> Array:
        """Return the linear predictor, less its value where the two classes are equally likely."""
        return self._predict(X, "link") - self.fit_._fitted.curve.family.link.predictor(
            np.array(0.5)
        )

    def predict(self, X: Data) -> Array:
        """Return the likelier class."""
        scores = self.decision_function(X)
        if np.isnan(scores).any():
            raise ValueError(
                f"X has {np.isnan(scores).sum():,} rows without a prediction, which are in no "
                "class; predict_proba gives them NaN"
            )
        return np.asarray(self.classes_[(scores > 0).astype(np.intp)])
