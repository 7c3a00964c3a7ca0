"""A model: its terms, and the design matrix that holds their columns."""

from dataclasses import dataclass, field, replace

import numpy as np

from rpkrr._bases.basis import Basis
from rpkrr._bases.design import Design
from rpkrr._bases.kernel_functions import KernelFunction
from rpkrr._bases.linear import LinearTerms
from rpkrr._bases.stack import join
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array


@dataclass(frozen=True, eq=False)
class Term:
    """Functions of some columns, with a penalty. Terms may share a basis.

    `basis` times `whitener` is orthonormal in the kernel's norm, so the penalty ‖f‖² is the sum of
    the squared coefficients. Where the term is part of a null model, `basis` times `fixed` is in
    that model too, without a penalty. `on_data` is a faster way to the basis at the data's rows.

    Where it is tested, `prior` is its weight in the search. A `classical` term has one candidate,
    the F statistic of all its functions, and any other has a scan over λ. Only a `whole` term is a
    function of all of x, and so can stand as the fit. A `single` one is of one column. A
    `complete` one would gain nothing from a larger sketch.
    """

    name: str
    description: str
    basis: Basis
    whitener: Array
    sketch_size: int
    fixed: Array | None = None
    on_data: Basis | None = None
    kernel: KernelFunction | None = None
    prior: float = 1.0
    classical: bool = False
    whole: bool = True
    single: bool = False
    complete: bool = False
    argument: str = "x"


@dataclass(frozen=True, eq=False)
class Model:
    """The `tested` terms are set against the null model: the `linear` and `adjusting` terms.

    The paper smooths the null residuals with a kernel as it is. A `projected` model first takes
    the null model out of each kernel, as variance component score tests do.
    """

    linear: LinearTerms
    tested: list[Term]
    adjusting: list[Term] = field(default_factory=list)
    projected: bool = False

    @property
    def terms(self) -> list[Term]:
        return self.tested + self.adjusting

    @cached_property
    def _layout(self) -> tuple[Design, dict[Term, slice]]:
        basis, columns = join([term.on_data or term.basis for term in self.terms])
        return Design(basis, self.linear), dict(zip(self.terms, columns, strict=True))

    @property
    def design(self) -> Design:
        return self._layout[0]

    def columns(self, term: Term) -> slice:
        return self._layout[1][term]

    def spread(self, term: Term, features: Array) -> Array:
        """Coefficients of a term's basis, as coefficients of X."""
        coef = np.zeros((self.design.width, features.shape[1]))
        coef[self.columns(term)] = features
        return coef

    def testing(self, *tested: Term) -> "Model":
        return self if list(tested) == self.tested else replace(self, tested=list(tested))

    def off_data(self) -> "Model":
        """The same terms, in the same order, by bases that serve any rows."""
        if not any(term.on_data for term in self.terms):
            return self
        tested, adjusting = (
            [replace(t, on_data=None) for t in ts] for ts in (self.tested, self.adjusting)
        )
        return replace(self, tested=tested, adjusting=adjusting)

    def places(self, part: "Model", terms: list[Term] | None = None) -> Array:
        """Where each column of a smaller model lies in this one, whose `terms` match its own."""
        places = np.arange(part.design.width) + (self.design.constant - part.design.constant)
        for theirs, ours in zip(part.terms, terms or part.terms, strict=True):
            own = self.columns(ours)
            places[part.columns(theirs)] = np.arange(own.start, own.stop)
        return places
