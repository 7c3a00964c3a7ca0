"""The effect of a column on the linear predictor, and its slope.

An effect is the sum of the terms that hold the column. A term's other columns are held at the
values asked for, and are otherwise averaged over. From that sum is taken either its value at a
reference, or its mean over the column.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rpkrr._input.columns import as_frame
from rpkrr._input.table import Block
from rpkrr._results import differences, shaped_effects, variables
from rpkrr._results.estimates import Estimates, require_ratios
from rpkrr._results.outside import Outside
from rpkrr._results.prediction import Fitted
from rpkrr._results.variables import CURVE_POINTS, SURFACE_POINTS, Settings, Variable, variable
from rpkrr._runtime import checks
from rpkrr._runtime.threads import serial_blas
from rpkrr._runtime.types import Array
from rpkrr._runtime.warnings import warn

#: A number with up to this many values is taken at each of them, when it is `by`.
_FEW_VALUES = 6
#: The most cells of X that a table of effects may need at once: 256 MB.
_MOST_CELLS = 2**25


@dataclass(frozen=True)
class Effects:
    settings: Settings
    estimates: Estimates

    @property
    def columns(self) -> dict[str, Any]:
        """A column that shares its name with one of the estimates' gains an underscore."""
        found = self.estimates.columns
        where = {
            one.name + "_" * (one.name in found): one.tabulated(v)
            for one, v in self.settings.items()
        }
        return where | found


@dataclass(frozen=True, eq=False)
class Part:
    """Some columns of X, the variables that they depend on, and their mean if it is kept."""

    own: slice
    variables: list[Variable]
    centre: Array | None = None


def parts_of(fitted: Fitted, targets: Sequence[Variable]) -> Iterator[Part]:
    """Those that hold any of the targets."""
    design = fitted.curve.design
    if fitted.terms is None:
        every = [Variable("x", j, fitted) for j in range(fitted.digest.quantiles.shape[1])]
        yield Part(slice(design.constant), every)
    for term in fitted.terms or ():
        own = [Variable(term.argument, j, fitted) for j in term.columns]
        if set(own) & set(targets):
            yield Part(term.own, own, term.centre)
    for factor in design.dummies:
        if (one := Variable(factor.argument, factor.column, fitted)) in targets:
            yield Part(slice(factor.start, factor.start + len(one.code.levels)), [one])
    in_linear = {("x", int(j)) for j in np.flatnonzero(design.linear.powers.any(axis=0))}
    in_linear |= {("covariates", j) for j in design.linear.numbers}
    if linear := [one for one in targets if (one.argument, one.index) in in_linear]:
        yield Part(slice(design.constant + 1, None), linear)


def _not_finite(fitted: Fitted, block: Block) -> ValueError:
    """The error for the first of a formula's derived numbers that is not finite at these rows."""
    x = fitted.curve.inputs["x"]
    row, j = np.argwhere(~np.isfinite(block.x))[0]
    where = " and ".join(
        f"{x.labels[k]} is {Variable('x', k, fitted).shown(block.x[row, k : k + 1])[0]}"
        for k in x.sources([j])
    )
    return ValueError(f"{x.labels[j]} is not finite where {where}; ask for other values")


