"""What a fit keeps of each of its terms, so that it can report and draw them."""

from dataclasses import dataclass, field

import numpy as np

from rpkrr._model.fits import Fit
from rpkrr._model.model import Model
from rpkrr._runtime.types import Array
from rpkrr._storage import Stored

#: Where a pair's rows lie is kept on a grid with this many cells across the bulk of each column.
_CELLS = 40


@dataclass(frozen=True, eq=False)
class StoredTerm(Stored, tag="term"):
    """A function of these `columns` of an `argument`. Its part of X begins at `start`.

    `centre` is that part's mean over the rows, or 0 if it is random. A term without a penalty
    has `coefficients`: a row for each of the `coef_names`, which multiplies that part's. A term of
    two columns has the centres of the cells that its rows have `occupied`.
    """

    name: str
    columns: tuple[int, ...]
    start: int
    centre: Array
    argument: str = "x"
    coef_names: tuple[str, ...] = ()
    coefficients: Array = field(default_factory=lambda: np.empty((0, 0)))
    occupied: Array | None = None

    @property
    def own(self) -> slice:
        return slice(self.start, self.start + len(self.centre))


def _occupied(points: Array, labelled: Array) -> Array:
    low, high = np.quantile(points, [0.005, 0.995], axis=0)
    widths = np.where(labelled | (high == low), 1.0, (high - low) / _CELLS)
    cells = np.unique(np.rint((points - low) / widths), axis=0, return_inverse=True)[1].ravel()
    return np.column_stack([np.bincount(cells, one) / np.bincount(cells) for one in points.T])


def _means(fit: Fit) -> Array:
    """X's mean over the rows. The sums give a weighted one, which the pilot corrects."""
    working, root = fit.working, fit.at_pilot[0]
    design, shares = working.model.design, root[:, 0] ** 2 / np.sum(root**2)
    means = working.sums.whole_gram[design.constant, : design.constant] / fit.rest.fit.weight
    if shares.min() == shares.max():
        return means
    basis, pilot, sums = (
        design.basis,
        working.survey.pilot.without_y(),
        design.basis.group_zeros(1, 1),
    )
    for start in range(0, len(pilot), basis.group_step):
        some = slice(start, start + basis.group_step)
        factors = 1 / len(pilot) - shares[some, None]
        basis.add_by_group(
            sums, basis.locate(pilot[some]), np.zeros(len(factors), np.int64), factors
        )
    return np.asarray(means + basis.finish_groups(sums)[0, 0])


def stored_terms(fit: Fit, model: Model) -> tuple[StoredTerm, ...]:
    """The fit's terms, as they lie in this `model`'s design."""
    means, pilot, found = _means(fit), fit.working.survey.pilot, []
    for term in fit.terms:
        argument, encoding = term.columns[0].argument, term.columns[0].encoding
        columns, occupied = encoding.sources([one.index for one in term.columns]), None
        centre = means[fit.working.model.columns(term)] * (not term.random)
        if len(columns) == 2 and argument == "x":
            occupied = _occupied(pilot.x[:, columns], np.isin(columns, encoding.labelled))
        start = model.columns(term).start
        found.append(
            StoredTerm(term.name, columns, start, centre, argument, *term.coefficients, occupied)
        )
    return tuple(found)
