"""Henderson's (1975) equations for the effects u = Λb of some factors, of which some are random.

The spherical effects b have the precision I, or next to none if they are fixed. Their matrix
ΛᵀZᵀWZΛ + I = CCᵀ is block diagonal in the first factor, with a q × q block to a level. That factor
is eliminated first, which leaves a matrix for the others alone (`schur.py`), as in MixedModels.jl:

    C = [C₁, 0; Yᵀ, C₂],    Y = C₁⁻¹ Λ₁ᵀ Z₁ᵀWZ₂ Λ₂.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from rpkrr._ext import blocks as small
from rpkrr._ext.cells import subtract_gram
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._solve.frontal import FrontalFactor
from rpkrr._solve.level_gram import LevelGram, block_diagonal
from rpkrr._solve.schur import BlockFactor, DenseFactor

#: A fixed effect's precision is this share of its weight. The first factor's leaves what it
#: determines collinear. The others' must stand clear of the rounding in a redundant level.
_FIRST_DIFFUSE, _DIFFUSE = 1e-14, 1e-11
#: So many levels of a curve's totals fill about a megabyte.
_RUN_LEVELS = 2048

Factor: TypeAlias = DenseFactor | BlockFactor | FrontalFactor


def _transposed(blocks: Array) -> Array:
    return blocks.swapaxes(-1, -2)


def _products(first: Array, second: Array) -> Array:
    """Block by block. `matmul` would spend more on each small pair than on its product."""
    return small.times(first, second.reshape(-1, second.shape[2])).reshape(second.shape)


def _in_runs(blocks: Array, table: Array) -> Iterator[Array]:
    """Each level's block times its rows of a table, for so few levels at once as stay in cache."""
    q, step = blocks.shape[1], max(_RUN_LEVELS, table.shape[1])
    for start in range(0, len(blocks), step):
        yield small.times(blocks[start : start + step], table[q * start : q * (start + step)])


@dataclass(frozen=True)
class Pooled:
    """Levels of one effect and of equal weight are shrunk alike, so their totals' `squares` are
    summed once for all Λ. Each such class has one of the `levels` to stand for it."""

    levels: Array
    squares: Array

    @classmethod
    def if_fewer(cls, gram: LevelGram, totals: Array) -> "Pooled | Array":
        if gram.factors.sizes != [1] or len(totals) < _RUN_LEVELS:
            return totals
        weights = gram.blocks[0].ravel()
        if (weights % 1).any():  # Only counts of rows are likely to agree.
            return totals
        order = np.argsort(weights, kind="stable")
        starts = np.flatnonzero(np.diff(weights[order], prepend=-1.0))
        if len(starts) * totals.shape[1] > len(totals):
            return totals
        each = (totals[own] for own in np.split(order, starts[1:]))
        return cls(order[starts], np.array([one.T @ one for one in each]))

    def weighted(self, factors: Array) -> Array:
        return np.tensordot(factors, self.squares, 1)


