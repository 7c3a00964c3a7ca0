"""A fitted function, which gives values and standard errors at any rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from rpkrr._bases.basis import basis_totals
from rpkrr._bases.continuation import Continued, Range, exceeded
from rpkrr._bases.design import Design, PreparedCoef
from rpkrr._bases.local import LocalBasis
from rpkrr._families.families import GAUSSIAN, Family
from rpkrr._families.links import Link
from rpkrr._inference.uncertainty import Uncertainty, critical_value
from rpkrr._input.encoding import Encoding
from rpkrr._input.table import Block
from rpkrr._runtime.caching import cached_property, without_caches
from rpkrr._runtime.matrices import compact
from rpkrr._runtime.types import Array
from rpkrr._solve.crossed import Crossed
from rpkrr._sweep.posterior import normal_nodes

#: X's columns are of order 1, and are collinear to about 1e-6. A row departs from that by more.
BREACH = 1e-3


@dataclass(frozen=True, eq=False)
class Absorbed:
    """The eliminated effects, with a row for each and a column for each response.

    A level's mean of X has these `coordinates`. The rest of its error is independent of the fit's
    own coordinates. For random effects it is the `root` times independent variables of these
    `variances`. A fixed level's mean of y has its own of those, and several factors combine them
    through their `crossing`. An infinite effect is stored as a large one. A random factor's levels
    end with one that is new.
    """

    effects: Array
    null_effects: Array
    coordinates: Array
    variances: Array
    #: A level's mean of X, times the function's `aliases`.
    aliases: Array | None = None
    root: "SparseRows | None" = None
    crossing: "Crossing | None" = None
    #: Matrices by which independent standard errors change the covariance of all a new level's
    #: effects.
    changes: Array | None = None
    #: Each fixed level's share of the rows' weight.
    shares: Array | None = None


@dataclass(frozen=True, eq=False)
class Crossing:
    """What `Crossed` needs of several fixed factors, and its `arbitrary` effects."""

    weights: Array
    cells: "SparseRows"
    arbitrary: Array


@dataclass(frozen=True, eq=False)
class SparseRows:
    """A matrix in compressed rows."""

    values: Array
    columns: Array
    starts: Array

    @classmethod
    def of(cls, matrix: Any) -> "SparseRows":
        return cls(matrix.data, matrix.indices, matrix.indptr)

    def matrix(self, width: int) -> Any:
        parts = self.values, self.columns, self.starts
        return scipy.sparse.csr_array(parts, (len(self.starts) - 1, width))


@dataclass(frozen=True, eq=False)
class FittedFunction:
    """The linear predictor is `origin` + X @ `coef`, with a last axis over the responses.

    `null_coef` is the null model's own fit. X @ `to_coordinates` are the coordinates whose
    covariance `uncertainty` holds. `kernel` describes the kernel in words. X @ `aliases` is zero
    at every fitted row, if any terms were collinear. `random` says how random effects are taken:
    at each row's own "levels", at "zero", or on "average" over the population.
    """

    encodings: tuple[Encoding, ...]
    kernel: str
    design: Design
    origin: Array
    coef: Array
    null_coef: Array
    to_coordinates: Array
    uncertainty: Uncertainty
    family: Family = GAUSSIAN
    absorbed: Absorbed | None = None
    aliases: Array | None = None
    random: str = "levels"

    __getstate__ = without_caches

    @property
    def inputs(self) -> dict[str, Encoding]:
        return {encoding.argument: encoding for encoding in self.encodings}

    @cached_property
    def _continued(self) -> Continued:
        return Continued(self.design.basis)

    @property
    def ranges(self) -> list[Range]:
        """Those of the columns whose curves go on as lines outside them."""
        return self._continued.ranges

    def _design_for(self, block: Block) -> Design:
        if not exceeded(self.ranges, block):
            return self.design
        return replace(self.design, basis=self._continued)

    def _times(self, block: Block, coef: Array) -> Array:
        design = self._design_for(block)
        return design.times(design.rows(block), design.prepare(coef))

    @property
    def _counted(self) -> list[int] | None:
        """The factors whose effects are part of a prediction, unless those are all."""
        return None if self.random == "levels" else self.design.factors.fixed

    def _of_levels(self, table: Array, block: Block) -> Array:
        return self.design.factors.summed(table, block, self._counted)

    def values(self, block: Block, null: bool = False) -> Array:
        """The linear predictor less any offset: the fit's, or the `null` model's."""
        coef, absorbed = self.null_coef if null else self.coef, self.absorbed
        fitted = self._times(block, coef)
        if absorbed is not None:
            effects = absorbed.null_effects if null else absorbed.effects
            fitted = fitted + self._of_levels(effects, block)
        return np.broadcast_to(fitted, (len(block), len(self.origin))) + self.origin

    @cached_property
    def _prepared(self) -> PreparedCoef:
        return self.design.prepare(self.coef)

    def at_one_row(self, block: Block) -> Array | None:
        """`values`, if the row lies within the ranges of a basis that is all local."""
        basis, values = self.design.basis, {k: v[0].tolist() for k, v in block.values.items()}
        is_inside = all(
            own.low <= values[own.argument][own.column] <= own.high for own in self.ranges
        )
        if not (is_inside and isinstance(basis, LocalBasis)):
            return None
        found = self.design.times(self.design.rows(block), self._prepared)[0] + self.origin
        return (
            found
            if self.absorbed is None
            else found + self._of_levels(self.absorbed.effects, block)[0]
        )

    def totals(self, block: Block, factors: Array) -> Array:
        """Σ factor × `contrasts` over the rows. Only those outside a range are made dense."""
        design, outside = self.design, np.zeros(len(block), bool)
        for own in exceeded(self.ranges, block):
            outside |= own.excess(block) > 0
        inside = np.where(outside, 0.0, factors)
        curved = basis_totals(design.basis, block, inside[:, None])[0]
        found = np.concatenate([curved, [inside.sum()], inside @ design.linear.locate(block)])
        rows = np.flatnonzero(outside)
        for some in np.split(rows, range(design.matrix_step, len(rows), design.matrix_step)):
            found += factors[some] @ self.matrix(block[some]) if len(some) else 0.0
        found = self.coordinates(found[None])[0]
        if self.absorbed is not None:
            levels = design.factors.matrix(block, len(self.absorbed.effects), self._counted)
            found -= (factors @ levels) @ self.absorbed.coordinates
        return np.asarray(found)

    def loadings(self, block: Block, only: list[int] | None) -> Any:
        """`innovations` for all the factors, or `only` some."""
        absorbed = self.absorbed
        if absorbed is None:
            return scipy.sparse.csr_array((len(block), 0))
        rows = self.design.factors.matrix(block, len(absorbed.effects), only)
        return (
            rows if absorbed.root is None else rows @ absorbed.root.matrix(len(absorbed.variances))
        )

    def innovations(self, block: Block) -> Any:
        """Each row's sparse loadings on the levels' own errors."""
        return self.loadings(block, self._counted)

    @cached_property
    def _crossed(self) -> Crossed | None:
        crossing = self.absorbed and self.absorbed.crossing
        if not crossing:
            return None
        cells = crossing.cells.matrix(len(crossing.weights))
        return Crossed(self.design.factors, crossing.weights, cells)

    def level_variances(self, innovations: Any) -> Array:
        """What the levels add to the variance of each row with these `innovations`."""
        if self.absorbed is None:
            return np.zeros((innovations.shape[0], len(self.origin)))
        variances, crossed = self.absorbed.variances, self._crossed
        if crossed is None:
            return np.asarray(innovations**2 @ variances)
        return crossed.variances(innovations, variances * crossed.weights[:, None])

    def population_variances(self, block: Block) -> Array:
        """That of the random effects in each row's η, if they are averaged over; else 0."""
        if self.random != "average":
            return np.zeros((len(block), 1))
        return self.level_variances(
            self.loadings(self._at_new_levels(block), self.design.factors.random)
        )

    def _at_new_levels(self, block: Block) -> Block:
        factors = self.design.factors
        new = np.zeros((len(block), max(factors.columns) + 1))
        new[:, factors.columns] = np.subtract(factors.counts, 1)
        return Block({"x": block.x, factors.argument: new})

    def population_errors(self, link: Link, eta: Array, block: Block) -> Array | float:
        """What the error of those variances V gives to a population's mean, on the scale of η.

        Its derivative in V is E μ″/2, which by Stein's lemma is E[μ′ Z] / (2√V).
        """
        changes, factors = self.absorbed and self.absorbed.changes, self.design.factors
        if self.random != "average" or not isinstance(changes, np.ndarray):
            return 0.0
        entries = factors.entries(self._at_new_levels(block), factors.random)
        z = np.column_stack(
            [np.ones(len(block)) if e.values is None else e.values for e in entries]
        )
        doubt = np.linalg.norm(np.einsum("ij,kjl,il->ik", z, changes, z), axis=1, keepdims=True)
        deviations = np.sqrt(np.maximum(self.population_variances(block), np.finfo(float).eps))
        nodes, chances = normal_nodes(np.inf)
        slopes = link.slope(link.mean(np.clip(eta + deviations * nodes, *link.bounds))) * chances
        bend = slopes @ nodes[:, None] / np.maximum(slopes.sum(axis=1, keepdims=True), 1e-300)
        return np.asarray(bend / deviations / 2 * doubt)

    def response(self, link: Link, eta: Array, block: Block) -> tuple[Array, Array]:
        """The means at some values of η for these rows, and their derivatives."""
        if self.random != "average":
            means = link.mean(eta)
            return means, link.slope(means)
        deviations, (nodes, chances) = (
            np.sqrt(self.population_variances(block)),
            normal_nodes(np.inf),
        )
        means = link.mean(np.clip(eta + deviations * nodes, *link.bounds))
        return means @ chances[:, None], link.slope(means) @ chances[:, None]

    @property
    def relations(self) -> int:
        """The number of exact relations among the fitted rows, which a new row may breach."""
        count = 0 if self.aliases is None else self.aliases.shape[1]
        return count + bool(self.absorbed and self.absorbed.crossing)

    def breaches(self, block: Block) -> Array:
        """For each row, X @ `aliases`; and the sum of any crossed factors' arbitrary effects."""
        found, absorbed = np.zeros((len(block), self.relations)), self.absorbed
        if self.aliases is not None:
            breach = self._times(block, self.aliases)
            if absorbed is not None and absorbed.aliases is not None:
                breach = breach - self._of_levels(absorbed.aliases, block)
            found[:, : self.aliases.shape[1]] = breach
        if absorbed is not None and absorbed.crossing:
            found[:, -1] = np.nan_to_num(self._of_levels(absorbed.crossing.arbitrary, block))
        return found

    def unidentified(self, block: Block) -> Array:
        """The rows whose value depends on which of some collinear terms or levels was left out."""
        return np.abs(self.breaches(block)).max(axis=1, initial=0.0) > BREACH

    def matrix(self, block: Block) -> Array:
        design = self._design_for(block)
        return design.matrix(design.rows(block))

    def coordinates(self, matrix: Array) -> Array:
        """Of the functions `matrix` @ the coefficients of X."""
        found, levels = compact(matrix) @ self.to_coordinates, self.uncertainty.levels
        return found if levels is None else np.hstack([found, matrix[:, levels.columns]])

    def contrasts(self, block: Block) -> Array:
        """The coordinates of `values`."""
        contrasts, absorbed = self.coordinates(self.matrix(block)), self.absorbed
        if absorbed is not None:
            contrasts -= self._of_levels(absorbed.coordinates, block)
        return contrasts

    def standard_errors(self, block: Block, contrasts: Array) -> Array:
        """Of `values`, at rows with these contrasts."""
        errors = self.uncertainty.standard_errors(contrasts)
        if self.absorbed is None:
            return errors
        innovations = self.innovations(block)
        if self.absorbed.crossing:  # No equations could be solved for these rows.
            innovations = innovations.multiply(~self.unidentified(block)[:, None])
        return np.sqrt(errors**2 + self.level_variances(innovations))

    def critical_values(self, contrasts: Array, level: float) -> Array:
        """The multiples of the standard errors that give pointwise intervals."""
        return critical_value(self.uncertainty.dof_at(contrasts), level)
