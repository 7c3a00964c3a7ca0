"""Predictions, standard errors, intervals and slopes at the caller's rows, for any fit."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, get_args

import numpy as np

from rpkrr._bases.continuation import Range
from rpkrr._families.links import IDENTITY, Link
from rpkrr._inference.uncertainty import critical_value
from rpkrr._input.columns import is_dask, without_index
from rpkrr._input.encoding import Code, Encoding
from rpkrr._input.lazy.source import Selection
from rpkrr._input.opening import open_rows
from rpkrr._input.rows import Rows
from rpkrr._input.table import Block
from rpkrr._results import bands, differences
from rpkrr._results.digest import DataDigest
from rpkrr._results.fitted_function import FittedFunction
from rpkrr._results.linearised import Linearised
from rpkrr._results.outside import Outside, too_far
from rpkrr._results.shaped_bounds import shaped_curves
from rpkrr._results.spread import Spread
from rpkrr._results.stored_terms import StoredTerm
from rpkrr._results.unknown import averaged
from rpkrr._runtime import checks, limits
from rpkrr._runtime.errors import UnknownValueError
from rpkrr._runtime.threads import serial_blas
from rpkrr._runtime.types import Array, Data, PerResponse, Progress, RandomMode, Unknown
from rpkrr._runtime.warnings import listed, warn
from rpkrr._runtime.workers import Workers, start_workers
from rpkrr._sweep.predictions import evaluate

#: The arguments that are a number for each row, or one for all.
_NUMBERS = {name: Encoding(name, (Code("number"),), None, True) for name in ("offset", "weights")}


@dataclass(frozen=True, eq=False)
class Fitted:
    """The curves of some of the responses, and what is kept of their data.

    `spread` is for noise of unequal variance, and `weighted` says whether the rows had weights.
    Format 2 kept the `terms` only of an additive model. Tables are made in the `library`, or
    without one in pandas. Formats before 4 kept no `sums`, and nor does a fit of many responses.
    """

    responses: Array
    curve: FittedFunction
    digest: DataDigest
    spread: Spread | None = None
    weighted: bool = False
    has_offset: bool = False
    terms: tuple[StoredTerm, ...] | None = None
    library: str = ""
    sums: Linearised | None = None

    def of_response(self, place: int) -> "Fitted":
        """Enough of one response for its effects."""
        curve, own = self.curve, slice(place, place + 1)
        uncertainty = curve.uncertainty.of_response(place)
        curve = replace(
            curve, origin=curve.origin[own], coef=curve.coef[:, own], uncertainty=uncertainty
        )
        return replace(self, responses=self.responses[own], curve=curve)


@dataclass(frozen=True)
class NewRows:
    """The caller's arguments by name, which may be None, and how to work through them.

    If a formula `makes_offset`, that argument is the columns which it is made from. If it
    `omits` them, incomplete rows give NaN and add nothing to a total. `name` is the table's in
    messages, if the call has several. If it is `forgiving`, a new level is a gap; and if it
    `averages`, the function is given the incomplete rows too.
    """

    arguments: dict[str, Data]
    n_threads: int | None
    progress: Progress
    makes_offset: bool = False
    omits: bool = False
    name: str | None = None
    forgiving: bool = False
    averages: bool = False


@dataclass(frozen=True)
class _Table:
    """A table in a pass. Its arguments are `read` under other names, or are `constant`."""

    read: dict[str, str]
    constant: dict[str, Array]

    def of(self, block: Block) -> Block:
        values = {k: np.tile(v, (len(block), 1)) for k, v in self.constant.items()}
        return Block(values | {k: block.values[v] for k, v in self.read.items()}, block.position)


@dataclass(frozen=True)
class _Found:
    """A function's `value` over some blocks, and their rows that lie `outside`. Both add."""

    value: Any
    outside: Outside = field(default_factory=Outside)

    def __add__(self, other: "_Found") -> "_Found":
        return _Found(self.value + other.value, self.outside + other.outside)


