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
from rpkrr._runtime import checks, limits
from rpkrr._runtime.threads import serial_blas
from rpkrr._runtime.types import Array, Data, PerResponse, Progress
from rpkrr._runtime.workers import start_workers
from rpkrr._storage import Stored

_OFFSET = Encoding("offset", (Code("number"),), None, True)
#: A slope is a central difference over this share of x's scale: the cube root of float64's
#: precision, which balances rounding against curvature.
_DIFFERENCE = 6e-6


@dataclass(frozen=True, eq=False)
class Fitted(Stored, tag="fitted"):
    """The curves of some of the responses, and what is kept of their data."""

    responses: Array
    curve: FittedFunction
    digest: DataDigest


@dataclass(frozen=True)
class NewRows:
    """The caller's arguments by name, which may be None, and how to work through them."""

    arguments: dict[str, Data]
    n_threads: int | None
    progress: Progress


def _predictor(curve: FittedFunction, block: Block) -> Array:
    return curve.values(block) + block.values.get("offset", 0.0)


def _at_offset(
    offset: float, function: Callable[[Fitted, Block], list[Array]], fitted: Fitted, block: Block
) -> list[Array]:
    return function(fitted, Block(block.values | {"offset": np.full((len(block), 1), offset)}))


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
    errors = np.hypot(curve.standard_errors(block, contrasts), np.sqrt(noise[which]))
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
            if not np.isfinite(values).all() or np.abs(block.x).max() > limits.MAGNITUDE:
                raise ValueError("x or covariates lie too far from the fitted rows to predict")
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
        if isinstance(arguments.get("offset"), numbers.Real):
            function = partial(_at_offset, checks.real("offset", arguments.pop("offset")), function)
        encodings, y = self.inputs | {"offset": _OFFSET}, self.inputs["y"]
        designs = [part.curve.design for part in self.parts]
        step = min(design.matrix_step if dense else design.step for design in designs)
        with start_workers(new.n_threads, new.progress) as workers:
            rows = open_rows(arguments, workers, fitted={k: encodings[k] for k in arguments})
            empty = np.empty((0, count, len(y.codes)))
            found = evaluate(rows, partial(self._block, function, count), step, empty)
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
            noise += noise_var
        lower, upper = self._at(new, partial(_bounds, self._link(scale), level, widening, noise), 2)
        return lower, upper

    def derivative(self, new: NewRows) -> tuple[Array, Array]:
        x = self.inputs["x"]
        if len(x.codes) > 1 or x.labelled:
            raise ValueError("derivative needs a fit whose x is one numeric column")
        slopes, errors = self._at(new, _slopes, 2)
        return slopes, errors
