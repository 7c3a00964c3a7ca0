"""The terms of an additive model as data, before any row is read; and the terms that they make."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

from rpkrr._bases import kernels
from rpkrr._bases.kernel_functions import LARGEST_DEFAULT
from rpkrr._model import columns, term_lists
from rpkrr._model.terms import Curve, Term
from rpkrr._passes.survey import Survey
from rpkrr._runtime.types import Seed
from rpkrr._storage import Stored


@dataclass(frozen=True)
class Specification(Stored, tag="specification"):
    """A term of this `kind` in some `columns` of x: a "main" effect or an "interaction".

    A main effect is a factor or a curve, as its column is. It may name a `kernel`.
    """

    name: str
    kind: str
    columns: tuple[int, ...]
    kernel: kernels.Kernel = "auto"


def _with_kernel(curve: Term, kernel: kernels.Kernel, rng: Seed) -> Term:
    (column,) = curve.columns
    if isinstance(kernel, str) and kernel == "auto":
        return curve
    if not isinstance(curve, Curve):
        raise ValueError(f"kernels names {column.name!r}, which is categorical and takes no kernel")
    source = columns.sketch_source([column], rng)
    bound, most = kernels.bind(kernel, source.support), min(curve.most, LARGEST_DEFAULT)
    return term_lists.kernel_term(column.name, [column], bound, "nystrom", source, curve.size, most)


def additive_terms(
    survey: Survey, specified: Sequence[Specification], size: int | None, rng: Seed
) -> list[Term | None]:
    """A term for each specification, or None if any of its columns is constant."""
    term_lists.require_variation(survey)
    varying = {column.index: column for column in columns.varying(survey, "x")}
    usable = [one for one in specified if set(one.columns) <= set(varying)]
    main = [one for one in usable if one.kind == "main"]
    effects = term_lists.main_effects([varying[one.columns[0]] for one in main], size)
    margins = {
        one.columns[0]: _with_kernel(term, one.kernel, rng)
        for one, term in zip(main, effects, strict=True)
    }

    def made(one: Specification) -> Term:
        if one.kind == "main":
            return margins[one.columns[0]]
        return term_lists.surface(*(margins[j] for j in one.columns))

    return [made(one) if one in usable else None for one in specified]


def omitted_pairs(terms: Sequence[Term]) -> list[Term]:
    """An interaction for each pair of the terms' columns that none of them holds together."""
    margins = {term.columns[0].index: term for term in terms if len(term.columns) == 1}
    held = [{column.index for column in term.columns} for term in terms]
    pairs = (
        pair
        for pair in itertools.combinations(margins, 2)
        if not any(set(pair) <= one for one in held)
    )
    return [term_lists.surface(margins[j], margins[k]) for j, k in pairs]
