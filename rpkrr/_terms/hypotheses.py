"""The null hypotheses that callers name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

from rpkrr._runtime import checks
from rpkrr._runtime.types import Array, Data, ShapeNull


@dataclass(frozen=True)
class Polynomial:
    """The null that f is a polynomial in the columns of x, of total degree at most `degree`."""

    __module__ = "rpkrr"
    degree: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", checks.integer("degree", self.degree, 0))


Null: TypeAlias = (
    Literal["zero", "constant", "linear", "additive"]
    | ShapeNull
    | Polynomial
    | Callable[[Array], Array]
    | Data
)


@dataclass(frozen=True)
class Hypothesis:
    """f is f₀ plus a polynomial; degree -1 is none at all. f₀ is a function, values, or 0."""

    name: str
    degree: int
    function: Callable[[Array], Array] | None = None
    values: Data = None
    #: Whether f may also hold any curve in each column alone.
    additive: bool = False
    #: Whether f may be any curve of a shape.
    is_shape: bool = False


_NAMED = {
    "zero": Hypothesis("zero", -1),
    "constant": Hypothesis("constant", 0),
    "linear": Hypothesis("linear", 1),
    "additive": Hypothesis("additive", 0, additive=True),
}
_SHAPES = {name: Hypothesis(name, 0, is_shape=True) for name in get_args(ShapeNull)}


def hypothesis(null: Null, may_be_shape: bool = False) -> Hypothesis:
    if isinstance(null, str) and null in _SHAPES and not may_be_shape:
        raise ValueError(f'null="{null}" is a shape, which only distance_test can test')
    if isinstance(null, Polynomial):
        return Hypothesis(f"polynomial of degree {null.degree}", null.degree)
    if null is Polynomial:
        raise TypeError("null must be an instance, such as Polynomial(2), not the class")
    if callable(null):
        return Hypothesis("the given function", -1, function=null)
    if isinstance(null, str) or not (hasattr(null, "__len__") or hasattr(null, "shape")):
        named = _NAMED | _SHAPES if may_be_shape else _NAMED
        return named[checks.choice("null", null, named, "a Polynomial, a callable or an array")]
    return Hypothesis("the given function", -1, values=null)
