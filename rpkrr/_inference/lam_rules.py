"""The candidates that each value of a test's `lam` stands for."""

from dataclasses import replace

import numpy as np

from rpkrr._ext import paths
from rpkrr._fit.ridge import require_in_scale
from rpkrr._fit.spectrum import Spectrum
from rpkrr._inference.alternative import Alternative
from rpkrr._laws.candidates import Candidate, Candidates
from rpkrr._runtime.types import Array
from rpkrr._solve.smoothing import RidgePath, lam_range, log_spaced, shrinkage
from rpkrr._terms.terms import SketchedKernel

# The scan's constants trade power among shapes, never size. studies/power.py checks them.
#: Each λ of the scan has at most this many times the degrees of freedom of the one before.
SCAN_RATIO = 2.0
#: The scan ends at this share of the sketch's degrees of freedom. That costs no power, and keeps it
#: from the least directions, which on a skewed column are partly rounding.
SCAN_SHARE = 0.75
#: The smoothest λ has prior 1 and the others this, since a plain trend is the commonest signal.
ROUGH_PRIOR = 0.5
#: A simulation repeats GCV's choice on this many λ. studies/calibration.py checks its size.
GCV_GRID = 32


def candidate(alternative: Alternative, j: int, lam: float) -> Candidate:
    """Of the j-th component."""
    spectrum = alternative.spectra[j]
    require_in_scale(spectrum, lam)
    d = shrinkage(spectrum.mu, np.array(lam))
    return Candidate(float(lam), alternative.scores.blocks[j], d, component=j)


def rate(alternative: Alternative, j: int) -> float:
    """The paper's rate for testing, in the units of the j-th component's kernel."""
    fit, term = alternative.null.fit, alternative.components[j].term
    assert isinstance(term, SketchedKernel)
    return term.kernel.rate(fit.n, float(alternative.spectra[j].mu.sum()), fit.weight / fit.n)


def scan_grid(spectrum: Spectrum, dof: int) -> Array:
    """λ whose statistics have evenly spaced log degrees of freedom, so that none is wasted."""
    mu, variances = spectrum.mu, spectrum.variances
    smoothest, roughest = lam_range(mu, variances, dof, 2)
    smoothest /= 10  # Above this λ the statistic changes only in scale.
    grid = log_spaced(smoothest, min(roughest, smoothest), 96)
    covariance = spectrum.covariance if len(spectrum.unexplained) else None
    return paths.scan(mu, covariance, grid, SCAN_SHARE * spectrum.rank, SCAN_RATIO)


def _scan_of(alternative: Alternative, j: int) -> list[Candidate]:
    component, spectrum = alternative.components[j], alternative.spectra[j]
    block, prior = alternative.scores.blocks[j], component.prior
    if component.classical:
        # At λ = 0 the statistic is the sum of squares that the term explains.
        return [Candidate(0.0, block, np.ones(spectrum.rank), prior, j)]
    lams = scan_grid(spectrum, alternative.null.fit.dof)
    priors = [prior] + [ROUGH_PRIOR * prior] * (len(lams) - 1)
    each = zip(lams.tolist(), shrinkage(spectrum.mu, lams), priors, strict=True)
    return [Candidate(lam, block, d, prior, j) for lam, d, prior in each]


def _scan(alternative: Alternative) -> Candidates:
    live = [j for j, spectrum in enumerate(alternative.spectra) if spectrum.rank]
    found = [one for j in live for one in _scan_of(alternative, j)]
    greatest = max(one.prior for one in found)
    if greatest != 1:
        found = [replace(one, prior=one.prior / greatest) for one in found]
    return Candidates(found)


def _gcv(alternative: Alternative) -> Candidates:
    fit, mu, variances = (
        alternative.null.fit,
        alternative.spectra[0].mu,
        alternative.spectra[0].variances,
    )
    best = RidgePath(mu, variances, alternative.scores.z.T, fit.rss, fit.n, fit.dof).best("gcv")
    grid = lam_range(mu, variances, fit.dof, GCV_GRID)
    searched, chosen = ([candidate(alternative, 0, lam) for lam in lams] for lams in (grid, best))
    return Candidates(searched, chosen, (variances, fit.dof))


def candidates(lam: float | str, alternative: Alternative) -> Candidates:
    if lam == "scan" or alternative.components[0].classical:
        return _scan(alternative)
    if lam == "gcv":
        return _gcv(alternative)
    if lam == "rate":
        return Candidates([candidate(alternative, 0, rate(alternative, 0))])
    # Responses may share weights that are their own but for a factor, which scales λ too.
    factors = alternative.null.residuals.weight_factors
    if (factors == 1).all():
        return Candidates([candidate(alternative, 0, float(lam))])
    chosen = [candidate(alternative, 0, float(lam) / factor) for factor in factors]
    return Candidates(chosen[:1], chosen)
