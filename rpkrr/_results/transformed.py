"""A column on the axis of the transform that a formula makes of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rpkrr._results import variables
from rpkrr._results.prediction import Fitted
from rpkrr._results.variables import Variable
from rpkrr._results.windows import Curve
from rpkrr._runtime.types import Array

#: The transform is inverted between so many points, and a picture shows a tenth as many.
_FINE = 4000


@dataclass(frozen=True)
class TransformedAxis:
    """x's derived `column`, which is a monotone function of the `target`."""

    target: Variable
    column: int

    @property
    def label(self) -> str:
        return self.target.fitted.curve.inputs["x"].labels[self.column]

    def places(self, values: Array) -> Array:
        return variables.rows_at(self.target.fitted, {self.target: values}, len(values)).x[
            :, self.column
        ]

    @property
    def fine(self) -> Array:
        return Curve(self.target.fitted, 0, self.target, {}).grid(_FINE)

    def grid(self, count: int, trim: bool) -> Array:
        """Ascending values of the target, which lie evenly on this axis."""
        places = self.places(self.fine)
        order = np.argsort(places)
        even = Variable("x", self.column, self.target.fitted).grid(count, trim)
        return np.sort(np.interp(even, places[order], self.fine[order]))


def transformed_axis(
    fitted: Fitted, targets: Sequence[Variable], required: bool
) -> TransformedAxis | None:
    """That of the one monotone transform of a lone target. Without one, it may be `required`."""
    x, found = fitted.curve.inputs["x"], []
    is_number = targets[0].code.kind == "number" and targets[0].values(2) is None
    if len(targets) == 1 and targets[0].argument == "x" and is_number:
        for j in range(len(x.own_labels), len(x.codes)):
            axis = TransformedAxis(targets[0], j)
            if x.sources([j]) == (targets[0].index,):
                steps = np.diff(axis.places(axis.fine))
                found += [axis] * bool((steps > 0).all() or (steps < 0).all())
    if required and len(found) != 1:
        raise ValueError(
            "transformed needs a term in one number, of which the formula makes one monotone "
            f"transform; {' and '.join(one.name for one in targets)} has {len(found)}"
        )
    return found[0] if len(found) == 1 else None
