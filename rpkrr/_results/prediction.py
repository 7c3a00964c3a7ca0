"""Predictions, standard errors, intervals and slopes at the caller's rows, for any fit."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rpkrr._input.encoding import Code, Encoding
from rpkrr._input.opening import open_rows
from rpkrr._input.table import Block
from rpkrr._model.families import IDENTITY, Link
from rpkrr._passes.predictions import evaluate
from rpkrr._results import bands
from rpkrr._results.digest import DataDigest
from rpkrr._results.fitted_function import FittedFunction
from rpkrr._results.spread import Spread
from rpkrr._runtime import checks, limits
from rpkrr._runtime.threads import serial_blas
from rpkrr._runtime.types import Array, Data, PerResponse, Progress
from rpkrr._runtime.warnings import warn
from rpkrr._runtime.workers import start_workers
from rpkrr._storage import Stored

#: The arguments that are a number for each row, or one for all.
_NUMBERS = {name: Encoding(name, (Code("number"),), None, True) for name in ("offset", "weights")}
#: A slope is a central difference over this share of x's scale: the cube root of float64's
#: precision, which balances rounding against curvature.
_DIFFERENCE = 6e-6


@dataclass(frozen=True, eq=False)
class Fitted(Stored, tag="fitted"):
    """The curves of some of the responses, and what is kept of their data.

    `spread` is for noise of unequal variance, and `weighted` says whether the rows had weights.
    """

    responses: Array
    curve: FittedFunction
    digest: DataDigest
    spread: Spread | None = None
    weighted: bool = False


@dataclass(frozen=True)
class NewRows:
    """The caller's arguments by name, which may be None, and how to work through them."""

    arguments: dict[str, Data]
    n_threads: int | None
    progress: Progress


def _predictor(curve: FittedFunction, block: Block) -> Array:
    return curve.values(block) + block.values.get("offset", 0.0)


def _with_number(
    name: str,
    value: float,
    function: Callable[[Fitted, Block], list[Array]],
    fitted: Fitted,
    block: Block,
) -> list[Array]:
    return function(fitted, Block(block.values | {name: np.full((len(block), 1), value)}))


def _noise_variances(noise_var: Array, fitted: Fitted, block: Block) -> Array:
    """Those of new responses at these rows."""
    variances = noise_var[fitted.responses]
    if fitted.spread is not None and variances.any():
        variances = variances * fitted.spread.at(block)
    if block.weights is not None and not (block.weights > 0).all():
        raise ValueError("weights must be positive, for a new row's noise to have a variance")
    return variances / block.values.get("weights", 1.0)


def _means(link: Link, fitted: Fitted, block: Block) -> list[Array]:
    return [link.mean(_predictor(fitted.curve, block))]


def _standard_errors(link: Link, fitted: Fitted, block: Block) -> list[Array]:
    """By the delta method."""
    errors = fitted.curve.standard_errors(block, fitted.curve.contrasts(block))
    return [errors * link.slope(link.mean(_predictor(fitted.curve, block)))]


def _bounds(
    link: Link, level: float, widening: Array, noise: Array, fitted: Fitted, block: Block
) -> list[Array]:
    curve, which = fitted.curve, fitted.responses
    contrasts, centre = curve.contrasts(block), _predictor(curve, block)
    errors = np.hypot(
        curve.standard_errors(block, contrasts), np.sqrt(_noise_variances(noise, fitted, block))
    )
    reach = errors * curve.critical_values(contrasts, level) * widening[which]
    return [link.mean(centre - reach), link.mean(centre + reach)]


def _slopes(fitted: Fitted, block: Block) -> list[Array]:
    curve, data = fitted.curve, fitted.digest
    least, low, middle, high, most = data.quantiles[:, 0]
    bulk = min((gap for gap in (middle - low, high - middle) if gap > 0), default=most - least)
    step = _DIFFERENCE * np.maximum(np.abs(block.x - middle), bulk)
    # Far from zero the step must outlast rounding, and is whatever rounding leaves of it.
    step = np.maximum(step, 4 * np.spacing(np.abs(block.x)))
    above, below = block.x + step, block.x - step
    matrix = (curve.matrix(data.at(above)) - curve.matrix(data.at(below))) / (above - below)
    return [matrix @ curve.coef, curve.uncertainty.standard_errors(matrix @ curve.to_coordinates)]


