"""The simulated designs of Liu, Shang and Cheng, sections 6.1 and 6.2."""

import numpy as np
import numpy.typing as npt
import scipy.special

from rpkrr._runtime import checks
from rpkrr._runtime.types import Array, Seed

__all__ = ["beta_mixture", "make_beta_mixture", "make_polynomial", "polynomial"]


def beta_mixture(x: npt.ArrayLike) -> Array:
    """The first design's signal, 3 β₃₀,₁₇(x) + 2 β₃,₁₁(x), where β is the beta density."""
    u = np.clip(np.asarray(x, float), 0.0, 1.0)

    def density(a: int, b: int) -> Array:
        return u ** (a - 1) * (1 - u) ** (b - 1) / scipy.special.beta(a, b)

    return 3 * density(30, 17) + 2 * density(3, 11)


def polynomial(x: npt.ArrayLike) -> Array:
    """The second design's signal, x₁² + 2x₁x₂ + 4x₁x₂x₃, for x of shape (n, 3)."""
    rows = np.asarray(x, float)
    if rows.ndim != 2 or rows.shape[1] != 3:
        raise ValueError(f"x must have shape (n, 3); got {rows.shape}")
    a, b, c = rows.T
    return a * (a + 2 * b + 4 * b * c)


def _with_noise(x: Array, signal: Array, c: float, rng: np.random.Generator) -> tuple[Array, Array]:
    return x, checks.real("c", c) * signal + rng.standard_normal(len(x))


def make_beta_mixture(n: int, c: float = 0.0, *, rng: Seed = None) -> tuple[Array, Array]:
    """Draw x uniform on [0, 1], and y = c * beta_mixture(x) + N(0, 1). c = 0 is the null.

    Examples
    --------
    >>> x, y = rpkrr.datasets.make_beta_mixture(512, c=0.02, rng=0)
    >>> x.shape, y.shape
    ((512,), (512,))
    """
    generator = checks.generator(rng)
    x = generator.random(checks.integer("n", n, 1))
    return _with_noise(x, beta_mixture(x), c, generator)


def make_polynomial(n: int, c: float = 0.0, *, rng: Seed = None) -> tuple[Array, Array]:
    """Draw x from N(0, I₃), and y = c * polynomial(x) + N(0, 1). c = 0 is the null."""
    generator = checks.generator(rng)
    x = generator.standard_normal((checks.integer("n", n, 1), 3))
    return _with_noise(x, polynomial(x), c, generator)
