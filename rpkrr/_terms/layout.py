"""A model's functions, in the order in which the solver has them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from rpkrr._bases.basis import Basis
from rpkrr._bases.design import Design
from rpkrr._ext.roots import Combinations
from rpkrr._terms.terms import Term

#: A term, and whether its penalised functions are meant. The constant has no term.
Owner: TypeAlias = tuple[Term | None, bool]

_ONE = np.eye(1)


@dataclass(frozen=True)
class Layout:
    """The constant and each term's fixed functions; and after those `fixed` ones, the penalised.

    `runs` has the columns of X that each owner's functions combine, and how. `blocks` has each
    penalised term's place among the penalised functions.
    """

    runs: dict[Owner, tuple[slice, Any]]
    fixed: int
    blocks: dict[Term, slice]
    combinations: Combinations

    @classmethod
    def of(
        cls,
        design: Design,
        places: Mapping[Basis, slice],
        terms: Sequence[Term],
        penalised: Sequence[Term],
    ) -> "Layout":
        runs: dict[Owner, tuple[slice, Any]] = {}
        runs[None, False] = slice(design.constant, design.constant + 1), _ONE
        for term in terms:
            if term.functions.fixed.size:
                runs[term.owner, False] = places[term.functions.basis], term.functions.compact[0]
        fixed = 0
        for _, matrix in runs.values():
            fixed += matrix.shape[1]
        blocks, start = {}, 0
        for term in penalised:
            runs[term, True] = places[term.functions.basis], term.functions.compact[1]
            blocks[term] = slice(start, start + term.functions.penalised.shape[1])
            start = blocks[term].stop
        return cls(runs, fixed, blocks, Combinations(list(runs.values()), design.width))
