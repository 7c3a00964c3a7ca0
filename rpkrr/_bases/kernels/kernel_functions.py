"""Kernel functions k(a, b), with their location and scale fixed from the data.

Each is k(a, b) = polynomial(a) . polynomial(b) + block(a, b). The first part is kept apart
because at high Sobolev orders it would swamp the second in float64.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rpkrr._bases.kernels import bernoulli
from rpkrr._ext import loops
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array

#: No default sketch is larger: power stopped growing well before it in every study.
LARGEST_DEFAULT = 256


class KernelFunction(ABC):
    """The defaults here are those of exponentially decaying eigenvalues."""

    @abstractmethod
    def points(self, x: Array) -> Array:
        """Map rows of x to the coordinates that the other methods take."""

    @abstractmethod
    def block(self, a: Array, b: Array) -> Array: ...

    @abstractmethod
    def describe(self) -> str: ...

    def against(self, b: Array) -> Callable[[Array], Array]:
        """`block` with its second argument fixed, for repeated use."""
        return lambda a: self.block(a, b)

    def require_inside(self, x: Array) -> None:  # noqa: B027
        """Refuse rows of x outside the kernel's domain, if it has one."""

    def polynomial(self, a: Array) -> Array:
        return np.empty((len(a), 0))

    def diagonal(self, a: Array) -> Array:
        runs = (a[i : i + 64] for i in range(0, len(a), 64))
        return np.concatenate([self.block(run, run).diagonal() for run in runs])

    def default_size(self, n: int) -> int:
        """Table 1's size for testing, above a floor that the power study found ample."""
        return min(max(112, math.ceil(math.log(n) ** 2)), LARGEST_DEFAULT)

    def rate(self, n: int, trace: float, mean_weight: float) -> float:
        """Table 1's λ for testing, on the scale of this kernel's spectrum."""
        return trace * math.sqrt(math.log(n)) / n


class CompiledKernel(KernelFunction):
    """A kernel that the vector loops know."""

    @property
    @abstractmethod
    def code(self) -> tuple[int, Array]: ...

    def block(self, a: Array, b: Array) -> Array:
        return self.against(b)(a)

    def against(self, b: Array) -> Callable[[Array], Array]:
        laid_out = loops.transposed(b)
        return lambda a: loops.kernel_block(*self.code, a, laid_out)[:, : len(b)]

    def diagonal(self, a: Array) -> Array:
        return np.full(len(a), self.block(a[:1], a[:1])[0, 0])


@dataclass(frozen=True, eq=False)
class RadialKernel(CompiledKernel):
    """Matérn, or Gaussian if nu is infinite.

    The automatic one keeps the data's `bounds`, beyond which a fit goes on as a line.
    """

    nu: float
    centre: Array
    length_scale: Array
    bounds: Array | None = None

    @cached_property
    def code(self) -> tuple[int, Array]:
        return loops.KINDS["gaussian" if self.nu == math.inf else f"matern{self.nu}"], np.ones(1)

    def points(self, x: Array) -> Array:
        unit = math.sqrt(math.log2(math.e) / 2 if self.nu == math.inf else 2 * self.nu)
        points = np.empty(x.shape)
        scale, shift = np.full(x.shape[1], unit) / self.length_scale, np.zeros(x.shape[1])
        loops.standardise(np.asarray(x, float), self.centre, scale, shift, points)
        return points

    def describe(self) -> str:
        return "Gaussian" if self.nu == math.inf else f"Matérn {self.nu}"

    @property
    def _order(self) -> float:
        return self.nu / len(self.centre) + 0.5

    def default_size(self, n: int) -> int:
        rate = math.ceil(2.5 * n ** (2 / (4 * self._order + 1)))
        return min(max(super().default_size(n), rate), LARGEST_DEFAULT)

    def rate(self, n: int, trace: float, mean_weight: float) -> float:
        if self.nu == math.inf:
            return super().rate(n, trace, mean_weight)
        return trace * n ** (-4 * self._order / (4 * self._order + 1))


def sobolev_size(order: int, n: int) -> int:
    """Twice Table 1's size for testing, above a floor that the power study found ample."""
    return min(max(40, 2 * math.ceil(n ** (2 / (4 * order + 1)))), LARGEST_DEFAULT)


@dataclass(frozen=True, eq=False)
class SobolevKernel(CompiledKernel):
    """The Sobolev kernels, on u = (x - shift) * scale. `strict` forbids u outside [0, 1].

    The automatic one keeps the data's `bounds`, as a `RadialKernel` does.
    """

    order: int
    periodic: bool
    shift: float
    scale: float
    strict: bool
    bounds: Array | None = None

    @property
    def sign(self) -> float:
        return (-1.0) ** (self.order - 1)

    @cached_property
    def code(self) -> tuple[int, Array]:
        even = np.array(bernoulli.centred(2 * self.order)[::-2], float)
        return loops.KINDS["bernoulli"], self.sign * even

    def points(self, x: Array) -> Array:
        u = (x - self.shift) * self.scale
        return u - np.floor(u) if self.periodic else u

    def polynomial(self, a: Array) -> Array:
        return bernoulli.table(1 if self.periodic else self.order + 1, a[:, 0])

    def require_inside(self, x: Array) -> None:
        if not self.strict:
            return
        low, high = self.points(np.array([x.min(), x.max()]))
        if low < -1e-12 or high > 1 + 1e-12:
            raise DataValueError(
                "x", "x has values outside the kernel's domain; widen it, or use domain=None"
            )

    def describe(self) -> str:
        return f"{'periodic ' * self.periodic}Sobolev of order {self.order}"

    def default_size(self, n: int) -> int:
        return sobolev_size(self.order, n)

    def rate(self, n: int, trace: float, mean_weight: float) -> float:
        m = self.order
        return mean_weight * (2 * math.pi) ** (-2 * m) * n ** (-4 * m / (4 * m + 1))


@dataclass(frozen=True, eq=False)
class CallableKernel(KernelFunction):
    """The caller's function. It gets copies, so it may do as it likes with them."""

    function: Callable[[Array, Array], Array]
    origin: Array

    def points(self, x: Array) -> Array:
        return x + self.origin

    def block(self, a: Array, b: Array) -> Array:
        values = np.asarray(self.function(a.copy(), b.copy()))
        if values.shape != (len(a), len(b)):
            raise ValueError(
                f"kernel must return shape {(len(a), len(b))} for arguments of shapes {a.shape} "
                f"and {b.shape}; got {values.shape}"
            )
        if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
            raise ValueError("kernel returned values that are not finite real numbers")
        return values.astype(np.float64)

    def describe(self) -> str:
        return "custom"
