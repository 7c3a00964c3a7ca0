"""Does y depend on x, and is that dependence linear? Tests by sketched kernel ridge regression.

Start with `distance_test`, or for a whole table with `gam`, `additive_model` or `screen`.
`rpkrr.plot` and `rpkrr.sklearn` need optional extras, and are imported on first use.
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

from rpkrr import _storage, causal, datasets, theory
from rpkrr._api.adaptive import adaptive_test
from rpkrr._api.additive import additive_model
from rpkrr._api.distance import distance_test
from rpkrr._api.gam import gam
from rpkrr._api.gram import SketchGram, sketch_gram
from rpkrr._api.independence import independence_test
from rpkrr._api.quadratic import quadratic_form_sf
from rpkrr._api.ridge import kernel_ridge
from rpkrr._api.screen import screen
from rpkrr._bases.kernels.named import Gaussian, Matern, PeriodicSobolev, Sobolev
from rpkrr._results.additive import AdditiveFit
from rpkrr._results.fit import KernelRidgeFit
from rpkrr._results.independence import IndependenceResult
from rpkrr._results.tests import AdaptiveResult, DistanceResult
from rpkrr._runtime import config
from rpkrr._runtime.config import show_config
from rpkrr._runtime.warnings import RPKRRWarning
from rpkrr._stored.loading import load
from rpkrr._terms.hypotheses import Polynomial

__all__ = [
    "AdaptiveResult",
    "AdditiveFit",
    "DistanceResult",
    "Gaussian",
    "IndependenceResult",
    "KernelRidgeFit",
    "Matern",
    "PeriodicSobolev",
    "Polynomial",
    "RPKRRWarning",
    "SketchGram",
    "Sobolev",
    "adaptive_test",
    "additive_model",
    "causal",
    "datasets",
    "distance_test",
    "gam",
    "independence_test",
    "kernel_ridge",
    "load",
    "quadratic_form_sf",
    "screen",
    "show_config",
    "sketch_gram",
    "theory",
]
__version__ = importlib.metadata.version("rpkrr")

config.apply_override()
_storage.register()


def __getattr__(name: str) -> ModuleType:
    if name in ("plot", "sklearn"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
