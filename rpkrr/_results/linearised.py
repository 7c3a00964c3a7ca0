"""The sums that a fit keeps, so that it can be asked about a curve's shape without its rows.

A fit's own curves are smoothed, which blurs a dip and rings beside a step. From these sums the
same model is solved again with lighter penalties, or with none on the curve in question.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from rpkrr._bases.basis import basis_totals
from rpkrr._ext import linalg
from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._inference.error_models import FitWithErrors
from rpkrr._results.fitted_function import SparseRows
from rpkrr._runtime.types import Array
from rpkrr._solve.penalties import UNDERSMOOTHING, stiffest
from rpkrr._sweep.points import WorkingResiduals
from rpkrr._terms.model import Model
from rpkrr._terms.terms import Term

#: Every function keeps a penalty of this share of its squared length. What the data cannot tell
#: from the other terms then has an enormous variance, and not an arbitrary value.
_DIFFUSE = 1e-9
#: That penalty bends a line by a few times its share. So no estimate is trusted to less than this
#: share of the fit's size, however little noise there is.
_RESOLUTION = 100 * _DIFFUSE


@dataclass(frozen=True, eq=False)
class Linearised:
    """XᵀWX and XᵀWz for the working response z, as `gram` and `cross`, less any levels' part.

    That part is `between`, and the levels may be `random`. The fit's own X has these `columns` of
    this one, or −1 for none. X @ `functions` are the model's, of which each belongs to one of the
    fit's terms or to none (−1), as its `owners` say, and has its `penalties`.

    XᵀWz has the covariance `dispersion` × `gram`, unless there is a `sandwich`, whose diagonal has
    `dofs` degrees of freedom. An event adds `events` to the score w z of a row where a column is
    not 0. Whatever differs among the responses has a first axis over them.
    """

    gram: Array
    between: Array | None
    random: bool
    cross: Array
    columns: Array
    functions: SparseRows
    owners: Array
    penalties: Array
    dispersion: Array
    sandwich: Array | None
    dofs: Array | None
    events: Array
    n: int

    @property
    def whole_gram(self) -> Array:
        return self.gram if self.between is None else self.gram + self.between

    def least_dispersion(self, response: int) -> float:
        """Σ (XᵀWz)ⱼ² / (XᵀWX)ⱼⱼ is about the fit's sum of squares, since the columns are local."""
        lengths = np.maximum(self.whole_gram.diagonal(), np.finfo(float).tiny ** 0.5)
        return float(np.sum((_RESOLUTION * self.cross[response]) ** 2 / lengths))

    def in_own_columns(self, rows: Array) -> Array:
        """From rows of the fit's X to rows of this one."""
        found = np.zeros((len(rows), len(self.gram)))
        found[:, self.columns[self.columns >= 0]] = rows[:, self.columns >= 0]
        return found

    def _lighter(self, response: int, gram: Array, lengths: Array) -> Array:
        """The functions' penalties in a test's null, as `Undersmoothing` has them."""
        fitted = self.penalties[response]
        owners = np.unique(self.owners[fitted > 0])
        found = fitted / (UNDERSMOOTHING * max(len(owners), 1))
        for owner in owners:
            own = np.flatnonzero((self.owners == owner) & (fitted > 0))
            # Its own line and the constant stand for all the functions without a penalty.
            free = np.flatnonzero(np.isin(self.owners, [owner, -1]) & (fitted == 0))
            of_free = gram[np.ix_(free, free)] + np.diag(_DIFFUSE * lengths[free])
            shared = gram[np.ix_(free, own)]
            left = gram[np.ix_(own, own)] - shared.T @ np.linalg.solve(of_free, shared)
            nu = np.maximum(linalg.eigh(left, False)[0][::-1], 1e-12 * lengths[own].sum())
            found[own] = np.minimum(found[own], stiffest(nu, self.n, len(owners)))
        return found

    def estimator(
        self, response: int, rows: Array, owners: Collection[int], share: float, plain: bool = False
    ) -> tuple[Array, Array]:
        """L such that Lᵀ `cross` estimates `rows` @ the coefficients; and its bias's covariance
        under unit noise.

        The terms that are these `owners` keep this `share` of a null's penalties. If it is `plain`,
        the rows are as they are, and not as random effects would have them weighted.
        """
        functions = self.functions.matrix(len(self.owners))
        whole = self.whole_gram
        gram = functions.T @ (functions.T @ (whole if plain else self.gram)).T
        lengths = np.asarray(functions.multiply(whole @ functions).sum(axis=0)).ravel()
        lengths = np.maximum(lengths, _DIFFUSE**2 * lengths.max())
        penalties = self._lighter(response, gram, lengths)
        penalties[np.isin(self.owners, list(owners))] *= share
        penalties += _DIFFUSE * lengths

        scale = np.sqrt(lengths + penalties)
        scaled = (gram + np.diag(penalties)) / np.outer(scale, scale)
        sides = (functions.T @ rows.T) / scale[:, None]
        solved = scipy.linalg.lu_solve(scipy.linalg.lu_factor(scaled), sides) / scale[:, None]
        return functions @ solved, solved.T @ (penalties[:, None] * solved)


