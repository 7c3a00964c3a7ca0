"""A fitted function, which gives values and standard errors at any rows."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rpkrr._bases.design import Design
from rpkrr._inference.uncertainty import Uncertainty
from rpkrr._input.encoding import Encoding
from rpkrr._input.opening import open_rows
from rpkrr._input.table import Block
from rpkrr._passes.predictions import evaluate
from rpkrr._runtime import limits
from rpkrr._runtime.types import Array, Data
from rpkrr._runtime.workers import Workers
from rpkrr._storage import Stored


@dataclass(frozen=True)
class Prediction:
    """A row for each row and a column for each response. `errors` has none unless asked for."""

    values: Array
    errors: Array


@dataclass(frozen=True, eq=False)
class Curve(Stored, tag="curve"):
    """f = `origin` + X @ `coef`, with a last axis over the responses.

    `null_coef` is the null model's own fit. X @ `to_coordinates` are the coordinates whose
    covariance `uncertainty` holds. `kernel` describes the kernel in words.
    """

    encodings: tuple[Encoding, ...]
    kernel: str
    design: Design
    origin: Array
    coef: Array
    null_coef: Array
    to_coordinates: Array
    uncertainty: Uncertainty

    @classmethod
    def _from_format_1(cls, fields: dict[str, Any]) -> dict[str, Any]:
        curved = fields["on_basis"]
        return {
            "encodings": fields["encodings"],
            "kernel": fields["kernel"].describe(),
            "design": Design(fields["basis"], fields["side"]),
            "origin": fields["offset"],
            "coef": np.vstack([curved, fields["on_side"]]),
            "null_coef": np.vstack([np.zeros_like(curved), fields["null_side"]]),
            "to_coordinates": fields["to_coordinates"],
            "uncertainty": Uncertainty(fields["covariance"], fields["dof"]),
        }

    @property
    def inputs(self) -> dict[str, Encoding]:
        return {encoding.argument: encoding for encoding in self.encodings}

    def values(self, block: Block, coef: Array) -> Array:
        fitted = self.design.times(self.design.rows(block), self.design.prepare(coef))
        return np.broadcast_to(fitted, (len(block), len(self.origin))) + self.origin

    def standard_errors(self, block: Block) -> Array:
        design = self.design
        matrices = (design.matrix(design.rows(part)) for part in block.split(design.matrix_step))
        errors = [self.uncertainty.standard_errors(one @ self.to_coordinates) for one in matrices]
        return np.vstack(errors)

    def _checked(self, with_errors: bool, block: Block) -> Array:
        """The values, and beside them any standard errors."""
        self.design.basis.require_inside(block)
        with np.errstate(over="ignore", invalid="ignore"):
            found = self.values(block, self.coef)
            if with_errors:
                found = np.hstack([found, self.standard_errors(block)])
        if not np.isfinite(found).all() or np.abs(block.x).max() > limits.MAGNITUDE:
            raise ValueError("x or covariates lie too far from the fitted rows to predict")
        return found

    def predict(
        self, arguments: dict[str, Data], with_errors: bool, workers: Workers
    ) -> Prediction:
        rows = open_rows(arguments, workers, fitted={k: self.inputs[k] for k in arguments})
        k = len(self.origin)
        empty = np.empty((0, 2 * k if with_errors else k))
        found = evaluate(rows, partial(self._checked, with_errors), self.design.step, empty)
        return Prediction(found[:, :k], found[:, k:])
