"""A fitted function, which gives values and standard errors at any rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rpkrr._bases.design import Design
from rpkrr._inference.uncertainty import Uncertainty, critical_value
from rpkrr._input.encoding import Encoding
from rpkrr._input.table import Block
from rpkrr._model.families import GAUSSIAN, Family
from rpkrr._runtime.types import Array
from rpkrr._storage import Stored


@dataclass(frozen=True, eq=False)
class Curve(Stored, tag="curve"):
    """The linear predictor is `origin` + X @ `coef`, with a last axis over the responses.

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
    family: Family = GAUSSIAN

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

    def matrix(self, block: Block) -> Array:
        return self.design.matrix(self.design.rows(block))

    def standard_errors(self, matrix: Array) -> Array:
        """Of `matrix` @ coef."""
        return self.uncertainty.standard_errors(matrix @ self.to_coordinates)

    def critical_values(self, matrix: Array, level: float) -> Array:
        """The multiples of those standard errors that give pointwise intervals."""
        return critical_value(self.uncertainty.dof_at(matrix @ self.to_coordinates), level)
