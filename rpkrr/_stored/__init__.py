"""The stored form of results and fits."""

import dataclasses
from typing import Any

from rpkrr._api.additive_call import AdditiveCall
from rpkrr._api.gram import SketchGram
from rpkrr._bases.coordinates import Composed, Coordinates, Monomials
from rpkrr._bases.design import Design
from rpkrr._bases.kernels.expansion import Expansion
from rpkrr._bases.kernels.kernel_functions import CallableKernel, RadialKernel, SobolevKernel
from rpkrr._bases.kernels.sketch_matrices import CsrMatrix, DenseMatrix, RandomMatrix, SparseMatrix
from rpkrr._bases.kernels.splines import Spline
from rpkrr._bases.linear import LinearTerms
from rpkrr._bases.local import BSplines, Indicators, LocalBasis, Multiplied, Number, Tensor
from rpkrr._bases.polynomials import CellPolynomial
from rpkrr._bases.stack import Stack
from rpkrr._bases.warps import Warp, Wrap
from rpkrr._families.families import Family
from rpkrr._inference.distance import Distance
from rpkrr._inference.uncertainty import GroupInfluence, Uncertainty
from rpkrr._input.encoding import Code, Encoding
from rpkrr._input.recipes import Derived, Recipe
from rpkrr._results.additive import AdditiveFit, TableSource
from rpkrr._results.digest import DataDigest, Marginal
from rpkrr._results.fit import KernelRidgeFit
from rpkrr._results.fitted_function import Absorbed, FittedFunction
from rpkrr._results.independence import IndependenceResult
from rpkrr._results.prediction import Fitted, Predictor
from rpkrr._results.spread import Spread
from rpkrr._results.stored_terms import StoredTerm
from rpkrr._results.tests import AdaptiveResult, DistanceResult
from rpkrr._runtime.warnings import collected
from rpkrr._terms.specifications import Specification
from rpkrr.theory import EigenTail, Rates, Satisfiability

_CLASSES: dict[str, Any] = {
    "additive call": AdditiveCall,
    "gram": SketchGram,
    "coordinates": Coordinates,
    "composed": Composed,
    "monomials": Monomials,
    "design": Design,
    "expansion": Expansion,
    "radial": RadialKernel,
    "bernoulli": SobolevKernel,
    "custom": CallableKernel,
    "layers": SparseMatrix,
    "given": DenseMatrix,
    "compressed": CsrMatrix,
    "seeded": RandomMatrix,
    "spline": Spline,
    "side": LinearTerms,
    "b-splines": BSplines,
    "indicators": Indicators,
    "tensor": Tensor,
    "number": Number,
    "multiplied": Multiplied,
    "local": LocalBasis,
    "cell polynomial": CellPolynomial,
    "stack": Stack,
    "warp": Warp,
    "wrap": Wrap,
    "family": Family,
    "distance from the null": Distance,
    "influence": GroupInfluence,
    "uncertainty": Uncertainty,
    "code": Code,
    "encoding": Encoding,
    "derived": Derived,
    "recipe": Recipe,
    "source": TableSource,
    "additive": AdditiveFit,
    "marginal": Marginal,
    "outline": DataDigest,
    "fit": KernelRidgeFit,
    "absorbed": Absorbed,
    "curve": FittedFunction,
    "independence": IndependenceResult,
    "fitted": Fitted,
    "predictor": Predictor,
    "spread": Spread,
    "term": StoredTerm,
    "distance": DistanceResult,
    "adaptive": AdaptiveResult,
    "specification": Specification,
    "rates": Rates,
    "eigen tail": EigenTail,
    "satisfiability": Satisfiability,
}
_TAGS = {cls: tag for tag, cls in _CLASSES.items()}
RESULTS = (
    AdaptiveResult,
    AdditiveFit,
    DistanceResult,
    EigenTail,
    IndependenceResult,
    KernelRidgeFit,
    Rates,
    Satisfiability,
    SketchGram,
)


def describe(value: Any) -> Any:
    if isinstance(value, DistanceResult) and callable(value._fit):
        with collected():
            value = dataclasses.replace(value, _fit=value._fit())
    if type(value) in _TAGS:
        fields = {f.name: describe(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"tag": _TAGS[type(value)], "fields": fields}
    return tuple(map(describe, value)) if type(value) is tuple else value


def restore(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(restore, value))
    if type(value) is not dict:
        return value
    return _CLASSES[value["tag"]](**{name: restore(item) for name, item in value["fields"].items()})
