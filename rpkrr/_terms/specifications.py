"""The terms of an additive model as data, before any row is read; and the terms that they make."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rpkrr._bases.kernels import named
from rpkrr._bases.kernels.kernel_functions import LARGEST_DEFAULT
from rpkrr._bases.local import LocalBasis, Multiplied
from rpkrr._bases.warps import Wrap
from rpkrr._runtime.types import Seed
from rpkrr._sweep.survey import Survey
from rpkrr._terms import averages, base, conditioning, regressors, surfaces, term_lists
from rpkrr._terms.base import Base
from rpkrr._terms.cyclic import Cyclic
from rpkrr._terms.multiplied import Deviations, Linear, Varying
from rpkrr._terms.random_effects import RandomEffects
from rpkrr._terms.regressors import Column
from rpkrr._terms.shaped import Shaped
from rpkrr._terms.terms import Curve, Factor, Term

#: The interaction of a curve with more levels than this has fewer functions to each: a `Surface`'s.
_MOST_CURVES = 32


@dataclass(frozen=True)
class Specification:
    """A term in some `columns` of x; or if its `kind` is "random", in one of the covariates.

    A "main" effect is a factor or a curve, as its column is, and may name a `kernel`. The other
    kinds are "curve", "surface", "interaction" and "linear". A term has at `most` so many degrees
    of freedom, and a smooth one may vary `by` another column. See `Linear` for `reduced`. A random
    term has an `intercept` or none, and `slopes` on some columns of x. A curve may have a `shape`.
    """

    name: str
    kind: str
    columns: tuple[int, ...]
    kernel: named.Kernel = "auto"
    most: int | None = None
    period: float | None = None
    by: int | None = None
    reduced: tuple[bool, ...] = ()
    slopes: tuple[int, ...] = ()
    intercept: bool = True
    shape: str | None = None


def _with_options(curve: Term, one: Specification, levels: int, rng: Seed) -> Term:
    """A main effect under its options. The curves of some `levels` share the rows."""
    (column,), kernel, period = curve.columns, one.kernel, one.period
    is_automatic = isinstance(kernel, str) and kernel == "auto"
    if not isinstance(curve, Curve):
        if not is_automatic:
            raise ValueError(
                f"kernels names {column.name!r}, which is categorical and takes no kernel"
            )
        return curve
    if isinstance(kernel, named.PeriodicSobolev) and kernel.order == 2:
        period = kernel.domain[1] - kernel.domain[0]
    elif not is_automatic:
        source = regressors.sketch_source([column], rng)
        bound, most = named.bind(kernel, source.support), min(curve.most, LARGEST_DEFAULT)
        return term_lists.kernel_term(
            column.name, [column], bound, "nystrom", source, curve.size, most
        )
    most = max(curve.most // levels, term_lists.FEWEST_KNOTS)
    size = (
        min(curve.size, max(term_lists.MANY_FUNCTIONS // levels, 10), most)
        if levels > 1
        else curve.size
    )
    if (
        one.most is not None
    ):  # A curve has two more functions than knots, and a cycle has two fewer.
        most = one.most + 1 if period else max(one.most - 2, 2)
        size = min(size, most)
    if one.shape is not None:
        return Shaped.of(replace(curve, size=size, most=most), one.shape)
    if period is None:
        return replace(curve, size=size, most=most)
    is_time = column.encoding.codes[column.index].kind != "number"
    if is_time and period < np.diff(column.scales.points).min():
        raise ValueError(
            f"the period of {one.name} is in seconds, and {period:g} is less than any step "
            "between its times"
        )
    return Cyclic((replace(column, warp=Wrap(period)),), max(size, term_lists.FEWEST_KNOTS), most)


def _joint_surface(pair: Sequence[Column], most: int | None, levels: int) -> Term:
    units = term_lists.units(pair) // levels
    largest = max(min(most or surfaces.LAST_SIZE, units, surfaces.LAST_SIZE), 16)
    return surfaces.JointSurface(
        tuple(pair), max(min(surfaces.FIRST_SIZE // levels, units // 2, largest), 16), largest
    )


def base_of_model(survey: Survey, specified: Sequence[Specification]) -> Base:
    """A formula's covariates are all factors: its random ones, and those behind its bar."""
    covariates = base.covariates_of(survey)
    if not covariates or covariates[0].encoding.recipe is None:
        return base.base_of(survey, 0)
    random = [one.columns[0] for one in specified if one.kind == "random"]
    return base.of_formula(
        [one for one in covariates if one.index not in random], survey, bool(random)
    )


