"""Notice when lazy rows are not the same in one pass as in another.

A fingerprint holds the means and variances of all columns over the complete rows, and their
covariances with each argument's first column. None of these depends on the order of the rows or
on their partitions, but they change if the values do, or if the arguments are paired otherwise.
One more column, made from the row's number, shows the order.

A checksum of the bits would be too strict: `y - y.mean()` rounds differently after each shuffle.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from rpkrr._input import groups
from rpkrr._input.table import Block, Part
from rpkrr._runtime.types import Array

#: A change below this share of a standard deviation is rounding; float32 has an error of 6e-8.
TOLERANCE = 1e-6


@dataclass(frozen=True)
class Fingerprint:
    """Of `length` rows, `count` are complete. The last column is the one that shows the order.

    `squares` and `products` are sums about the means. `products[j, k]` is that of the columns j
    and `references[k]`.
    """

    length: int
    count: int
    references: list[int]
    means: Array
    squares: Array
    products: Array

    def __add__(self, other: "Fingerprint") -> "Fingerprint":
        """The pairwise update of Chan, Golub and LeVeque (1979)."""
        count = self.count + other.count
        share = other.count / max(count, 1)
        weight = self.count * share
        with np.errstate(all="ignore"):
            step = other.means - self.means
            return Fingerprint(
                self.length + other.length,
                count,
                self.references,
                self.means + share * step,
                self.squares + other.squares + weight * step**2,
                self.products + other.products + weight * np.outer(step, step[self.references]),
            )

    def _scales(self) -> Array:
        """Standard deviations, but above the rounding error of a constant column's."""
        return np.sqrt(self.squares / max(self.count, 1)) + TOLERANCE * np.abs(self.means)

    def same_rows(self, other: "Fingerprint") -> bool:
        if (self.length, self.count) != (other.length, other.count):
            return False
        scales = self._scales()
        with np.errstate(all="ignore"):
            allowed = TOLERANCE * self.count * np.outer(scales, scales[self.references])
            changed = np.abs(self.means - other.means) > TOLERANCE * scales
            changed |= np.abs(self.squares - other.squares) > TOLERANCE * self.count * scales**2
            changed |= (np.abs(self.products - other.products) > allowed)[:, :-1].any(axis=1)
        return not changed[:-1].any()

    def same_order(self, other: "Fingerprint") -> bool:
        """The last column is like noise, so its products with the others are of size √count."""
        scales = self._scales()
        with np.errstate(all="ignore"):
            allowed = TOLERANCE * np.sqrt(self.count) * scales * scales[-1]
            return not (np.abs(self.products - other.products)[:, -1] > allowed).any()


def _columns(block: Block) -> Array:
    """The block's columns as rows, and last the scrambled row numbers."""
    values = dict(block.values)
    if "groups" in values:  # Keys are of any size, so that a few would outweigh the rest.
        values["groups"] = groups.scramble(values["groups"].view(np.uint64)).view(np.int64)
    numbers = np.arange(block.position, block.position + len(block), dtype=np.uint64)
    numbers *= groups.GOLDEN
    columns = [matrix.T for matrix in values.values()] + [numbers.view(np.int64)[None]]
    out = np.empty((sum(map(len, columns)), len(block)))
    return np.concatenate(columns, out=out)


def _of_block(block: Block, references: list[int]) -> Fingerprint:
    columns, complete = _columns(block), block.complete()
    if not complete.all():
        columns = columns.compress(complete, axis=1)
    count = columns.shape[1]
    with np.errstate(all="ignore"):
        means = columns.sum(axis=1) / max(count, 1)
        columns -= means[:, None]
        squares = np.einsum("ji,ji->j", columns, columns)
        products = np.column_stack([columns @ columns[k] for k in references])
    return Fingerprint(len(block), count, references, means, squares, products)


def fingerprint(part: Part, widths: list[int]) -> Fingerprint:
    """The fingerprint of a part whose arguments have these numbers of columns."""
    references = np.cumsum([0, *widths]).tolist()
    zeros = np.zeros(sum(widths) + 1)
    empty = Fingerprint(0, 0, references, zeros, zeros, np.zeros((len(zeros), len(references))))
    return reduce(Fingerprint.__add__, (_of_block(one, references) for one in part.raw()), empty)