@dataclass(frozen=True, eq=False)
class Henderson:
    """The factor C, for each factor's root Λ. A fixed factor's is 1."""

    gram: LevelGram
    roots: tuple[Array, ...]

    @property
    def _split(self) -> int:
        return self.gram.factors.slices[0].stop

    @cached_property
    def _priors(self) -> list[Array]:
        """Each factor's precisions of b, by level and effect."""
        found = [np.ones(one.shape[:2]) for one in self.gram.blocks]
        for f in self.gram.factors.fixed:
            weights = self.gram.blocks[f][:, 0]
            found[f] = (_DIFFUSE if f else _FIRST_DIFFUSE) * (weights + 1e-9 * weights.mean())
        return found

    def _own_blocks(self, f: int) -> Array:
        """One factor's diagonal blocks of CCᵀ."""
        root, blocks = self.roots[f], self.gram.blocks[f]
        found = (blocks.reshape(len(blocks), -1) @ np.kron(root, root)).reshape(blocks.shape)
        np.einsum("lii->li", found)[:] += self._priors[f]
        return found

    @cached_property
    def _first(self) -> Array:
        """C₁."""
        return small.cholesky(self._own_blocks(0))

    @cached_property
    def _first_inverse(self) -> Array:
        return small.inverse(self._first)

    @cached_property
    def _to_half(self) -> Array:
        """C₁⁻¹Λ₁ᵀ."""
        blocks = self._first_inverse
        return (blocks.reshape(-1, blocks.shape[1]) @ self.roots[0].T).reshape(blocks.shape)

    @cached_property
    def _to_effects(self) -> Array:
        """Λ₁C₁⁻ᵀC₁⁻¹Λ₁ᵀ."""
        return _products(_transposed(self._to_half), self._to_half)

    @cached_property
    def _later_roots(self) -> Any:
        """Λ₂."""
        each = zip(self.gram.factors.counts[1:], self.roots[1:], strict=True)
        kron = [scipy.sparse.kron(scipy.sparse.eye_array(count), root) for count, root in each]
        return scipy.sparse.csr_array(scipy.sparse.block_diag(kron))

    @cached_property
    def _shared(self) -> Any:
        """Y."""
        cells = self.gram.cells[: self._split, self._split :]
        found = (block_diagonal(self._to_half) @ cells @ self._later_roots).tocsr()
        found.sort_indices()
        return found

    @cached_property
    def _second(self) -> Factor:
        """C₂."""
        later, roots, shared = slice(self._split, None), self._later_roots, self._shared
        own = [block_diagonal(self._own_blocks(f)) for f in range(1, len(self.roots))]
        upper = scipy.sparse.block_diag(own) + roots.T @ self.gram.cells[later, later] @ roots
        if (sets := self.gram.small_sets) is not None:
            return BlockFactor.of(scipy.sparse.csr_array(upper - shared.T @ shared), sets)
        if (elimination := self.gram.elimination) is not None:
            whole = scipy.sparse.triu(upper) + scipy.sparse.triu(upper, 1).T - shared.T @ shared
            return FrontalFactor.of(scipy.sparse.csr_array(whole), elimination)
        dense = np.ascontiguousarray(upper.toarray())
        subtract_gram(shared.indptr, shared.indices, shared.data, dense)
        return DenseFactor.of(dense)

    @property
    def log_determinant(self) -> float:
        """That of CCᵀ."""
        found = np.log(np.einsum("lii->li", self._first)).sum()
        if self.gram.cells is not None:
            found += np.log(self._second.diagonal()).sum()
        return 2 * float(found)

    def half_solved(self, totals: Array) -> Array:
        """C⁻¹Λᵀ totals."""
        first = small.times(self._to_half, totals[: self._split])
        if self.gram.cells is None:
            return first
        sides = self._later_roots.T @ totals[self._split :] - self._shared.T @ first
        return np.vstack([first, self._second.solved(sides)])

    def _back(self, half: Array, to_first: Array, second: Factor | None) -> Array:
        if second is None:
            return small.times(to_first, half)
        later = second.solved(half[self._split :], transposed=True)
        first = small.times(to_first, half[: self._split] - self._shared @ later)
        return np.vstack([first, self._later_roots @ later])

    def effects(self, half: Array) -> Array:
        """ΛC⁻ᵀ `half`, which completes the solution."""
        second = None if self.gram.cells is None else self._second
        return self._back(half, _transposed(self._to_half), second)

    def solved(self, totals: Array) -> Array:
        """The predicted effects Λ(CCᵀ)⁻¹Λᵀ totals."""
        if self.gram.cells is None:
            return small.times(self._to_effects, totals)
        return self.effects(self.half_solved(totals))

    def left(self, totals: Array) -> Array:
        """ZᵀV⁻¹v, from the totals ZᵀWv."""
        explained = self.gram.times(self.solved(totals))
        return np.subtract(totals, explained, out=explained)

    def explained_squares(self, totals: Array | Pooled) -> Array:
        """HᵀH, for H = C⁻¹Λᵀ totals."""
        if isinstance(totals, Pooled):
            return totals.weighted(self._to_half[totals.levels, 0, 0] ** 2)
        if self.gram.cells is None:
            return np.sum([run.T @ run for run in _in_runs(self._to_half, totals)], axis=0)
        half = self.half_solved(totals)
        return np.asarray(half.T @ half)

    def left_squares(self, totals: Array | Pooled) -> list[Array]:
        """For each factor Σₗ bₗᵢbₗⱼᵀ, indexed (i, ·, j, ·), for the rows b of `left`."""
        if isinstance(totals, Pooled):
            explained = self.gram.blocks[0][totals.levels] * self._to_half[totals.levels] ** 2
            return [totals.weighted((1 - explained[:, 0, 0]) ** 2)[None, :, None]]
        factors, width, found = self.gram.factors, totals.shape[1], []
        runs: list[Iterable[Array]]
        if self.gram.cells is None:
            explaining = _products(self.gram.blocks[0], self._to_effects)
            runs = [_in_runs(np.eye(factors.sizes[0]) - explaining, totals)]
        else:
            left = self.left(totals)
            runs = [[left[rows]] for rows in factors.slices]
        for q, own in zip(factors.sizes, runs, strict=True):
            by_level = (run.reshape(-1, q * width) for run in own)
            found.append(np.sum([one.T @ one for one in by_level], 0).reshape(q, width, q, width))
        return found

    def whitening(self, totals: Array) -> Array:
        """T = Λ(C + I)⁻ᵀC⁻¹Λᵀ totals. Columns less ZT have independent rows (Andrews, 1968)."""
        first = self._first.copy()
        np.einsum("lii->li", first)[:] += np.sqrt(self._priors[0])
        to_first = self.roots[0] @ _transposed(small.inverse(first))
        if self.gram.cells is None:
            return small.times(_products(to_first, self._to_half), totals)
        priors = np.concatenate([one.ravel() for one in self._priors[1:]])
        return self._back(self.half_solved(totals), to_first, self._second.plus(np.sqrt(priors)))

    def _later_covariances(self, f: int) -> Array:
        """One of the later factors' diagonal blocks of (CCᵀ)⁻¹."""
        factors = self.gram.factors
        places = np.arange(factors.total)[:, None] - self._split
        own = factors.by_level(places, f)
        rows, columns = np.broadcast_arrays(own, _transposed(own))
        return np.reshape(self._second.covariances(rows.ravel(), columns.ravel()), rows.shape)

    def _trace_with(self, matrix: Any) -> float:
        """tr((C₂C₂ᵀ)⁻¹ `matrix`), for a sparse one."""
        entries = matrix.tocoo()
        return float(entries.data @ self._second.covariances(entries.col, entries.row))

    def taken(self, f: int) -> Array:
        """For each level of a factor, about the share θ of its mean that `whitening` takes."""
        return 1 - np.sqrt(self._priors[f][:, 0] / self._own_blocks(f)[:, 0, 0])

    @cached_property
    def explained(self) -> list[Array]:
        """For each factor, the sum over its levels of I − b's covariance, posterior over prior.

        Its trace is the factor's degrees of freedom.
        """
        scaled = self._first_inverse * np.sqrt(self._priors[0])[:, None]
        size = scaled.shape[1]
        left = [scaled.reshape(-1, size).T @ scaled.reshape(-1, size)]
        if self.gram.cells is not None:
            through = (block_diagonal(_transposed(scaled)) @ self._shared).tocsr()
            rows = [through[k::size] for k in range(size)]
            left[0] += [[self._trace_with(a.T @ b) for b in rows] for a in rows]
            for f in range(1, len(self.roots)):
                roots = np.sqrt(self._priors[f])
                left.append(np.einsum("li,lij,lj->ij", roots, self._later_covariances(f), roots))
        each = zip(self.gram.factors.counts, left, strict=True)
        return [count * np.eye(len(own)) - own for count, own in each]

    def posterior_root(self, most_entries: float) -> Any:
        """A sparse root of u's covariance given X's coefficients, over φ.

        If that takes too many entries, different factors' effects are taken to be independent.
        """
        factors, first = self.gram.factors, block_diagonal(_transposed(self._to_half))
        later = factors.total - self._split
        if not later:
            return first
        if isinstance(self._second, BlockFactor):
            back = self._second.inverse.T
            rows = [first, -first @ self._shared @ back], [None, self._later_roots @ back]
            return scipy.sparse.block_array(rows, format="csr")
        if later * factors.total <= most_entries:
            dense = self.effects(np.eye(factors.total, later, -self._split))
            first.resize(factors.total, self._split)
            return scipy.sparse.hstack([first, scipy.sparse.csr_array(dense)], "csr")
        roots = [
            block_diagonal(self.roots[f] @ small.cholesky(self._later_covariances(f)))
            for f in range(1, len(self.roots))
        ]
        return scipy.sparse.csr_array(scipy.sparse.block_diag([first, *roots]))