def _shape(one: Specification) -> tuple[object, ...]:
    """What two smooths have in common if they can fit the same functions."""
    return one.kind, frozenset(one.columns), one.period


def _classes(column: Column) -> int:
    """A factor's levels, the two values of a flag, or 0."""
    return column.levels or 2 * (len(column.scales.points) == 2)


class _Maker:
    """Makes the terms of one model, which share its rows and some of which hold others."""

    def __init__(
        self,
        survey: Survey,
        shared: Base,
        specified: Sequence[Specification],
        size: int | None,
        rng: Seed,
    ) -> None:
        self._survey = survey
        self._columns = {column.index: column for column in regressors.varying(survey, "x")}
        usable = list(filter(self._is_usable, specified))
        for one in usable:
            factors = [self._columns[j].name for j in one.columns if self._columns[j].levels]
            if one.kind in ("curve", "surface") and factors:
                raise ValueError(
                    f"formula: {one.name} needs numbers, but {factors[0]} is a factor; write a "
                    "factor bare, in re(...), or as by="
                )
        main = [one for one in usable if one.kind in ("main", "curve")]
        effects = term_lists.main_effects([self._columns[one.columns[0]] for one in main], size)
        each = zip(main, effects, strict=True)
        self._main = {
            id(one): _with_options(term, one, self._levels(one), rng) for one, term in each
        }
        self._margins = {one.columns[0]: self._main[id(one)] for one in main if one.by is None}
        self._alone = {one.columns[0] for one in usable if len(one.columns) == 1 and one.by is None}
        self._smooths = {_shape(one) for one in usable if one.by is None}
        self._absorbed = [term.name for term in shared.eliminated]
        self._with_intercepts = [
            survey.encodings["covariates"].labels[one.columns[0]]
            for one in specified
            if one.kind == "random" and one.intercept
        ]
        straight = [one for one in usable if one.kind == "linear"]
        written = [Linear(self._own(one), one.reduced) for one in straight]
        conditioned = conditioning.well_conditioned(written, self._absorbed)
        self._straight = dict(zip(map(id, straight), conditioned, strict=True))

    def _own(self, one: Specification) -> tuple[Column, ...]:
        return tuple(self._columns[j] for j in one.columns)

    def _is_usable(self, one: Specification) -> bool:
        return one.kind != "random" and {*one.columns, one.by} - {None} <= set(self._columns)

    def _levels(self, one: Specification) -> int:
        return 1 if one.by is None else self._columns[one.by].levels or 1

    def _interaction(self, one: Specification) -> Term:
        pair, most = self._own(one), one.most
        margins = [
            self._margins.get(own.index) or term_lists.main_effects([own])[0] for own in pair
        ]
        curve, factor = sorted(margins, key=lambda margin: _classes(margin.columns[0]))
        (column,), (by,) = curve.columns, factor.columns
        if isinstance(curve, Curve) and not _classes(column) and 0 < _classes(by) <= _MOST_CURVES:
            smooth = _with_options(term_lists.main_effects([column])[0], one, by.levels or 1, 0)
            return Deviations((column, by), smooth, False, 0.0 if by.levels else self._mean(by))
        found = term_lists.surface(*margins)
        if most is None:
            return found
        return replace(found, size=min(found.size, most - 1), most=(most - 1) ** 2)

    def _origin(self, one: Specification, by: Column) -> float:
        """From where a number that multiplies a smooth is measured.

        If the same smooth is also a term, it is the one at that origin, and any origin spans the
        same model. The caller's zero is then kept only if it lies within a range of the data. From
        afar the two terms would be all but the same, and their penalties would confuse them.
        """
        low, high = by.bounds
        is_near = low - (high - low) <= by.zero <= high + (high - low)
        has_zero = is_near and by.encoding.codes[by.index].kind != "datetime"
        if by.levels or has_zero or _shape(one) not in self._smooths:
            return by.zero
        return self._mean(by)

    def _mean(self, by: Column) -> float:
        number = by.scaled(by.bounds.mean())
        basis = LocalBasis((Multiplied(None, (), (number,)),))
        return float(number.centre + averages.basis_means(self._survey, basis)[0] / number.scale)

    def _varying(self, one: Specification, smooth: Term, by: Column) -> Term:
        has_effects = by.name in (*self._absorbed, *self._with_intercepts)
        constant = by.index not in self._alone and not has_effects
        return Varying((*smooth.columns, by), smooth, constant, self._origin(one, by))

    def _random(self, one: Specification) -> Term:
        slopes = tuple(Column(self._survey, "x", j) for j in one.slopes)
        for column in slopes:
            if column.levels or column.index not in self._columns:
                fault = "a factor; write I(...) of a comparison" if column.levels else "constant"
                raise ValueError(
                    f"formula: the slopes of {one.name} need numbers that vary, but "
                    f"{column.name} is {fault}"
                )
        factor = Column(self._survey, "covariates", one.columns[0])
        return RandomEffects((factor,), slopes, one.intercept)

    def term(self, one: Specification) -> Term | None:
        if one.kind == "random":
            return self._random(one)
        if not self._is_usable(one):
            return None
        own = self._own(one)
        if one.kind == "linear":
            term = self._straight[id(one)]
            is_plain = len(own) == 1 and not isinstance(term, conditioning.Subtracted)
            return Factor(own) if is_plain and own[0].levels else term
        if one.kind == "interaction":
            return self._interaction(one)
        smooth = (
            _joint_surface(own, one.most, self._levels(one))
            if one.kind == "surface"
            else self._main[id(one)]
        )
        return smooth if one.by is None else self._varying(one, smooth, self._columns[one.by])


