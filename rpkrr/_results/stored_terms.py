"""What a fit keeps of each of its terms, so that it can report and draw them."""

from dataclasses import dataclass, field

import numpy as np

from rpkrr._bases.basis import basis_totals
from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._results.tallies import needs_every_row, tallies
from rpkrr._runtime.types import Array
from rpkrr._sweep.asking import sums_of
from rpkrr._terms.averages import weighted_sums
from rpkrr._terms.model import Model
from rpkrr._terms.multiplied import Varying
from rpkrr._terms.regressors import Column
from rpkrr._terms.shaped import Shape, Shaped

#: Where a pair's rows lie is kept on a grid with this many cells across the bulk of each column.
_CELLS = 40


@dataclass(frozen=True, eq=False)
class StoredTerm:
    """A function of these `columns` of an `argument`. Its part of X begins at `start`.

    `centre` is that part's mean over the rows, by their weights. A term
    without a penalty has `coefficients`: a row for each of the `coef_names`, which multiplies that
    part's. A term of two columns has the centres of the cells that its rows have `occupied`. A
    constrained curve has its `shape`.
    """

    name: str
    columns: tuple[int, ...]
    start: int
    centre: Array
    argument: str = "x"
    coef_names: tuple[str, ...] = ()
    coefficients: Array = field(default_factory=lambda: np.empty((0, 0)))
    occupied: Array | None = None
    shape: Shape | None = None

    @property
    def own(self) -> slice:
        return slice(self.start, self.start + len(self.centre))


def _occupied(points: Array, labelled: Array) -> Array:
    low, high = np.quantile(points, [0.005, 0.995], axis=0)
    widths = np.where(labelled | (high == low), 1.0, (high - low) / _CELLS)
    cells = np.unique(np.rint((points - low) / widths), axis=0, return_inverse=True)[1].ravel()
    return np.column_stack([np.bincount(cells, one) / np.bincount(cells) for one in points.T])


async def _means(fit: RidgeFit) -> Array:
    """X's mean over the rows, by the caller's weights.

    The sums give the mean by a family's working weights. The pilot estimates the difference.
    """
    survey = fit.working.survey
    design = fit.working.model.design
    means = fit.working.sums.whole_gram[design.constant, : design.constant] / fit.rest.fit.weight
    if fit.working.residuals.family.linear:
        return means
    if needs_every_row(survey):
        totals = await sums_of(survey, weighted_sums(design.basis))
        return totals[:-1] / totals[-1]
    pilot = survey.pilot.without_y()
    weights = np.ones(len(pilot)) if pilot.weights is None else pilot.weights
    working_weights = fit.at_pilot[0][:, 0] ** 2
    differences = weights / weights.sum() - working_weights / working_weights.sum()
    return np.asarray(means + basis_totals(design.basis, pilot, differences[:, None])[0])


async def _shares(fit: RidgeFit, factor: Column) -> Array:
    """Those of an eliminated factor's levels in the caller's weights."""
    levels = fit.working.sums.levels
    if levels is not None and fit.working.residuals.family.linear:
        return np.asarray(levels.weights / levels.weights.sum())
    return (await tallies(fit.working.survey))[factor.argument, factor.index].shares


async def stored_terms(fit: RidgeFit, model: Model) -> tuple[StoredTerm, ...]:
    """The fit's terms, as they lie in this `model`'s design."""
    means, pilot, found = await _means(fit), fit.working.survey.pilot, []
    for fitted, term in zip(fit.terms, model.terms, strict=True):
        argument, encoding = term.columns[0].argument, term.columns[0].encoding
        columns, occupied = encoding.sources([one.index for one in term.columns]), None
        centre = means[fit.working.model.columns(fitted)]
        if fitted is fit.model.eliminated:
            centre = await _shares(fit, fitted.columns[0])
        if len(columns) == 2 and argument == "x":
            occupied = _occupied(pilot.x[:, columns], np.isin(columns, encoding.labelled))
        start = model.columns(term).start
        smooth = term.smooth if isinstance(term, Varying) else term
        shape = smooth.shape if isinstance(smooth, Shaped) else None
        found.append(
            StoredTerm(
                term.name, columns, start, centre, argument, *term.coefficients, occupied, shape
            )
        )
    return tuple(found)
