"""What a caller is told about rows that lie outside the range of the fitted ones."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rpkrr._bases.continuation import Range, exceeded
from rpkrr._input.encoding import Encoding
from rpkrr._input.table import Block
from rpkrr._runtime.warnings import warn

#: A few new rows from the fitted population lie a little outside, which is no news. So a warning
#: needs one row that is outside by this share of the range's width, where the line has added half
#: of the change that it was drawn through;
_FAR = 0.25
#: or this share of the rows outside, as in a forecast, and one by more than a hair. A sample leaves
#: 2 in n + 1 of its population outside its range, which is less from 20 rows on.
_MANY = 0.1
_HAIR = 0.05


@dataclass(frozen=True)
class Outside:
    """Of a `total` of rows, the number of `rows` outside each range, and the `farthest` excess."""

    total: int = 0
    rows: dict[Range, int] = field(default_factory=dict)
    farthest: dict[Range, float] = field(default_factory=dict)

    @classmethod
    def of(cls, ranges: Sequence[Range], blocks: Sequence[Block]) -> "Outside":
        """Blocks that lie side by side have their rows counted once. A slope needs only x."""
        rows = {}
        farthest = {}
        left = {own for block in blocks for own in exceeded(ranges, block)}
        for own in ranges:
            if own in left:
                excess = np.max([own.excess(block) for block in blocks], axis=0)
                rows[own] = int(np.count_nonzero(excess))
                farthest[own] = float(excess.max())
        return cls(len(blocks[0]), rows, farthest)

    def __add__(self, other: "Outside") -> "Outside":
        ranges = self.rows | other.rows
        return Outside(
            self.total + other.total,
            {own: self.rows.get(own, 0) + other.rows.get(own, 0) for own in ranges},
            {own: max(self.farthest.get(own, 0), other.farthest.get(own, 0)) for own in ranges},
        )

    def warn(self, inputs: dict[str, Encoding]) -> None:
        far = [
            f"{_name(inputs, own)} lies outside its fitted range{_ends(inputs, own)} in {count:,} "
            f"row{'s' * (count > 1)}, by up to {self.farthest[own]:.2g} times that range's width"
            for own, count in self.rows.items()
            if self.farthest[own] > (_HAIR if count > _MANY * self.total else _FAR)
        ]
        if far:
            warn(
                f"{'; '.join(far)}. No data support the fit there: a curve goes on as a line, and "
                "its intervals take that for granted"
            )


def _name(inputs: dict[str, Encoding], own: Range) -> str:
    return inputs[own.argument].labels[own.column]


def _ends(inputs: dict[str, Encoding], own: Range) -> str:
    """Those of a time are left out, since the fit has them in seconds."""
    code = inputs[own.argument].codes[own.column]
    if code.kind != "number":
        return ""
    # A warp's rounding would else show an end of 0 as 1e-16.
    low, high = (
        end * (abs(end) > 1e-9 * (own.high - own.low)) + 0.0 for end in (own.low, own.high)
    )
    return f" of {low + code.origin:.6g} to {high + code.origin:.6g}"


def too_far(inputs: dict[str, Encoding], ranges: Sequence[Range], block: Block) -> ValueError:
    """The error for a prediction that overflows, which blames the column that is farthest out."""
    excesses = Outside.of(ranges, [block]).farthest
    if not excesses and "offset" in block.values:
        largest = np.abs(block.values["offset"]).max()
        return ValueError(
            f"offset reaches {largest:g}, too far from the fitted rows to predict; it must be on "
            "the link's scale"
        )
    if not excesses:
        return ValueError("the columns together lie too far from the fitted rows to predict")
    own = max(excesses, key=excesses.__getitem__)
    return ValueError(
        f"{_name(inputs, own)} lies too far from the fitted rows to predict: it is "
        f"{excesses[own]:.2g} times the width of their range{_ends(inputs, own)} outside it"
    )
