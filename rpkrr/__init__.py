"""Does y depend on x, and is that dependence linear? Tests by sketched kernel ridge regression.

Start with `distance_test`, or with `screen` for a whole table. `rpkrr.plot` and `rpkrr.sklearn`
need optional extras, and are imported on first use.
"""

import importlib
import importlib.metadata
import importlib.util
from types import ModuleType

if importlib.util.find_spec("rpkrr._ext.loops") is None:
    raise ImportError(
        f"rpkrr's compiled core is not in {__path__[0]}. Python started in a source checkout "
        "imports that folder instead of the installed package: start it elsewhere, or run "
        "`make install` there and use its .venv."
    )

from . import _config, datasets, theory
from ._adaptive import adaptive_test
from ._config import show_config
from ._distance import distance_test
from ._fit import KernelRidgeFit
from ._gram import SketchGram, sketch_gram
from ._kernels import Gaussian, Matern, PeriodicSobolev, Sobolev
from ._nulls import Polynomial
from ._quadratic import quadratic_form_sf
from ._regression import kernel_ridge
from ._results import AdaptiveResult, DistanceResult
from ._screen import screen
from ._warnings import RPKRRWarning

__all__ = [
    "AdaptiveResult",
    "DistanceResult",
    "Gaussian",
    "KernelRidgeFit",
    "Matern",
    "PeriodicSobolev",
    "Polynomial",
    "RPKRRWarning",
    "SketchGram",
    "Sobolev",
    "adaptive_test",
    "datasets",
    "distance_test",
    "kernel_ridge",
    "quadratic_form_sf",
    "screen",
    "show_config",
    "sketch_gram",
    "theory",
]
__version__ = importlib.metadata.version("rpkrr")

_config.apply_override()


def __getattr__(name: str) -> ModuleType:
    if name in ("plot", "sklearn"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
