"""The candidates that each value of a test's `lam` stands for."""

import numpy as np

from rpkrr._fit.ridge import require_in_scale
from rpkrr._inference.alternative import Alternative
from rpkrr._laws.candidates import Candidates, Choice, Selection
from rpkrr._runtime.types import Array
from rpkrr._solve.smoothing import RidgePath, lam_range, shrinkage
from rpkrr._terms.terms import SketchedKernel

#: A simulation repeats GCV's choice on this many λ. studies/calibration.py checks its size.
GCV_GRID = 32


def at_lams(alternative: Alternative, j: int, lams: Array) -> Candidates:
    """Of the j-th component."""
    spectrum, scores = alternative.spectra[j], alternative.scores
    for lam in lams.min(), lams.max():
        require_in_scale(spectrum, lam)
    shrinkages = np.zeros((len(lams), len(scores.z)))
    shrinkages[:, scores.blocks[j]] = shrinkage(spectrum.mu, lams)
    return Candidates(lams, np.ones(len(lams)), np.full(len(lams), j), shrinkages)


def rate(alternative: Alternative, j: int) -> float:
    """The paper's rate for testing, in the units of the j-th component's kernel."""
    fit, term = alternative.null.fit, alternative.components[j].term
    assert isinstance(term, SketchedKernel)
    return term.kernel.rate(fit.n, float(alternative.spectra[j].mu.sum()), fit.weight / fit.n)


def _gcv(alternative: Alternative) -> Choice:
    fit, spectrum = alternative.null.fit, alternative.spectra[0]
    mu, variances = spectrum.mu, spectrum.variances
    best = RidgePath(mu, variances, alternative.scores.z.T, fit.rss, fit.n, fit.dof).best("gcv")
    searched = at_lams(alternative, 0, lam_range(mu, variances, fit.dof, GCV_GRID))
    d = searched.shrinkages
    selection = Selection(d * (2 - d), (fit.dof - d @ variances) ** 2, fit.dof)
    return Choice(searched, at_lams(alternative, 0, best), selection)


def candidates(lam: float | str, alternative: Alternative) -> Choice:
    if lam == "scan" or alternative.components[0].classical:
        return Choice(alternative.scan)
    if lam == "gcv":
        return _gcv(alternative)
    if lam == "rate":
        return Choice(at_lams(alternative, 0, np.array([rate(alternative, 0)])))
    # Responses may share weights that are their own but for a factor, which scales λ too.
    factors = alternative.null.residuals.weight_factors
    chosen = at_lams(alternative, 0, float(lam) / factors)
    return Choice(chosen.select(slice(1)), None if (factors == 1).all() else chosen)