def _of_tables(
    function: Callable[[Sequence[Block]], Array],
    tables: Sequence[_Table],
    ranges: Sequence[Range],
    block: Block,
) -> _Found:
    blocks = [table.of(block) for table in tables]
    return _Found(function(blocks), Outside.of(ranges, blocks))


def _listed(function: Callable[[Block], _Found], empty: Array | None, block: Block) -> _Found:
    """With an `empty` result for its shape, incomplete rows give NaN."""
    if empty is None or (complete := block.complete()).all():
        found = function(block)
        return _Found([found.value], found.outside)
    values = np.full((len(block), *empty.shape[1:]), np.nan)
    if not complete.any():
        return _Found([values])
    found = function(block[complete])
    values[complete] = found.value
    return _Found([values], found.outside)


def _of_complete(function: Callable[[Block], _Found], block: Block) -> _Found:
    complete = block.complete()
    return function(block[complete]) if complete.any() else _Found(np.zeros(1))


def _itself(block: Block) -> list[Block]:
    return [block]


def linear_predictor(curve: FittedFunction, block: Block) -> Array:
    return curve.values(block) + block.values.get("offset", 0.0)


def _noise_variances(noise_var: Array, fitted: Fitted, block: Block) -> Array:
    """Those of new responses at these rows."""
    variances = noise_var[fitted.responses]
    if fitted.spread is not None and variances.any():
        variances = variances * fitted.spread.at(block)
    if block.weights is not None and not (block.weights > 0).all():
        raise ValueError(
            "weights must be positive, for a new row's noise to have a variance; one is "
            f"{block.weights.min():g}"
        )
    of_levels = fitted.curve.population_variances(block) if variances.any() else 0.0
    return variances / block.values.get("weights", 1.0) + of_levels


def _means(link: Link, fitted: Fitted, block: Block) -> list[Array]:
    curve, eta = fitted.curve, linear_predictor(fitted.curve, block)
    return [curve.response(link, eta, block)[0] if curve.random == "average" else link.mean(eta)]


def _standard_errors(link: Link, fitted: Fitted, block: Block) -> list[Array]:
    """By the delta method."""
    curve, eta = fitted.curve, linear_predictor(fitted.curve, block)
    errors = curve.standard_errors(block, curve.contrasts(block))
    errors = np.hypot(errors, curve.population_errors(link, eta, block))
    return [errors * curve.response(link, eta, block)[1]]


def _bounds(
    link: Link, level: float, widening: Array, noise: Array, fitted: Fitted, block: Block
) -> list[Array]:
    curve, which = fitted.curve, fitted.responses
    contrasts, centre = curve.contrasts(block), linear_predictor(curve, block)
    errors = np.hypot(
        curve.standard_errors(block, contrasts), np.sqrt(_noise_variances(noise, fitted, block))
    )
    errors = np.hypot(errors, curve.population_errors(link, centre, block))
    factors = curve.critical_values(contrasts, level) * widening[which]
    bounds = [centre - factors * errors, centre + factors * errors]
    monotone = [one for one in shaped_curves(curve, fitted.terms) if one.shape.order == 1]
    if monotone and not noise.any():
        # One factor serves the whole curve, or the bounds would jump with it.
        factors = np.full(
            len(block), critical_value(curve.uncertainty.dof, level) * widening[which]
        )
        each = np.array(
            [one.bounds(curve, block, centre[:, 0], errors[:, 0], factors) for one in monotone]
        )
        bounds = [each[:, 0].max(axis=0)[:, None], each[:, 1].min(axis=0)[:, None]]
    return [curve.response(link, eta, block)[0] for eta in bounds]


def _slopes(fitted: Fitted, block: Block) -> list[Array]:
    curve = fitted.curve
    data = fitted.digest
    matrix = differences.slopes(
        lambda x: curve.matrix(data.at(x[:, None])), block.x[:, 0], data.quantiles[:, 0]
    )
    return [matrix @ curve.coef, curve.uncertainty.standard_errors(curve.coordinates(matrix))]


