"""A model's fit by penalised weighted least squares, from cross products alone."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from rpkrr._ext import linalg
from rpkrr._model.model import Model
from rpkrr._model.terms import Term
from rpkrr._passes.cross_products import CrossProducts
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

#: A column is collinear if what the others leave of its squared length is below this share.
_COLLINEAR = 1e-12
#: A collinear function leans on another if that makes up this share of its length.
_LEANS = 1e-4

#: For each penalised term, the multiplier κ = nλ of its coefficients' sum of squares.
Penalties: TypeAlias = Mapping[Term, float]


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
    to_basis: Array
    coef: Array
    cross: Array
    rss: Array
    dof: int
    aliases: Array
    penalty_root: Array
    between: Array | None
    #: Marks the rows of `penalty_root` that are of curves, and not of random effects.
    smooth: Array

    def select(self, which: Array) -> "PenalisedFit":
        """The fit of some of the responses."""
        coef, cross = self.coef[:, which], self.cross[:, which]
        return replace(self, coef=coef, cross=cross, rss=self.rss[which])


def _squared_lengths(functions: Any, gram: Array) -> Array:
    """The diagonal of functionsᵀ gram functions."""
    if not isinstance(functions, np.ndarray) and (functions != 0).sum(axis=0).max() == 1:
        return np.asarray((functions**2).T @ gram.diagonal())
    return np.asarray((functions.T * (functions.T @ gram)).sum(axis=1))


@dataclass(frozen=True)
class LeastSquares:
    """The problem of fitting a `model` to some `sums` over n rows.

    `spent` degrees of freedom have gone on absorbed levels, and on rows whose y is certain. The
    model's functions are the constant, the linear terms and each term's fixed functions; and after
    those `fixed` ones, each penalised term's `blocks`. If the model is part of a
    `whole` one of the same sums, its fit may be found from that one's factorisation.
    """

    model: Model
    sums: CrossProducts
    n: int
    spent: int
    whole: "Factorisation | None" = None
    _last: "list[tuple[Penalties, PenalisedFit]]" = field(default_factory=list, init=False)

    @cached_property
    def _parts(self) -> list[tuple[slice, Any]]:
        """For each run of functions, the columns of X that it combines, and how."""
        model, design = self.model, self.model.design
        return [
            (slice(design.constant, None), np.eye(design.width - design.constant)),
            *((model.columns(term), term.functions.compact[0]) for term in model.terms),
            *((model.columns(term), term.functions.compact[1]) for term in model.penalised),
        ]

    @cached_property
    def blocks(self) -> dict[Term, slice]:
        """Each penalised term's place among the penalised functions."""
        ends = np.cumsum([0, *(term.functions.penalised.shape[1] for term in self.model.penalised)])
        return dict(zip(self.model.penalised, map(slice, ends, ends[1:]), strict=False))

    @cached_property
    def fixed(self) -> int:
        return sum(matrix.shape[1] for _, matrix in self._parts[: 1 + len(self.model.terms)])

    def of_functions(self, of_columns: Array) -> Array:
        """From products with X's columns, a row each, to products with the model's functions."""
        return np.concatenate([matrix.T @ of_columns[rows] for rows, matrix in self._parts])

    def to_columns(self, coef: Array) -> Array:
        """From coefficients of the leading functions to coefficients of X."""
        found, start = np.zeros((self.model.design.width, coef.shape[1])), 0
        for rows, matrix in self._parts:
            if start < len(coef):
                found[rows] += matrix @ coef[start : start + matrix.shape[1]]
            start += matrix.shape[1]
        return found

    @cached_property
    def _in_whole(self) -> Array | None:
        """The functions' places among the whole model's, if it has them all."""
        if self.whole is None:
            return None
        own, start, runs = self.whole.problem._parts, 0, {}
        for rows, matrix in own:
            runs[rows.start, id(matrix)] = np.arange(start, start + matrix.shape[1])
            start += matrix.shape[1]
        keys = [
            (rows.start, id(matrix))
            for rows, matrix in [own[0], *self._parts[1:]]
            if matrix.shape[1]
        ]
        return np.concatenate([runs[key] for key in keys]) if runs.keys() >= set(keys) else None

    @cached_property
    def gram(self) -> Array:
        if self.whole is not None and (places := self._in_whole) is not None:
            return self.whole.problem.gram[np.ix_(places, places)]
        return self.of_functions(self.of_functions(self.sums.gram).T)

    def gram_columns(self, columns: Array) -> Array:
        """Some of `gram`, which a part of a model need not form whole."""
        if self.whole is not None and (places := self._in_whole) is not None:
            return self.whole.problem.gram[np.ix_(places, places[columns])]
        return self.gram[:, columns]

    @cached_property
    def fixed_gram(self) -> Array:
        return self.gram_columns(np.arange(self.fixed))[: self.fixed]

    @cached_property
    def weight(self) -> float:
        one = self.model.design.constant
        return float(self.sums.whole_gram[one, one])

    @cached_property
    def lengths(self) -> Array:
        """The functions' squared lengths before any absorbing, which set the scale of rounding."""
        if self.whole is not None and (places := self._in_whole) is not None:
            return self.whole.problem.lengths[places]
        gram = self.sums.whole_gram
        found = np.concatenate([_squared_lengths(m, gram[c, c]) for c, m in self._parts])
        # A fixed function's values are of order one, so far less than that is rounding too.
        found[: self.fixed] = np.maximum(found[: self.fixed], self.weight)
        return found

    def _orthonormaliser(self, gram: Array, lengths: Array) -> Array:
        """T with Tᵀ gram T = I. Collinear functions get rows of zeros."""
        scale = np.sqrt(lengths)
        scale[0] /= 2.0  # The constant is the first pivot, so it is never the one dropped.
        scaled = gram / (scale[:, None] * scale)
        if not self.model.design.linear.intercept:
            scaled[0] = scaled[:, 0] = 0.0
        if scaled.diagonal().max() <= _COLLINEAR:
            return np.zeros((len(gram), 0))
        lower, order = linalg.pivoted_cholesky(scaled, _COLLINEAR)
        kept = order[: lower.shape[1]]
        transform = np.zeros((len(gram), len(kept)))
        transform[kept] = linalg.invert_lower(lower[: len(kept)]).T / scale[kept, None]
        return transform

    @cached_property
    def to_fixed(self) -> Array:
        """The fixed functions times this matrix are orthonormal."""
        return self._orthonormaliser(self.fixed_gram, self.lengths[: self.fixed])

    @cached_property
    def overlap(self) -> Array:
        """The penalised functions' products with an orthonormal basis of the fixed ones."""
        return self.gram[self.fixed :, : self.fixed] @ self.to_fixed

    @cached_property
    def penalised_gram(self) -> Array:
        """That of what the fixed functions leave of the penalised ones."""
        return self.gram[self.fixed :, self.fixed :] - self.overlap @ self.overlap.T

    def diagonal(self, penalties: Penalties) -> Array:
        """The penalty of each penalised function."""
        sizes = [block.stop - block.start for block in self.blocks.values()]
        return np.repeat([float(penalties[term]) for term in self.blocks], sizes)

    def _lost(self, ridge: Array) -> Array | None:
        if self.whole is None or self._in_whole is None:
            return None
        return self.whole.rows_without(self._in_whole, ridge)

    def explained(self, products: Array, penalties: Penalties) -> tuple[float, float]:
        """‖Qᵀ products‖² for some columns' products with X, and about how many functions Q has.

        For a part of a model, that takes no fit of its own.
        """
        lost = self._lost(np.append(np.zeros(self.fixed), self.diagonal(penalties)))
        if self.whole is None or lost is None:
            fit = self.fit(penalties)
            return float(np.sum((products.T @ fit.to_basis) ** 2)), self.n - self.spent - fit.dof
        whole = self.whole
        coordinates = whole.problem.of_functions(products).T @ whole.transform
        return float(np.sum(_annihilating(coordinates, lost) ** 2)), float(
            whole.dfs[self._in_whole].sum()
        )

    def factorisation(self, penalties: Penalties) -> "Factorisation":
        ridge = np.append(np.zeros(self.fixed), self.diagonal(penalties))
        if not self.blocks:
            return Factorisation(self, ridge, self.to_fixed)
        if self.whole is not None and (lost := self._lost(ridge)) is not None:
            return Factorisation(
                self, ridge, _annihilating(self.whole.transform[self._in_whole], lost)
            )
        gram = self.gram.copy()
        gram.flat[:: len(gram) + 1] += ridge
        return Factorisation(self, ridge, self._orthonormaliser(gram, self.lengths + ridge))

    def fit(self, penalties: Penalties) -> PenalisedFit:
        """Minimise the weighted squares plus, for each term, its penalty times ‖coefficients‖²."""
        for known, found in self._last:
            if known == penalties:
                return found
        found = self._fit(self.factorisation(penalties))
        self._last[:] = [(dict(penalties), found)]
        return found

    def _fit(self, factorisation: "Factorisation") -> PenalisedFit:
        sums, ridge, transform = self.sums, factorisation.ridge, factorisation.transform
        to_basis = self.to_columns(transform)
        coordinates = to_basis.T @ sums.cross
        coef = to_basis @ coordinates
        penalty_root = np.sqrt(ridge[self.fixed :, None]) * transform[self.fixed :]
        trace = transform.shape[1] - np.vdot(penalty_root, penalty_root)
        aliases = self.to_columns(factorisation.aliases(self.fixed))
        return PenalisedFit(
            n=self.n,
            weight=self.weight,
            gram=sums.gram,
            to_basis=to_basis,
            coef=coef,
            cross=sums.cross - sums.gram @ coef,
            rss=np.maximum(sums.squares - (coordinates**2).sum(axis=0), 0.0),
            dof=self.n - self.spent - round(trace),
            aliases=aliases / np.maximum(np.abs(aliases).max(axis=0), np.finfo(float).tiny),
            penalty_root=penalty_root,
            between=sums.levels.between if sums.levels else None,
            smooth=self.diagonal({term: not term.random for term in self.blocks}) > 0,
        )