def averaged(fitted: Fitted, part: Part, settings: Settings, refuses: bool = True) -> Array:
    """The part's columns of X at these settings, averaged over its other variables.

    There is one row for all, if it has none of those variables. A row at which the formula is not
    finite is NaN, unless this `refuses` it.
    """
    design, fixed = fitted.curve.design, [one for one in part.variables if one in settings]
    over = [one for one in part.variables if one not in fixed]
    if part.centre is not None and not all(one.kept for one in over):
        return part.centre[None]  # Format 2 kept no spreads, but its interactions were centred.
    points, shares = variables.averaging_points(over)
    distinct, places = np.zeros((1, 0)), np.zeros(1, np.intp)
    if fixed:
        table = np.column_stack([settings[one] for one in fixed])
        distinct, places = np.unique(table, axis=0, return_inverse=True)
    found, step = [], max(design.matrix_step // len(shares), 1)
    for some in np.split(distinct, range(step, len(distinct), step)):
        rows = {one: values.repeat(len(shares)) for one, values in zip(fixed, some.T, strict=True)}
        rows |= {one: np.tile(values, len(some)) for one, values in points.items()}
        block = variables.rows_at(fitted, rows, len(some) * len(shares))
        undefined = ~np.isfinite(block.x)
        if refuses and undefined.any():
            raise _not_finite(fitted, block)
        block.x[undefined] = 0.0
        matrix = fitted.curve.matrix(block)[:, part.own]
        matrix[undefined.any(axis=1)] = np.nan
        found.append(shares @ matrix.reshape(len(some), len(shares), matrix.shape[1]))
    return np.vstack(found)[places.ravel()]


def _zeros(fitted: Fitted, settings: Settings) -> Array:
    count, design = len(next(iter(settings.values()))), fitted.curve.design
    if count * design.width > _MOST_CELLS:
        names = " and ".join(one.name for one in settings)
        raise ValueError(
            f"the values of {names} make {count:,} rows, which is too many; give fewer"
        )
    design.basis.require_inside(variables.rows_at(fitted, settings, count))
    return np.zeros((count, design.width))


def effect_matrix(
    fitted: Fitted, targets: Sequence[Variable], settings: Settings, reference: Settings
) -> Array:
    """Its product with X's coefficients is the targets' effect at each row of the settings."""
    matrix, by = _zeros(fitted, settings), {k: v for k, v in settings.items() if k not in targets}
    baseline = (
        settings | {k: v.repeat(len(matrix)) for k, v in reference.items()} if reference else by
    )
    # A null's polynomial may share a line with a curve, and then both must be centred alike.
    by_centres = not (reference or fitted.curve.design.linear.powers.any())
    for part in parts_of(fitted, targets):
        whole = by_centres and part.centre is not None and set(part.variables) <= set(targets)
        centre = part.centre if whole else averaged(fitted, part, baseline)
        matrix[:, part.own] = averaged(fitted, part, settings) - centre
    return matrix


def targets_of(fitted: Fitted, term: Any) -> list[Variable]:
    """One column, or two. A term's name in the table stands for its columns."""
    if isinstance(term, str) and term not in fitted.curve.inputs["x"].own_labels:
        for one in fitted.terms or ():
            if one.name == term and len(one.columns) <= 2:
                return [Variable(one.argument, j, fitted) for j in one.columns]
    if not isinstance(term, tuple | list) or str(term) in fitted.curve.inputs["x"].labels:
        return [variable(fitted, "term", term)]
    found = [variable(fitted, "term", label) for label in term]
    if not 0 < len(set(found)) == len(found) <= 2:
        raise ValueError(f"term must be a column, or a tuple of two different ones; got {term!r}")
    return found


def _by_target(targets: Sequence[Variable], option: str, value: Any) -> Settings:
    """The values that an option gives: by a dict, or else for each of the targets in turn."""
    if isinstance(value, Mapping):
        named = {variable(targets[0].fitted, option, label): one for label, one in value.items()}
        if strangers := set(named) - set(targets):
            raise ValueError(f"{option} names {strangers.pop().name}, which is not in the term")
    elif len(targets) == 1:
        named = {targets[0]: value}
    elif isinstance(value, tuple | list) and len(value) == 2:
        named = dict(zip(targets, value, strict=True))
    else:
        raise TypeError(f"{option} must be a dict or a pair, with an entry for each of two columns")
    return {one: one.read(option, values) for one, values in named.items() if values is not None}


def values_by(fitted: Fitted, targets: Sequence[Variable], by: Any) -> Settings:
    """A number is taken on a grid beside levels, and at its quartiles beside another number."""
    found: Settings = {}
    if not isinstance(by, Mapping):
        by = {} if by is None else {checks.label("by", by): None}
    for label, values in by.items():
        one = variable(fitted, "by", label)
        if one in targets:
            raise ValueError(f"by names {one.name}, which is the term itself")
        if values is not None:
            found[one] = one.read("by", values)
        elif (few := one.values(_FEW_VALUES)) is not None:
            found[one] = few
        elif all(target.values(2) is not None for target in targets):
            found[one] = one.grid(CURVE_POINTS)
        else:
            found[one] = np.unique(one.marginal.quantiles(np.array([0.25, 0.5, 0.75])))
    return found


def with_values_by(fitted: Fitted, points: Settings, by: Any) -> Settings:
    """All of the points, at each value of `by` in turn."""
    others = variables.crossed(values_by(fitted, list(points), by))
    each, count = (len(next(iter(one.values()), [0])) for one in (points, others))
    return {k: np.tile(v, count) for k, v in points.items()} | {
        k: v.repeat(each) for k, v in others.items()
    }


def settings_of(fitted: Fitted, targets: Sequence[Variable], at: Any, by: Any) -> Settings:
    """Each value of `by` with each of `at`. A table gives a pair's points, a row each."""
    frame = None if at is None else as_frame(at, "at")
    if frame is not None and not frame.flat:
        names = {one.name for one in targets}
        given = {k: v for k, v in zip(frame.labels, frame.series, strict=True) if str(k) in names}
        if len(points := _by_target(targets, "at", given)) < len(targets):
            raise ValueError(f"at must have the columns {sorted(names)}")
    else:
        chosen = {} if at is None else _by_target(targets, "at", at)
        count = (
            CURVE_POINTS if sum(one.values(2) is None for one in targets) < 2 else SURFACE_POINTS
        )
        points = variables.crossed(
            {one: chosen[one] if one in chosen else one.grid(count) for one in targets}
        )
    return with_values_by(fitted, {one: points[one] for one in targets}, by)


def reference_of(targets: Sequence[Variable], reference: Any) -> Settings:
    found = {} if reference is None else _by_target(targets, "reference", reference)
    for one, values in found.items():
        if len(values) > 1:
            raise ValueError(f"reference must be one value of {one.name}; got {len(values):,}")
    return found


def _random_factors(fitted: Fitted) -> dict[Variable, int]:
    """Each with its place among the eliminated factors."""
    factors = fitted.curve.design.factors
    return {Variable(factors.argument, factors.columns[f], fitted): f for f in factors.random}


def _misused(factor: Variable) -> ValueError:
    return ValueError(
        f"{factor.name} is a random factor, whose effects are pointwise and have no reference. Ask "
        f"for effect({factor.name!r}), with by for the number of a slope; to compare its levels, "
        "see `contrast`"
    )


def require_fixed(fitted: Fitted, settings: Settings) -> None:
    """Refuse settings of a random factor."""
    for factor in settings.keys() & _random_factors(fitted).keys():
        raise _misused(factor)


def _random_levels(fitted: Fitted, factor: Variable, settings: Settings, level: float) -> Estimates:
    """What each level adds to the prediction. A slope's number is 0 unless it is set."""
    curve, only = fitted.curve, [_random_factors(fitted)[factor]]
    absorbed, factors, count = curve.absorbed, curve.design.factors, len(settings[factor])
    assert absorbed is not None
    numbers = [number.column for number in factors.multipliers[only[0]] if number is not None]
    sources = [Variable("x", j, fitted) for j in curve.inputs["x"].sources(numbers)]
    if not set(settings) <= {factor, *sources}:
        raise _misused(factor)
    zeros = {one: np.full(count, one.zero) for one in sources}
    block = variables.rows_at(fitted, zeros | settings, count)
    if not np.isfinite(block.x[:, numbers]).all():
        raise _not_finite(fitted, block)
    shared = curve.uncertainty.standard_errors(factors.summed(absorbed.coordinates, block, only))
    variances = shared**2 + curve.loadings(block, only) ** 2 @ absorbed.variances
    values = factors.summed(absorbed.effects, block, only)[:, 0]
    return Estimates.of(
        values, np.sqrt(variances[:, 0]), curve.uncertainty.dof.repeat(count), level
    )


def _require_whole(fitted: Fitted, compared: Sequence[Variable]) -> None:
    """Refuse to compare levels by their terms, if they also have effects that no term holds."""
    factors, inputs = fitted.curve.design.factors, fitted.curve.inputs
    if not factors:
        return
    encoding = inputs[factors.argument]
    names = {encoding.labels[j] for j in encoding.sources(factors.columns)}
    for one in compared:
        if one.argument == "x" and one.name in names:
            raise ValueError(
                f"the levels of {one.name} have absorbed or random effects too, which an effect "
                f"would leave out; compare them with `contrast`, or give {one.name} as by"
            )


def effect(
    fitted: Fitted,
    targets: Sequence[Variable],
    settings: Settings,
    reference: Settings,
    scale: str,
    level: float,
    kind: str,
) -> Effects:
    if as_ratio := checks.choice("scale", scale, ["link", "ratio"]) == "ratio":
        require_ratios(fitted.curve)
    random = [one for one in settings if one in _random_factors(fitted)]
    if random and (random != list(targets) or reference or kind != "pointwise"):
        raise _misused(random[0])
    _require_whole(fitted, list(reference) if targets[1:] else targets)
    with serial_blas():
        if random:
            found = _random_levels(fitted, random[0], settings, level)
        else:
            found = Estimates.linear(
                fitted.curve, effect_matrix(fitted, targets, settings, reference), level, kind
            )
            if (shaped := shaped_effects.shaped_curve(fitted, targets)) is not None:
                found = shaped_effects.with_shape(
                    fitted, shaped, targets[0], settings, reference, found
                )
    return Effects(settings, found.exponentiated() if as_ratio else found)


def _along(fitted: Fitted, part: Part, settings: Settings, target: Variable, x: Array) -> Array:
    return averaged(fitted, part, settings | {target: x}, refuses=False)


def slope(fitted: Fitted, column: Any, at: Any, by: Any, level: float, kind: str) -> Effects:
    target = variable(fitted, "column", column)
    if target.code.labelled:
        raise ValueError(f"column names {target.name}, which is categorical and has no slope")
    settings = settings_of(fitted, [target], at, by)
    require_fixed(fitted, settings)
    matrix = _zeros(fitted, settings)
    rows = variables.rows_at(fitted, settings, len(matrix))
    if not np.isfinite(rows.x).all():
        raise _not_finite(fitted, rows)
    typical = variables.rows_at(fitted, {}, 1).values[target.argument][0, target.index]
    quantiles = np.insert(target.ends, 2, typical)
    with serial_blas():
        for part in parts_of(fitted, [target]):
            along = partial(_along, fitted, part, settings, target)
            matrix[:, part.own] = differences.slopes(along, settings[target], quantiles)
        unbounded = np.isnan(matrix.sum(axis=1))
        matrix[unbounded] = 0.0
        found = Estimates.linear(fitted.curve, matrix, level, kind)
        if (shaped := shaped_effects.shaped_curve(fitted, [target])) is not None:
            found = shaped_effects.with_shape_of_slopes(fitted, shaped, target, settings, found)
    if unbounded.any():
        first = target.shown(settings[target][unbounded])[0]
        warn(f"the formula has no finite slope where {target.name} is {first}, so it is NaN there")
    return Effects(settings, found.masked(unbounded))


def warn_if_outside(fitted: Fitted, settings: Settings, reference: Settings) -> None:
    """For the curves in columns that these values set, or that a formula derives from them."""
    count = len(next(iter(settings.values())))
    repeated = {one: value.repeat(count) for one, value in reference.items()}
    blocks = [variables.rows_at(fitted, own, count) for own in (settings, settings | repeated)]
    inputs = fitted.curve.inputs
    chosen = {(one.argument, one.index) for one in settings}
    ranges = [
        own
        for own in fitted.curve.ranges
        if all((own.argument, j) in chosen for j in inputs[own.argument].sources([own.column]))
    ]
    Outside.of(ranges, blocks).warn(inputs)