def additive_terms(
    survey: Survey,
    shared: Base,
    specified: Sequence[Specification],
    size: int | None,
    rng: Seed,
) -> list[Term | None]:
    """A term for each specification, or None if it has a constant column."""
    term_lists.require_variation(survey)
    return list(map(_Maker(survey, shared, specified, size, rng).term, specified))


def _setting(column: Column, value: float) -> str:
    """A number's value as the caller knows it."""
    code = column.encoding.codes[column.index]
    if code.kind == "datetime":
        moment = np.datetime64(code.origin + round(value), "s")
        return f"{column.name}={np.datetime_as_string(moment, 'auto')}"
    return f"{column.name}={value + code.origin:.6g}"


def where_tested(term: Term, others: Sequence[Term]) -> str | None:
    """For a term that the others multiply by further columns: at which values of those it holds.

    Beside k:b, the term b is the slope at the first level of k, and k is the difference at b = 0.
    """
    own = {column.index for column in term.columns}
    settings = []
    for other in others:
        if not own < {column.index for column in other.columns}:
            continue
        if isinstance(other, Linear):
            more = [column for column in other.columns if column.index not in own]
            reduced = {factor.index for factor, is_reduced in other.factors if is_reduced}
            # A product that keeps a factor's first level is zero at none of them.
            if all(column.index in reduced or not column.levels for column in more):
                settings += [
                    column.level_names[0] if column.levels else _setting(column, column.zero)
                    for column in more
                ]
        elif isinstance(other, Varying) and not isinstance(other, Deviations):
            by = other.columns[-1]
            if not by.levels and own == {column.index for column in other.smooth.columns}:
                settings.append(_setting(by, other.origin))
    if not settings:
        return None
    noun = "slope" if isinstance(term, Linear) and term.is_lone_number else "effect"
    return f"it is the {noun} at {' and '.join(dict.fromkeys(settings))}"


def omitted_pairs(terms: Sequence[Term]) -> list[Term]:
    """An interaction for each pair of the terms' columns that none of them holds together."""
    terms = [term for term in terms if term.columns[0].argument == "x"]
    margins = {c.index: term_lists.main_effects([c])[0] for term in terms for c in term.columns}
    alone = [term for term in terms if len(term.columns) == 1 and not term.eliminated]
    margins |= {term.columns[0].index: term for term in alone}
    if not terms:
        return []
    sources = terms[0].columns[0].encoding.sources
    held = [set(sources([column.index for column in term.columns])) for term in terms]
    found: dict[frozenset[int], Term] = {}
    for pair in itertools.combinations(margins, 2):
        if not any(set(sources(pair)) <= one for one in held):
            found.setdefault(
                frozenset(sources(pair)), term_lists.surface(*map(margins.__getitem__, pair))
            )
    return list(found.values())
