"""Passes that serve a sketch: all of x, which a dense one needs, and the products with K."""

import operator
from functools import partial

import numpy as np

from rpkrr._bases.basis import Basis
from rpkrr._input.rows import Rows
from rpkrr._input.table import Part
from rpkrr._runtime.types import Array


def _x_blocks(part: Part) -> list[Array]:
    return [block.x for block in part.blocks()]


def read_x(rows: Rows) -> Array:
    return np.concatenate(rows.reduce(_x_blocks, operator.add, "reading x"))


def _sums(basis: Basis, responses: int, part: Part) -> Array:
    sums = basis.zeros(responses)
    for block in part.blocks(basis.step):
        basis.add(sums, basis.locate(block), None, block.values.get("y", block.x[:, :0]))
    return sums


def basis_products(rows: Rows, basis: Basis, responses: int) -> Array:
    """Fᵀ [F, 1, y]."""
    return basis.finish(rows.reduce(partial(_sums, basis, responses), operator.add, "summarising"))
