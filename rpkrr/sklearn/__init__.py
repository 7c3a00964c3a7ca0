"""rpkrr's fits as scikit-learn estimators. Needs scikit-learn."""

try:
    from rpkrr.sklearn._gam import GAMClassifier, GAMRegressor
    from rpkrr.sklearn._ridge import SketchedKernelRidge
except ImportError as error:
    raise ImportError(
        "rpkrr.sklearn needs scikit-learn 1.6, from rpkrr's `sklearn` extra"
    ) from error

__all__ = ["GAMClassifier", "GAMRegressor", "SketchedKernelRidge"]
