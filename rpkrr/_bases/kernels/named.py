"""The kernels that callers name. A kernel says what it is, and binds to x as a function."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from rpkrr._bases.kernels.kernel_functions import (
    CallableKernel,
    KernelFunction,
    RadialKernel,
    SobolevKernel,
)
from rpkrr._ext import loops
from rpkrr._runtime import checks, limits
from rpkrr._runtime.types import Array

MAX_ORDER = loops.MAX_DEGREE // 2
#: The automatic ℓ is this many spreads, times √d. In the power study, a wider kernel gained on
#: polynomials and lost more on oscillations.
_LENGTH_SCALE = 0.7
#: 1.5 normal standard deviations: the quartiles set the spread only if there are outliers.
_IQR_TO_SPREAD = 1.112


@dataclass(frozen=True)
class Support:
    """Where x lies: its minima and maxima and a sample of rows, all less `origin`."""

    bounds: Array
    sample: Array
    origin: Array


def _length_scale(value: object) -> float | tuple[float, ...]:
    many = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)
    items = list(value) if many else [value]  # type: ignore[call-overload]
    scales = tuple(checks.positive("length_scale", item) for item in items)
    if not all(1 / limits.MAGNITUDE <= scale <= limits.MAGNITUDE for scale in scales):
        raise ValueError(f"length_scale must lie within a factor {limits.MAGNITUDE:g} of 1")
    return scales if many else scales[0]


def _domain(value: object) -> tuple[float, float]:
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != 2:
        raise TypeError(f"domain must be a pair (low, high); got {value!r}")
    low, high = (checks.real("domain", end) for end in value)
    if not 1 / limits.MAGNITUDE < high - low < limits.MAGNITUDE:
        raise ValueError(f"domain must have low < high, a finite distance apart; got {value!r}")
    return low, high


def _radial(nu: float, length_scale: float | Sequence[float] | Array, x: Support) -> RadialKernel:
    d = x.sample.shape[1]
    if np.ndim(length_scale) and np.size(length_scale) != d:
        raise ValueError(f"length_scale has {np.size(length_scale)} entries, but x has {d} columns")
    return RadialKernel(nu, np.median(x.sample, axis=0), np.ones(d) * length_scale)


def _bernoulli(
    order: int, periodic: bool, domain: Sequence[float] | None, x: Support
) -> SobolevKernel:
    if x.sample.shape[1] != 1:
        raise ValueError(
            f"a Sobolev kernel takes one column, but x has {x.sample.shape[1]}; "
            "use distance_test with a Gaussian or Matern kernel"
        )
    least, most = x.bounds[:, 0]
    low, span = least, (most - least) or 1.0
    if domain is not None:
        low, span = domain[0] - x.origin[0], domain[1] - domain[0]
    strict = domain is not None and not periodic
    kernel = SobolevKernel(order, periodic, float(low), float(1 / span), strict)
    kernel.require_inside(x.bounds)
    return kernel


@dataclass(frozen=True)
class Gaussian:
    """The kernel exp(−‖x − x′‖² / 2ℓ²) on x as given; ℓ is a number or one for each column."""

    __module__ = "rpkrr"
    length_scale: float | Sequence[float] = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "length_scale", _length_scale(self.length_scale))

    def _bind(self, x: Support) -> KernelFunction:
        return _radial(math.inf, self.length_scale, x)


@dataclass(frozen=True)
class Matern:
    """The Matérn kernel of √(2ν) ‖x − x′‖ / ℓ, for ν = 0.5, 1.5 or 2.5."""

    __module__ = "rpkrr"
    nu: float = 1.5
    length_scale: float | Sequence[float] = 1.0

    def __post_init__(self) -> None:
        if checks.real("nu", self.nu) not in (0.5, 1.5, 2.5):
            raise ValueError(f"nu must be 0.5, 1.5 or 2.5; got {self.nu}")
        object.__setattr__(self, "length_scale", _length_scale(self.length_scale))

    def _bind(self, x: Support) -> KernelFunction:
        return _radial(float(self.nu), self.length_scale, x)


@dataclass(frozen=True)
class PeriodicSobolev:
    """The kernel 1 + (−1)^(m−1) B₂ₘ({u − v}) / (2m)!, with x wrapped to `domain`.

    B is a Bernoulli polynomial and m is `order`, from 1 to 6. The domain is one period.
    """

    __module__ = "rpkrr"
    order: int = 2
    domain: tuple[float, float] = (0, 1)

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", checks.integer("order", self.order, 1, MAX_ORDER))
        object.__setattr__(self, "domain", _domain(self.domain))

    def _bind(self, x: Support) -> KernelFunction:
        return _bernoulli(self.order, True, self.domain, x)


@dataclass(frozen=True)
class Sobolev:
    """The periodic kernel plus Σₖ₌₁..ₘ Bₖ(u) Bₖ(v) / (k!)², with `domain` mapped to [0, 1].

    Order 2 gives cubic smoothing splines. With `domain=None` the data's range is used, and
    a fit continues beyond it as a polynomial of degree m − 1.
    """

    __module__ = "rpkrr"
    order: int = 2
    domain: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", checks.integer("order", self.order, 1, MAX_ORDER))
        if self.domain is not None:
            object.__setattr__(self, "domain", _domain(self.domain))

    def _bind(self, x: Support) -> KernelFunction:
        return _bernoulli(self.order, False, self.domain, x)


_Named: TypeAlias = Gaussian | Matern | PeriodicSobolev | Sobolev
Kernel: TypeAlias = _Named | Callable[[Array, Array], Array] | Literal["auto"]


def spreads(x: Support) -> Array:
    """Each column's standard deviation, or less if that is swollen by outliers."""
    span = x.bounds[1] - x.bounds[0]
    sample = x.sample - x.sample[0]
    lower, upper = np.quantile(sample, [0.25, 0.75], axis=0)
    deviation = sample.std(axis=0)
    spread = np.where(
        upper > lower, np.minimum(deviation, _IQR_TO_SPREAD * (upper - lower)), deviation
    )
    return np.where(spread > 0, spread, np.where(span > 0, span, 1.0))


def automatic_gaussian(x: Support, spread: Array, columns: int) -> RadialKernel:
    """Distances grow as the root of the number of columns, and so does the length scale."""
    kernel = _radial(math.inf, spread * _LENGTH_SCALE * math.sqrt(max(columns, 1)), x)
    return replace(kernel, bounds=x.bounds)


def bind(kernel: Kernel, x: Support) -> KernelFunction:
    """Fix a kernel's free scales from x. They never depend on y."""
    if isinstance(kernel, _Named):
        return kernel._bind(x)
    if isinstance(kernel, type):
        raise TypeError(f"kernel must be an instance, such as {kernel.__name__}(), not a class")
    if callable(kernel):
        return CallableKernel(kernel, x.origin)
    checks.choice("kernel", kernel, ["auto"], "a kernel such as rpkrr.Gaussian(), or a callable")
    if x.sample.shape[1] == 1:
        return replace(_bernoulli(2, False, None, x), bounds=x.bounds)
    return automatic_gaussian(x, spreads(x), int(np.count_nonzero(np.ptp(x.bounds, axis=0))))
