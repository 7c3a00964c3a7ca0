"""The null hypotheses that callers name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

from rpkrr._runtime import checks
from rpkrr._runtime.types import Array, Data


@dataclass(frozen=True)
class Polynomial:
    """The null that f is a polynomial in the columns of x, of total degree at most `degree`."""

    __module__ = "rpkrr"
    degree: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", checks.integer("degree", self.degree, 0))


Null: TypeAlias = (
    Literal["zero", "constant", "linear", "additive"] | Polynomial | Callable[[Array], Array] | Data
)

_DEGREES = {"zero": -1, "constant": 0, "linear": 1, "additive": 0}


@dataclass(frozen=True)
class Hypothesis:
    """f is f₀ plus a polynomial; degree -1 is none at all. f₀ is a function, values, or 0."""

    name: str
    degree: int
    function: Callable[[Array], Array] | None = None
    values: Data = None

    @property
    def additive(self) -> bool:
        """Whether f may also hold any curve in each column alone."""
        return self.name == "additive"


def hypothesis(null: Null) -> Hypothesis:
    if isinstance(null, Polynomial):
        return Hypothesis(f"polynomial of degree {null.degree}", null.degree)
    if null is Polynomial:
        raise TypeError("null must be an instance, such as Polynomial(2), not the class")
    if callable(null):
        return Hypothesis("the given function", -1, function=null)
    if isinstance(null, str) or not (hasattr(null, "__len__") or hasattr(null, "shape")):
        name = checks.choice("null", null, _DEGREES, "a Polynomial, a callable or an array")
        return Hypothesis(name, _DEGREES[name])
    return Hypothesis("the given function", -1, values=null)
