"""A model's fit by penalised weighted least squares, from cross products alone."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from rpkrr._bases.hinges import Hinges
from rpkrr._runtime.caching import cached_property, forwarded
from rpkrr._runtime.types import Array
from rpkrr._solve.banded import BandedCurve
from rpkrr._solve.factorisation import InverseRoot, PartOfRoot, Solved
from rpkrr._sweep.sums import CrossProducts
from rpkrr._terms.layout import Owner
from rpkrr._terms.model import Model
from rpkrr._terms.terms import Term

#: For each penalised term, the multiplier κ = nλ of its coefficients' sum of squares.
Penalties: TypeAlias = Mapping[Term, float]
#: A curve's bands repay their use if it has this share of a model's functions.
_BANDED_SHARE = 0.45


@dataclass(frozen=True)
class PenalisedFit:
    """All that the statistics know of the rows, for the design X and the weights W.

    With Q = X @ `to_basis` the hat matrix is H = QQᵀW. Without penalties Q is orthonormal; with
    them, H shrinks, and the penalty on Q's coefficients c is ‖`penalty_root` c‖². `coef` is the
    fit to the residuals that the pass read, and leaves r. `gram` is XᵀWX and `cross` is XᵀWr. `rss`
    is rᵀWr plus the penalty, on `dof` degrees of freedom. `weight` is the sum of the weights.
    X @ `aliases` is zero: the data cannot tell such coefficients from none. The largest in each
    column is 1.

    Absorbed levels take the part `between` of X's own Gram matrix, and X is then what they leave.
    """

    n: int
    weight: float
    gram: Array
    hat: "Hat"
    coef: Array
    cross: Array
    rss: Array
    dof: int
    between: Array | None

    @property
    def is_penalised(self) -> bool:
        return bool(self.hat.problem.blocks)

    to_basis = forwarded[Array]("hat.to_basis")
    penalty_root = forwarded[Array]("hat.penalty_root")
    aliases = forwarded[Array]("hat.aliases")

    def select(self, which: Array) -> "PenalisedFit":
        """The fit of some of the responses."""
        coef, cross = self.coef[:, which], self.cross[:, which]
        return replace(self, coef=coef, cross=cross, rss=self.rss[which])


def _squared_lengths(functions: Any, gram: Array) -> Array:
    """The diagonal of functionsᵀ gram functions."""
    if isinstance(functions, Hinges):
        return np.asarray((functions.features.T * (functions.T @ gram)).sum(axis=1))
    if not isinstance(functions, np.ndarray) and (functions != 0).sum(axis=0).max() == 1:
        return np.asarray((functions**2).T @ gram.diagonal())
    return np.asarray((functions.T * (functions.T @ gram)).sum(axis=1))


@dataclass(frozen=True)
class LeastSquares:
    """The problem of fitting a `model` to some `sums` over n rows.

    `spent` degrees of freedom have gone on absorbed levels, and on rows that are certain or are
    copies. If the model is part of a `whole` one of the same sums, its fit may be found from that.
    """

    model: Model
    sums: CrossProducts
    n: int
    spent: int
    whole: "Hat | None" = None

    _runs = forwarded[dict[Owner, tuple[slice, Any]]]("model.layout.runs")
    fixed = forwarded[int]("model.layout.fixed")
    blocks = forwarded[dict[Term, slice]]("model.layout.blocks")
    #: From products with X's columns, a row each, to products with the model's functions.
    of_functions = forwarded[Callable[[Array], Array]]("model.layout.combinations.of_functions")
    #: From coefficients of the leading functions to coefficients of X.
    to_columns = forwarded[Callable[[Array], Array]]("model.layout.combinations.to_columns")

    @property
    def owners(self) -> list[Term | None]:
        """Each function's term. The constant has none."""
        return [term for (term, _), run in self._runs.items() for _ in range(run[1].shape[1])]

    @property
    def sparse_functions(self) -> Any:
        """The functions, as columns of coefficients of X."""
        entries, start = [], 0
        for rows, part in self._runs.values():
            matrix = part.features if isinstance(part, Hinges) else part
            if isinstance(matrix, np.ndarray):
                i, j = np.nonzero(matrix)
                values = matrix[i, j]
            else:
                i, j, values = scipy.sparse.find(matrix)
            entries.append((values, i + rows.start, j + start))
            start += matrix.shape[1]
        values, *places = map(np.concatenate, zip(*entries, strict=True))
        return scipy.sparse.csr_array((values, tuple(places)), (self.model.design.width, start))

    @cached_property
    def _in_whole(self) -> Array | None:
        """The functions' places among the whole model's, if it has them all."""
        if self.whole is None:
            return None
        places, start = {}, 0
        for key, (_, matrix) in self.whole.problem._runs.items():
            places[key] = np.arange(start, start + matrix.shape[1])
            start += matrix.shape[1]
        if not places.keys() >= self._runs.keys():
            return None
        return np.concatenate([places[key] for key in self._runs])

    @cached_property
    def gram(self) -> Array:
        return self.of_functions(self.of_functions(self.sums.gram).T)

    @cached_property
    def fixed_gram(self) -> Array:
        if self.whole is not None and (places := self._in_whole) is not None:
            return self.whole.problem.gram[np.ix_(places[: self.fixed], places[: self.fixed])]
        return self.gram[: self.fixed, : self.fixed]

    @cached_property
    def weight(self) -> float:
        one, sums = self.model.design.constant, self.sums
        return float((sums.gram if sums.levels is None else sums.whole_gram)[one, one])

    @cached_property
    def lengths(self) -> Array:
        """The functions' squared lengths before any absorbing, which set the scale of rounding."""
        if self.whole is not None and (places := self._in_whole) is not None:
            return self.whole.problem.lengths[places]
        if self.sums.levels is None:
            found = self.gram.diagonal().copy()
        else:
            gram = self.sums.whole_gram
            found = np.concatenate(
                [_squared_lengths(m, gram[c, c]) for c, m in self._runs.values()]
            )
        # A fixed function's values are of order one, so far less than that is rounding too.
        found[: self.fixed] = np.maximum(found[: self.fixed], self.weight)
        return found

    @cached_property
    def _fixed_root(self) -> InverseRoot:
        lengths, intercept = self.lengths[: self.fixed], self.model.design.intercept
        return InverseRoot.of(self.fixed_gram, np.zeros(self.fixed), lengths, intercept)

    #: The fixed functions times this matrix are orthonormal.
    to_fixed = forwarded[Array]("_fixed_root.matrix")

    @cached_property
    def penalised_gram(self) -> Array:
        """That of what the fixed functions leave of the penalised ones."""
        overlap = self.gram[self.fixed :, : self.fixed] @ self.to_fixed
        return self.gram[self.fixed :, self.fixed :] - overlap @ overlap.T

    @cached_property
    def banded(self) -> BandedCurve | None:
        """The largest curve, if it is to be eliminated first. Absorbed levels fill its bands in."""
        terms, count = list(self.blocks), len(self.gram)
        term = max(terms, key=lambda term: term.functions.penalised.shape[1])
        hinges, block = term.functions.hinges, self.blocks[term]
        if hinges is None or self.sums.levels is not None or not self.model.design.intercept:
            return None
        if block.stop - block.start < _BANDED_SHARE * count:
            return None
        # The first B-spline is not an inner one, and the first function is the line.
        start = self.model.columns(term).start + 1
        rows = slice(start, start + len(hinges.places) - 2)
        places = slice(self.fixed + block.start + 1, self.fixed + block.stop)
        others, gram = np.r_[: places.start, places.stop : count], self.sums.gram
        products = self.of_functions(gram[:, rows])[others].T.copy()
        return BandedCurve(
            terms.index(term), hinges, places, others, rows, gram[rows, rows], products
        )

    def diagonal(self, penalties: Penalties) -> Array:
        """The penalty of each penalised function."""
        sizes = [block.stop - block.start for block in self.blocks.values()]
        return np.repeat([float(penalties[term]) for term in self.blocks], sizes)

    def _root(self, penalties: Penalties) -> InverseRoot | PartOfRoot:
        ridge = np.append(np.zeros(self.fixed), self.diagonal(penalties))
        whole, places, part = self.whole and self.whole.root, self._in_whole, None
        if isinstance(whole, InverseRoot) and places is not None:
            part = whole.part(places, ridge)
        found = part or (self.banded and self.banded.root(self.gram, ridge, self.lengths))
        return found or InverseRoot.of(self.gram, ridge, self.lengths, self.model.design.intercept)

    def fit(self, penalties: Penalties) -> PenalisedFit:
        """Minimise the weighted squares plus, for each term, its penalty times ‖coefficients‖²."""
        sums, hat = self.sums, Hat(self, self._root(penalties) if self.blocks else self._fixed_root)
        coordinates, of_functions = hat.solved(None)
        coef = self.to_columns(of_functions)
        return PenalisedFit(
            n=self.n,
            weight=self.weight,
            gram=sums.gram,
            hat=hat,
            coef=coef,
            cross=sums.cross - sums.gram @ coef,
            rss=np.maximum(sums.squares - (coordinates**2).sum(axis=0), 0.0),
            dof=self.n - self.spent - (round(hat.root.trace) if self.blocks else len(coordinates)),
            between=sums.levels.between if sums.levels else None,
        )


