"""A fitted function, which gives values and standard errors at any rows."""

from dataclasses import dataclass, replace

import numpy as np

from rpkrr._bases.continuation import Continued, Range
from rpkrr._bases.design import Design
from rpkrr._families.families import GAUSSIAN, Family
from rpkrr._inference.uncertainty import Uncertainty, critical_value
from rpkrr._input.encoding import Encoding
from rpkrr._input.table import Block
from rpkrr._runtime.caching import cached_property, without_caches
from rpkrr._runtime.matrices import compact
from rpkrr._runtime.types import Array

#: X's columns are of order 1, and are collinear to about 1e-6. A row departs from that by more.
BREACH = 1e-3


@dataclass(frozen=True, eq=False)
class Absorbed:
    """The absorbed levels, with a row for each and a column for each response.

    A level's mean of X has these `coordinates`. Its mean of y is independent of the fit's own
    coordinates, and adds these `variances`. An infinite effect is stored as a large one. Random
    levels end with one that is new.
    """

    effects: Array
    null_effects: Array
    coordinates: Array
    variances: Array
    #: A level's mean of X, times the function's `aliases`.
    aliases: Array | None = None


@dataclass(frozen=True, eq=False)
class FittedFunction:
    """The linear predictor is `origin` + X @ `coef`, with a last axis over the responses.

    `null_coef` is the null model's own fit. X @ `to_coordinates` are the coordinates whose
    covariance `uncertainty` holds. `kernel` describes the kernel in words. X @ `aliases` is zero
    at every fitted row, if any terms were collinear.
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
        if all(own.holds(block) for own in self.ranges):
            return self.design
        return replace(self.design, basis=self._continued)

    def _times(self, block: Block, coef: Array) -> Array:
        design = self._design_for(block)
        return design.times(design.rows(block), design.prepare(coef))

    def values(self, block: Block, null: bool = False) -> Array:
        """The linear predictor less any offset: the fit's, or the `null` model's."""
        coef, absorbed = self.null_coef if null else self.coef, self.absorbed
        fitted = self._times(block, coef)
        if absorbed is not None:
            effects = absorbed.null_effects if null else absorbed.effects
            fitted = fitted + self.design.factors.summed(effects, block)
        return np.broadcast_to(fitted, (len(block), len(self.origin))) + self.origin

    def levels(self, block: Block) -> Array:
        """Each row's absorbed levels, in a column for each factor."""
        if self.absorbed is None:
            return np.empty((len(block), 0), np.intp)
        return np.column_stack(self.design.factors.levels(block))

    @property
    def level_variances(self) -> Array:
        return np.empty((0, len(self.origin))) if self.absorbed is None else self.absorbed.variances

    def breaches(self, block: Block) -> Array:
        """X @ `aliases`, in a row for each row."""
        if self.aliases is None:
            return np.empty((len(block), 0))
        breach = self._times(block, self.aliases)
        if self.absorbed is not None and self.absorbed.aliases is not None:
            breach = breach - self.design.factors.summed(self.absorbed.aliases, block)
        return np.broadcast_to(breach, (len(block), self.aliases.shape[1]))

    def unidentified(self, block: Block) -> Array:
        """The rows whose value depends on which of some collinear terms was left out."""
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
            contrasts -= self.design.factors.summed(absorbed.coordinates, block)
        return contrasts

    def standard_errors(self, block: Block, contrasts: Array) -> Array:
        """Of `values`, at rows with these contrasts."""
        errors, absorbed = self.uncertainty.standard_errors(contrasts), self.absorbed
        if absorbed is None:
            return errors
        return np.sqrt(errors**2 + self.design.factors.summed(absorbed.variances, block))

    def critical_values(self, contrasts: Array, level: float) -> Array:
        """The multiples of the standard errors that give pointwise intervals."""
        return critical_value(self.uncertainty.dof_at(contrasts), level)
