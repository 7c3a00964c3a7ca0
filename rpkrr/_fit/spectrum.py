"""The s×s decomposition Δ = U diag(μ / (μ + λ)) Uᵀ, which serves every λ, and the scores Uᵀr.

`_ext/spectra.pyx` makes it. H is the hat matrix of the other terms, and Q is their basis.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rpkrr._bases.local import LocalBasis
from rpkrr._ext import spectra
from rpkrr._fit.working_model import Regression
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._solve.least_squares import Regressed
from rpkrr._terms.terms import SketchedKernel, Term


class Beside(NamedTuple):
    """What a null's fit knows of some further columns B of its design, with a row for each.

    `gram` is BᵀWB, of which absorbed levels have taken the part `between`. The next three are those
    of `Regressed`. `cross` is BᵀWr, and `probe` is B at a generic combination of rows.
    """

    gram: Array
    between: Array | None
    in_null: Array
    explained: Array
    rough: Array
    cross: Array
    probe: Array
    rss: Array
    n: int
    dof: int

    @classmethod
    def of(cls, regression: Regression, columns: Sequence[slice]) -> "Beside":
        null = regression.fit
        own: Any = columns[0]
        square: Any = own, own
        regressed = null.hat.regressed(own)
        if len(columns) > 1:
            own = np.r_[tuple(slice(*one.indices(len(null.gram))) for one in columns)]
            square = np.ix_(own, own)
            each = zip(regressed, *map(null.hat.regressed, columns[1:]), strict=True)
            regressed = Regressed(*map(np.hstack, each))
        return cls(
            gram=null.gram[square],
            between=None if null.between is None else null.between[square],
            in_null=regressed.in_null.T,
            explained=regressed.explained.T,
            rough=regressed.rough.T,
            cross=null.cross[own],
            probe=regression.working.probe[own],
            rss=null.rss,
            n=null.n,
            dof=null.dof,
        )


class Kernel(NamedTuple):
    """That of the `features` of a term's basis, which has these `columns` of X, and those of B from
    `start`.

    U is orthonormal; or if `projected`, what the null model leaves of it is, so that the scores are
    independent. A basis that `is_local` is itself factored, and rounding then decides no rank.
    """

    features: Array
    columns: slice
    start: int
    is_local: bool
    is_curve: bool
    projected: bool

    @classmethod
    def of(
        cls, term: Term, features: Array, columns: slice, start: int, projected: bool
    ) -> "Kernel":
        functions = term.functions
        is_local = isinstance(functions.basis, LocalBasis) and not isinstance(term, SketchedKernel)
        return cls(features, columns, start, is_local, functions.penalised.size > 0, projected)


@dataclass(frozen=True)
class Spectrum:
    """One kernel's eigenvalues `mu`, descending, and the scores z = UᵀWr.

    Under unit noise z has the covariance Uᵀ(I − H)U, of this `rank`. Its eigenvalues are
    `unexplained` along `axes`, and 1 in every other direction. U is the term's basis times
    `functions`, and on the data also times `least_norm`. That basis has these `columns` of X, and
    H makes it X @ `explained`.
    """

    mu: Array
    rank: int
    z: Array
    axes: Array
    unexplained: Array
    functions: Array
    least_norm: Array | None
    columns: slice
    explained: Array

    @classmethod
    def of(cls, figures: tuple[Any, ...], beside: Beside, kernel: Kernel) -> "Spectrum":
        explained = beside.explained[kernel.start : kernel.start + len(kernel.features)].T
        return cls(*figures, kernel.columns, explained)  # type: ignore[call-arg]

    def _in_x(self, functions: Array, start: Array) -> Array:
        start[self.columns] += functions
        return start

    @property
    def to_u(self) -> Array:
        """X times this is U."""
        return self._in_x(self.functions, np.zeros((len(self.explained), len(self.mu))))

    @cached_property
    def to_scores(self) -> Array:
        """X times this is (I − H)U."""
        return self._in_x(self.functions, self.explained @ -self.functions)

    @cached_property
    def to_curve(self) -> Array:
        """The same on the data, and its continuation of least norm elsewhere."""
        assert self.least_norm is not None, "only a fit is continued, and it is not projected"
        return self._in_x(self.least_norm, self.explained @ -self.functions)

    @property
    def variances(self) -> Array:
        """The diagonal of z's covariance."""
        return np.maximum(1 - self.axes**2 @ (1 - self.unexplained), 0.0)


def decompose(regression: Regression, term: Term, features: Array, projected: bool) -> Spectrum:
    """Diagonalise the term's basis times the `features`. H is the regression's."""
    columns = regression.model.columns(term)
    beside = Beside.of(regression, [columns])
    kernel = Kernel.of(term, features, columns, 0, projected)
    return Spectrum.of(spectra.decompose(beside, kernel), beside, kernel)