@dataclass(frozen=True, eq=False)
class Predictor:
    """Where `parts` share a response, the last holds. A response in none of them gives NaN."""

    parts: tuple[Fitted, ...]

    @property
    def inputs(self) -> dict[str, Encoding]:
        return self.parts[0].curve.inputs

    @property
    def _ranges(self) -> list[Range]:
        """One for each column along which any response's curve is continued."""
        ranges = (own for part in self.parts for own in part.curve.ranges)
        return list({(own.argument, own.column): own for own in ranges}.values())

    def with_random(self, random: str) -> "Predictor":
        """The same, with its random effects taken in this way."""
        if checks.choice("random", random, get_args(RandomMode)) == "levels":
            return self
        (part,), curve = self.parts[:1], self.parts[0].curve
        if any(term.argument == "covariates" and len(term.centre) for term in part.terms or ()):
            raise ValueError(
                "this fit was stored by an earlier release, which kept its random effects among "
                f"its terms; fit it again for random={random!r}"
            )
        if not curve.design.factors.random:
            raise ValueError(f"random={random!r} needs a fit with random effects")
        unread = () if curve.design.factors.fixed else ("covariates",)
        encodings = tuple(one for one in curve.encodings if one.argument not in unread)
        return Predictor((replace(part, curve=replace(curve, random=random, encodings=encodings)),))

    def part_of(self, response: int) -> tuple[Fitted, int]:
        """The part that holds a response, and its place there."""
        for part in reversed(self.parts):
            if response in part.responses:
                return part, int(np.searchsorted(part.responses, response))
        raise ValueError(f"response {self.inputs['y'].labels[response]} could not be fitted")

    def _link(self, scale: str) -> Link:
        on_link = checks.choice("scale", scale, ["response", "link"]) == "link"
        return IDENTITY if on_link else self.parts[0].curve.family.link

    def _block(
        self, function: Callable[[Fitted, Block], list[Array]], count: int, blocks: Sequence[Block]
    ) -> Array:
        """The function's `count` results, indexed by row, result and response."""
        (block,) = blocks
        found = np.full((len(block), count, len(self.inputs["y"].codes)), np.nan)
        for part in self.parts:
            part.curve.design.basis.require_inside(block)
            with np.errstate(over="ignore", invalid="ignore"):
                values = np.stack(function(part, block), axis=1)
            # Only an upper bound may be infinite, as it is for a level that had no events.
            finite = np.isfinite(values[:, 0]).all() and not np.isnan(values).any()
            if not finite or np.abs(block.x).max() > limits.MAGNITUDE:
                raise too_far(self.inputs, part.digest.ranges, block)
            if function is not _slopes:
                values[part.curve.unidentified(block)] = np.nan
            found[:, :, part.responses if len(part.responses) < found.shape[2] else slice(None)] = (
                values
            )
        return found

    def _opened(self, new: NewRows) -> tuple[dict[str, Data], dict[str, Array]]:
        """The arguments that have a value for each row, and those that are one number for all."""
        for name in ("covariates", "given"):
            if name in new.arguments and (new.arguments[name] is None) == (name in self.inputs):
                if name not in self.inputs:
                    raise ValueError(f"{name} cannot be used, as the fit had none")
                columns = listed(self.inputs[name].labels)
                raise ValueError(f"{name} must be given, as the fit had {columns}")
        arguments = {name: value for name, value in new.arguments.items() if value is not None}
        single = [name for name in _NUMBERS if isinstance(arguments.get(name), numbers.Real)]
        return arguments, {
            name: np.array([[checks.real(name, arguments.pop(name))]]) for name in single
        }

    def _rows(self, tables: Sequence[NewRows], workers: Workers) -> tuple[Rows, list[_Table]]:
        """The tables side by side, by position. Among several, one of a single row is repeated."""
        opened, known = [self._opened(new) for new in tables], self.inputs | _NUMBERS
        if tables[0].makes_offset:
            known["offset"] = self.inputs["offset"]
        if tables[0].forgiving:
            known = {name: replace(one, forgiving=True) for name, one in known.items()}
        arguments, fitted, found = dict[str, Data](), dict[str, Encoding](), []
        for j, (own, constant) in enumerate(opened):
            if name := tables[j].name:
                known["x"] = replace(known["x"], alias=name)
            if len(tables) > 1 and not any(map(is_dask, own.values())):
                rows = open_rows(own, workers, fitted={k: known[k] for k in own})
                if rows.length == 1 and (arguments or j + 1 < len(tables)):
                    (row,) = evaluate(rows, _itself, 1, list[Block]())
                    found.append(_Table({}, constant | dict(row.values)))
                    continue
                own = {
                    k: v if isinstance(v, Selection) else without_index(v) for k, v in own.items()
                }
            names = {name: f"b's {name}" if arguments else name for name in own}
            arguments |= {names[name]: value for name, value in own.items()}
            fitted |= {names[name]: known[name] for name in own}
            found.append(_Table(names, constant))
        return open_rows(arguments, workers, fitted=fitted), found

    def is_one_row(self, new: NewRows) -> bool:
        """A Dask table or a lazy source is not read to find out."""
        x = new.arguments["x"]
        if is_dask(x) or isinstance(x, Selection):
            return False
        with start_workers(new.n_threads, False) as workers:
            return open_rows({"x": x}, workers, fitted={"x": self.inputs["x"]}).length == 1

    def _step(self, dense: bool) -> int:
        designs = [part.curve.design for part in self.parts]
        return min(design.matrix_step if dense else design.step for design in designs)

    def evaluate(
        self,
        tables: Sequence[NewRows],
        function: Callable[[Sequence[Block]], Array],
        empty: Array,
        dense: bool = True,
    ) -> Array:
        """The function of the tables' blocks, at every row. A `dense` one needs X in full."""
        with start_workers(tables[0].n_threads, tables[0].progress) as workers:
            rows, parts = self._rows(tables, workers)
            job = partial(_of_tables, function, parts, self._ranges)
            job = partial(
                _listed, job, empty if tables[0].omits and not tables[0].averages else None
            )
            found = evaluate(rows, job, self._step(dense), _Found([empty]), omits=tables[0].omits)
        found.outside.warn(self.inputs)
        return np.concatenate(found.value)

    def total(self, new: NewRows, function: Callable[[Sequence[Block]], Array]) -> Array:
        """The function's sum over the blocks of a table."""
        with start_workers(new.n_threads, new.progress) as workers:
            rows, parts = self._rows([new], workers)
            job = partial(_of_complete, partial(_of_tables, function, parts, self._ranges))
            start = _Found(np.zeros(1))
            found = evaluate(rows, job, self._step(False), start, ordered=False, omits=new.omits)
        found.outside.warn(self.inputs)
        return np.asarray(found.value)

    def _at(
        self,
        new: NewRows,
        function: Callable[[Fitted, Block], list[Array]],
        count: int = 1,
        dense: bool = True,
    ) -> list[Array]:
        """The function's results at every row."""
        y = self.inputs["y"]
        found = self.evaluate(
            [new], partial(self._block, function, count), np.empty((0, count, len(y.codes))), dense
        )
        aliased = [part.responses[0] for part in self.parts if part.curve.relations]
        if aliased and (lost := np.isnan(found[:, 0, aliased]).any(axis=1).sum()):
            warn(
                f"the data do not identify the mean at {lost:,} of these rows, so it is NaN: some "
                "terms were collinear in the fitted rows, and these break that relation; or no "
                "chain of fitted rows connects their absorbed levels"
            )
        return [
            np.ascontiguousarray(found[:, j, 0] if y.flat else found[:, j]) for j in range(count)
        ]

    def _averaging(self, link: Link, blocks: Sequence[Block]) -> Array:
        """As `_block` gives the means, with incomplete rows among them."""
        (block,) = blocks
        complete = block.complete()
        found = np.full((len(block), 1, len(self.inputs["y"].codes)), np.nan)
        if complete.any():
            found[complete] = self._block(partial(_means, link), 1, [block[complete]])
        rows = np.flatnonzero(~complete)
        for some in np.array_split(rows, -(-len(rows) // self._step(True))) if len(rows) else ():
            for part in self.parts:
                eta, filled = averaged(part.curve, part.digest, part.terms, block[some])
                offset = filled.values.get("offset", 0.0)
                with np.errstate(over="ignore"):
                    eta = np.where(np.isfinite(offset), eta + offset, np.nan)
                    found[some[:, None], 0, part.responses] = part.curve.response(
                        link, eta, filled
                    )[0]
        return found

    def predict(self, new: NewRows, scale: str, unknown: str = "raise") -> Array:
        link = self._link(scale)
        if checks.choice("unknown", unknown, get_args(Unknown)) == "raise":
            try:
                return self._at(new, partial(_means, link), dense=False)[0]
            except UnknownValueError as error:
                way_out = 'pass unknown="nan" or "average" to predict the other rows'
                raise UnknownValueError(error.argument, f"{error}; {way_out}") from None
        y = self.inputs["y"]
        function = partial(self._averaging, link)
        if unknown == "nan":
            function = partial(self._block, partial(_means, link), 1)
        new = replace(new, omits=True, forgiving=True, averages=unknown == "average")
        found = self.evaluate([new], function, np.empty((0, 1, len(y.codes))), dense=False)
        return np.ascontiguousarray(found[:, 0, 0] if y.flat else found[:, 0])

    def of_one_row(self, block: Block, scale: str) -> Array | None:
        """`predict` for a fit of one response; or None, if the row calls for any message."""
        (part,), link = self.parts, self._link(scale)
        curve = part.curve
        if curve.random != "levels":
            return None
        eta = curve.at_one_row(block)
        if eta is None or (curve.relations and curve.unidentified(block)[0]):
            return None
        eta += block.values["offset"][0] if "offset" in block.values else 0.0
        return link.mean(eta) if link.bounds[0] < eta[0] < link.bounds[1] else None

    def standard_error(self, new: NewRows, scale: str) -> Array:
        (errors,) = self._at(new, partial(_standard_errors, self._link(scale)))
        return errors

    def interval(
        self, new: NewRows, scale: str, level: float, kind: str, noise_var: PerResponse
    ) -> tuple[Array, Array]:
        level, count = checks.fraction("level", level), len(self.inputs["y"].codes)
        widening, noise = np.ones(count), np.zeros(count)
        checks.choice("kind", kind, ["pointwise", "simultaneous", "prediction"])
        if kind == "simultaneous":
            with serial_blas():
                for part in self.parts:
                    widening[part.responses] = bands.widening(part.curve, part.digest, level)
        elif kind == "prediction":
            family = self.parts[0].curve.family
            if not family.linear:
                raise ValueError(
                    f'kind="prediction" is for a Gaussian y, without a link; this fit is '
                    f"{family.description}"
                )
            if self.parts[0].weighted and new.arguments.get("weights") is None:
                warn("the fit had weights, and these intervals are for weight 1; give weights")
            noise += noise_var
        if kind != "prediction" and new.arguments.get("weights") is not None:
            raise ValueError('weights are those of new responses, so they need kind="prediction"')
        lower, upper = self._at(new, partial(_bounds, self._link(scale), level, widening, noise), 2)
        return lower, upper

    def derivative(self, new: NewRows) -> tuple[Array, Array]:
        x = self.inputs["x"]
        if len(x.codes) > 1 or x.labelled:
            raise ValueError(
                f"derivative needs a fit whose x is one numeric column, and this has "
                f"{listed(x.labels)}; for one of several numbers, see `slope`"
            )
        slopes, errors = self._at(new, _slopes, 2)
        return slopes, errors
