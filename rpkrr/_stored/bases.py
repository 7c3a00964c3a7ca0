"""The stored form of a design's functions: kernels, sketches, splines, factors and linear terms."""

from rpkrr._bases.coordinates import Composed, Coordinates, Monomials
from rpkrr._bases.design import Design, Dummies
from rpkrr._bases.factors import Factors
from rpkrr._bases.kernels.expansion import Expansion
from rpkrr._bases.kernels.kernel_functions import CallableKernel, RadialKernel, SobolevKernel
from rpkrr._bases.kernels.sketch_matrices import CsrMatrix, DenseMatrix, RandomMatrix, SparseMatrix
from rpkrr._bases.kernels.splines import Spline
from rpkrr._bases.linear import LinearColumns
from rpkrr._bases.local import BSplines, Indicators, LocalBasis, Multiplied, Number, Tensor
from rpkrr._bases.polynomials import CellPolynomial
from rpkrr._bases.stack import Stack
from rpkrr._bases.warps import Warp, Wrap
from rpkrr._stored.forms import Choice, Form, each, record

_KERNEL = Choice()
_KERNEL.add("radial", RadialKernel, "nu centre length_scale bounds")
_KERNEL.add("sobolev", SobolevKernel, "order periodic shift scale strict bounds")
_KERNEL.add("custom", CallableKernel, "function origin")

_SKETCH = Choice()
_SKETCH.add("layers", SparseMatrix, "size scale")
_SKETCH.add("dense", DenseMatrix, "size matrix")
_SKETCH.add("compressed rows", CsrMatrix, "size values columns starts")
_SKETCH.add("seeded", RandomMatrix, "size key signs")

_WARP = Choice()
_WARP.add("asinh", Warp, "centre width")
_WARP.add("cycle", Wrap, "period")

_SHARE = Form(
    lambda share: {"coef_names": list(share[0]), "matrix": share[1]},
    lambda stored: (tuple(stored["coef_names"]), stored["matrix"]),
)
_NUMBER = record(Number, "argument column centre scale")
_PART = Choice()
_PRODUCT = {
    "part": _PART.form,
    "factors": each(_PART.form),
    "numbers": each(_NUMBER),
}
_PART.add(
    "b-splines", BSplines, "argument column knots by_tangents", warp=_WARP.form, slant=_NUMBER
)
_PART.add("indicators", Indicators, "argument column width")
_PART.add("tensor", Tensor, outer=_PART.form, inner=_PART.form)
_PART.add("multiplied", Multiplied, **_PRODUCT)
_PART.add("cell polynomial", CellPolynomial, "monomials coef", shares=each(_SHARE), **_PRODUCT)

BASIS = Choice()
BASIS.add(
    "expansion",
    Expansion,
    "points whitener",
    kernel=_KERNEL.form,
    sketch_matrix=_SKETCH.form,
)
BASIS.add("spline", Spline, "knots coef", kernel=_KERNEL.form)
BASIS.add("local", LocalBasis, parts=each(_PART.form))
BASIS.add("coordinates", Coordinates, "argument columns embeddings")
BASIS.add("composed", Composed, basis=BASIS.form, coordinates=BASIS.form)
BASIS.add("monomials", Monomials, "loadings centre bound factors", basis=BASIS.form)
BASIS.add("stack", Stack, parts=each(BASIS.form))

DESIGN = record(
    Design,
    "intercept",
    basis=BASIS.form,
    linear=record(LinearColumns, "powers x_scaling numbers covariate_scaling mean whitener"),
    factors=record(Factors, "argument columns counts", terms=each(each(each(_NUMBER)))),
    dummies=each(record(Dummies, "argument column start")),
)