@dataclass(frozen=True)
class Factorisation:
    """A `transform` T with TᵀAT = I, for A = a problem's Gram matrix + diag(`ridge`).

    Collinear functions have rows of zeros.
    """

    problem: LeastSquares
    ridge: Array
    transform: Array

    def _dropped(self, stop: int | None = None) -> Array:
        """The collinear functions before `stop`, but for the constant."""
        return np.flatnonzero(~self.transform[1:stop].any(axis=1)) + 1

    def aliases(self, stop: int | None = None) -> Array:
        """Each of those functions less the combination of the others that equals it."""
        dropped, transform = self._dropped(stop), self.transform
        if not len(dropped):
            return transform[:, :0]
        aliases = transform @ (transform.T @ -self.problem.gram_columns(dropped))
        aliases[dropped, np.arange(len(dropped))] = 1.0
        return aliases

    @cached_property
    def _leaning(self) -> tuple[Array, Array]:
        """The collinear functions, and a column for each that marks those it leans on."""
        dropped, lengths = self._dropped(), np.sqrt(self.problem.lengths + self.ridge)
        return dropped, np.abs(self.aliases()) * lengths[:, None] > _LEANS * lengths[dropped]

    @cached_property
    def dfs(self) -> Array:
        """Each function's share in the trace of the hat matrix."""
        variances = np.einsum("ij,ij->i", self.transform, self.transform)
        return np.asarray((variances > 0) - self.ridge * variances)

    def rows_without(self, places: Array, ridge: Array) -> Array | None:
        """T's rows for the functions that are not at these places.

        The combinations of T's columns that those rows take to zero are T for the others alone,
        at a cost of O(p²) for each row. That fails if their ridge differs, or if a collinear
        function must stand in for one that left.
        """
        (dropped, leaning), left = self._leaning, np.ones(len(self.ridge), bool)
        left[places] = False
        if (self.ridge[places] != ridge).any() or leaning[np.ix_(left, ~left[dropped])].any():
            return None
        left[dropped] = False
        return self.transform[left]


def _annihilating(matrix: Array, rows: Array) -> Array:
    """`matrix` @ N, where N's orthonormal columns span what the independent `rows` take to zero.

    Let V = [V₁; V₂] span the b rows, turned so that V₁ is symmetric and positive. With E = [I; 0],
    I − (V + E)(I + V₁)⁻¹(V + E)ᵀ reflects V onto −E (Schreiber and Parlett, 1988). N is the rest
    of that reflection's columns.
    """
    if not (b := len(rows)):
        return matrix
    v = linalg.qr(rows.T)[0]
    left, _, right = linalg.svd(v[:b])
    v = v @ (left @ right).T
    v[:b] += np.eye(b)
    found = (matrix @ v) @ np.linalg.solve(v[:b], -v[b:].T)
    found += matrix[:, b:]
    return np.asarray(found)