class Regressed(NamedTuple):
    """For some columns B of X, a column each: QᵀWB; HB, as coefficients of X; and a root of HB's
    penalty."""

    in_null: Array
    explained: Array
    rough: Array


@dataclass(frozen=True, eq=False)
class Hat:
    """The hat matrix H = QQᵀW of a `problem`. Q is its functions times the `root`.

    Its methods share coordinates, and cost less than the matrices do, which may have others.
    """

    problem: LeastSquares
    root: InverseRoot | PartOfRoot
    _solved: dict[tuple[int, int] | None, Solved] = field(default_factory=dict)

    def solved(self, columns: slice | None) -> Solved:
        """The regression of some columns of X, or else of the responses.

        It is kept, since all the parts of a model find theirs from the whole's.
        """
        key, problem = columns and (columns.start, columns.stop), self.problem
        if key in self._solved:
            return self._solved[key]
        if isinstance(self.root, PartOfRoot) and problem.whole is not None:
            found = self.root.from_whole(problem.whole.solved(columns))
        else:
            products = problem.sums.cross if columns is None else problem.sums.gram[:, columns]
            coordinates = self.root.transposed_times(problem.of_functions(products))
            found = Solved(coordinates, self.root.times(coordinates))
        return self._solved.setdefault(key, found)

    def regressed(self, columns: slice) -> Regressed:
        in_null, coef = self.solved(columns)
        return Regressed(in_null, self.problem.to_columns(coef), self._penalised(coef))

    def coordinates(self, products: Array) -> Array:
        """QᵀWF, from XᵀWF."""
        return self.root.transposed_times(self.problem.of_functions(products))

    def coef(self, coordinates: Array) -> Array:
        """Q @ `coordinates`, as coefficients of X."""
        return self.problem.to_columns(self.root.times(coordinates))

    def roughness(self, coordinates: Array) -> Array:
        """Columns whose squared lengths are the penalties of Q @ `coordinates`."""
        return self._penalised(self.root.times(coordinates))

    def _penalised(self, coef: Array) -> Array:
        fixed = self.problem.fixed
        return np.asarray(np.sqrt(self.root.ridge[fixed:, None]) * coef[fixed:])

    @cached_property
    def to_basis(self) -> Array:
        return self.problem.to_columns(self.root.matrix)

    @cached_property
    def penalty_root(self) -> Array:
        return self._penalised(self.root.matrix)

    @cached_property
    def _of_penalty(self) -> Array:
        """A⁻¹ times a root of the penalty S, as coefficients of X."""
        return self.to_basis @ self.penalty_root.T

    @cached_property
    def residual_root(self) -> Array:
        """Residuals have the covariance (I − H)² = I − (2H − H²). This is the root of 2H − H²."""
        penalty = self.penalty_root
        return self.to_basis @ np.linalg.cholesky(np.eye(penalty.shape[1]) + penalty.T @ penalty)

    @cached_property
    def inverses(self) -> tuple[Array, Array]:
        """The matrices M of H = XMXᵀW and of 2H − H², which are A⁻¹ and A⁻¹ + A⁻¹SA⁻¹."""
        inverse = self.to_basis @ self.to_basis.T
        if not self.problem.blocks:
            return inverse, inverse
        return inverse, inverse + self._of_penalty @ self._of_penalty.T

    def from_whole(self) -> "tuple[Hat, Array, Array]":
        """A hat whose `inverses`, less LLᵀ and less LNᵀ + NLᵀ, are this one's; and L and N.

        Those of a part differ from the whole's in the directions V that it has lost.
        """
        whole = self.problem.whole
        if whole is None or not isinstance(self.root, PartOfRoot):
            return self, self.to_basis[:, :0], self.to_basis[:, :0]
        lost, rough = whole.problem.to_columns(self.root.moved), whole._penalised(self.root.moved)
        own = (np.eye(lost.shape[1]) - rough.T @ rough) / 2
        return whole, lost, whole._of_penalty @ rough + lost @ own

    @cached_property
    def aliases(self) -> Array:
        aliases = self.problem.to_columns(self.root.aliases(self.problem.fixed))
        return np.asarray(aliases / np.maximum(np.abs(aliases).max(axis=0), np.finfo(float).tiny))