@dataclass(frozen=True, eq=False)
class Predictor(Stored, tag="predictor"):
    """Where `parts` share a response, the last holds. A response in none of them gives NaN."""

    parts: tuple[Fitted, ...]

    @property
    def inputs(self) -> dict[str, Encoding]:
        return self.parts[0].curve.inputs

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
        self, function: Callable[[Fitted, Block], list[Array]], count: int, block: Block
    ) -> Array:
        """The function's `count` results, indexed by row, result and response."""
        found = np.full((len(block), count, len(self.inputs["y"].codes)), np.nan)
        for part in self.parts:
            part.curve.design.basis.require_inside(block)
            with np.errstate(over="ignore", invalid="ignore"):
                values = np.stack(function(part, block), axis=1)
            # Only an upper bound may be infinite, as it is for a level that had no events.
            finite = np.isfinite(values[:, 0]).all() and not np.isnan(values).any()
            if not finite or np.abs(block.x).max() > limits.MAGNITUDE:
                raise ValueError("x or covariates lie too far from the fitted rows to predict")
            if function is not _slopes:
                values[part.curve.unidentified(block)] = np.nan
            found[:, :, part.responses if len(part.responses) < found.shape[2] else slice(None)] = (
                values
            )
        return found

    def _at(
        self,
        new: NewRows,
        function: Callable[[Fitted, Block], list[Array]],
        count: int = 1,
        dense: bool = True,
    ) -> list[Array]:
        """The function's results at every row. If it is `dense`, it needs X in full."""
        for name in ("covariates", "given"):
            if name in new.arguments and (new.arguments[name] is None) == (name in self.inputs):
                state = "must be given, as" if name in self.inputs else "cannot be used, as none"
                raise ValueError(f"{name} {state} were given to the fit")
        arguments = {name: value for name, value in new.arguments.items() if value is not None}
        for name in _NUMBERS:
            if isinstance(arguments.get(name), numbers.Real):
                value = checks.real(name, arguments.pop(name))
                function = partial(_with_number, name, value, function)
        encodings, y = self.inputs | _NUMBERS, self.inputs["y"]
        designs = [part.curve.design for part in self.parts]
        step = min(design.matrix_step if dense else design.step for design in designs)
        with start_workers(new.n_threads, new.progress) as workers:
            rows = open_rows(arguments, workers, fitted={k: encodings[k] for k in arguments})
            empty = np.empty((0, count, len(y.codes)))
            found = evaluate(rows, partial(self._block, function, count), step, empty)
        aliased = [part.responses[0] for part in self.parts if part.curve.aliases is not None]
        if aliased and (lost := np.isnan(found[:, 0, aliased]).any(axis=1).sum()):
            warn(
                f"the data do not identify the mean at {lost:,} of these rows, so it is NaN: some "
                "terms were collinear in the fitted rows, and these break that relation"
            )
        return [
            np.ascontiguousarray(found[:, j, 0] if y.flat else found[:, j]) for j in range(count)
        ]

    def predict(self, new: NewRows, scale: str) -> Array:
        (means,) = self._at(new, partial(_means, self._link(scale)), dense=False)
        return means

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
                    f'kind="prediction" is for a Gaussian y; this fit is {family.name}'
                )
            if self.parts[0].weighted and new.arguments["weights"] is None:
                warn("the fit had weights, and these intervals are for weight 1; give weights")
            noise += noise_var
        if kind != "prediction" and new.arguments["weights"] is not None:
            raise ValueError('weights are those of new responses, so they need kind="prediction"')
        lower, upper = self._at(new, partial(_bounds, self._link(scale), level, widening, noise), 2)
        return lower, upper

    def derivative(self, new: NewRows) -> tuple[Array, Array]:
        x = self.inputs["x"]
        if len(x.codes) > 1 or x.labelled:
            raise ValueError("derivative needs a fit whose x is one numeric column")
        slopes, errors = self._at(new, _slopes, 2)
        return slopes, errors