def _events(fit: RidgeFit, dispersion: Array) -> Array:
    """Third cumulants of the scores over their variances: a family's, or else the pilot's own."""
    at, design = fit.working.residuals, fit.model.design
    root, residuals = fit.at_pilot
    if not isinstance(at, WorkingResiduals) or at.family.distribution.least < 0:
        scores = root * residuals
        largest = np.maximum(np.abs(scores).max(axis=0), np.finfo(float).tiny)
        scores = scores / largest
        squares = scores * scores
        sizes = largest * np.sum(squares * scores, axis=0) / np.maximum(squares.sum(axis=0), 1.0)
        return np.repeat(sizes[:, None], design.width, axis=1)
    pilot, weights = fit.survey.pilot.without_y(), root[:, 0] ** 2
    eta = np.concatenate([at.predictor(one, design.rows(one)) for one in pilot.split(design.step)])
    sizes = dispersion[0] * np.broadcast_to(at.family.variance_slope(eta)[:, 0], len(pilot))
    totals, of_sizes = basis_totals(
        design.basis, pilot, np.column_stack([weights, weights * sizes])
    )
    found = np.full(design.width, np.average(sizes, weights=weights))
    np.divide(of_sizes, totals, out=found[: design.constant], where=totals > 0)
    return found[None]


def linearised(found: FitWithErrors, stored: Model) -> Linearised:
    """That of a fit whose result lays its terms out as the `stored` model does."""
    fit = found.fit
    working, problem = fit.working, fit.working.problem
    sums, width = working.sums, working.model.design.width
    each = problem.owners
    places: dict[Term | None, int] = {term.owner: j for j, term in enumerate(fit.terms)}
    penalties = np.zeros((len(fit.responses), len(each)))
    for term, block in problem.blocks.items():
        own = slice(problem.fixed + block.start, problem.fixed + block.stop)
        is_apart = term is fit.apart
        penalties[:, own] = (
            problem.n * fit.ridge.lam[:, None] if is_apart else working.penalties[term]
        )
    numbered = stored.taken_from(working.model, np.arange(1.0, width + 1)[:, None])
    return Linearised(
        gram=sums.gram,
        between=sums.levels.between if sums.levels else None,
        random=working.random is not None and not working.model.design.factors.fixed,
        cross=(sums.cross + sums.gram @ working.residuals.coef).T,
        columns=numbered[:, 0].astype(np.int64) - 1,
        functions=SparseRows.of(problem.sparse_functions),
        owners=np.array([places.get(term, -1) for term in each]),
        penalties=penalties,
        dispersion=found.dispersion,
        sandwich=None if found.scores is None else found.scores.covariance,
        dofs=None if found.scores is None else found.scores.dofs,
        events=_events(fit, found.dispersion),
        n=problem.n,
    )
