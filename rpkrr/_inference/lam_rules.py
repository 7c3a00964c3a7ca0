"""The candidates that each value of a test's `lam` stands for."""

import math
from dataclasses import replace

import numpy as np

from rpkrr._inference.candidates import Candidate, Candidates, GcvChoice
from rpkrr._model.regression import Regression
from rpkrr._model.ridge import require_in_scale
from rpkrr._model.smoothing import RidgePath, lam_range, log_spaced, minimiser, shrinkage
from rpkrr._model.spectrum import Spectrum
from rpkrr._runtime.types import Array

# The scan's constants trade power among shapes, never size. studies/power.py checks them.
#: Each λ of the scan has this many times the degrees of freedom of the one before.
SCAN_RATIO = 1.7
#: The same for one column among several, where more λ would cost more time than they gain power.
PART_RATIO = 2.3
#: The scan ends at this many degrees of freedom, or at this share of the sketch's.
SCAN_DIMENSION, SCAN_SHARE = 256, 0.75
#: The smoothest λ has prior 1 and the others this, since a plain trend is the commonest signal.
ROUGH_PRIOR = 0.5
#: A simulation repeats GCV's choice on this many λ. studies/calibration.py checks its size.
GCV_GRID = 32


def candidate(regression: Regression, term: int, lam: float, prior: float = 1.0) -> Candidate:
    spectrum = regression.spectra[term]
    require_in_scale(spectrum, lam)
    d = shrinkage(spectrum.mu, np.array(lam))
    return Candidate(float(lam), regression.scores.blocks[term], d, prior, term)


def rate(regression: Regression, term: int) -> float:
    """The paper's rate for testing, in this kernel's units."""
    null, trace = regression.null, float(regression.spectra[term].mu.sum())
    kernel = regression.tested[term].kernel
    assert kernel is not None  # A term without one is classical, and has no λ.
    return kernel.rate(null.n, trace, null.weight / null.n)


def scan_grid(spectrum: Spectrum, dof: int, ratio: float = SCAN_RATIO) -> Array:
    """λ whose statistics have evenly spaced log degrees of freedom, so that none is wasted."""
    mu, variances = spectrum.mu, spectrum.variances
    smoothest, roughest = lam_range(mu, variances, dof, 2)
    smoothest /= 10  # Above this λ the statistic changes only in scale.
    grid = log_spaced(smoothest, min(roughest, smoothest), 96)

    # Satterthwaite's degrees of freedom, tr(DC)² / tr((DC)²), for D = d² and z's covariance C.
    squares = shrinkage(mu, grid) ** 2
    second = np.einsum("ji,ji->j", squares @ spectrum.covariance**2, squares)
    log_dof = np.maximum.accumulate(np.log((squares @ variances) ** 2 / second))

    # Stop just short of where they level off, so that they can be inverted.
    least = log_dof[0]
    most = min(math.log(min(SCAN_SHARE * spectrum.rank, SCAN_DIMENSION)), log_dof[-1] - 0.01)
    if most < least + 0.1:  # Every λ gives much the same statistic.
        return grid[:1]
    steps = math.ceil((most - least) / math.log(ratio))
    targets = least + np.arange(steps + 1) * ((most - least) / steps)
    lams = np.exp(np.interp(targets, log_dof, np.log(grid)))
    lams[0] = grid[0]
    return lams


def _term_scan(regression: Regression, j: int) -> list[Candidate]:
    term, spectrum = regression.tested[j], regression.spectra[j]
    if term.classical:
        # At λ = 0 the statistic is the sum of squares that the term explains.
        return [Candidate(0.0, regression.scores.blocks[j], np.ones(spectrum.rank), term.prior, j)]
    ratio = SCAN_RATIO if term.whole else PART_RATIO
    lams, block = scan_grid(spectrum, regression.null.dof, ratio), regression.scores.blocks[j]
    priors = [term.prior] + [ROUGH_PRIOR * term.prior] * (len(lams) - 1)
    each = zip(lams.tolist(), shrinkage(spectrum.mu, lams), priors, strict=True)
    return [Candidate(lam, block, d, prior, j) for lam, d, prior in each]


def scan(regression: Regression) -> Candidates:
    live = [j for j, spectrum in enumerate(regression.spectra) if spectrum.rank]
    found = [one for j in live for one in _term_scan(regression, j)]
    greatest = max(one.prior for one in found)
    if greatest != 1:
        found = [replace(one, prior=one.prior / greatest) for one in found]
    return Candidates(found)


def _gcv(regression: Regression) -> Candidates:
    null, mu = regression.null, regression.spectra[0].mu
    variances = regression.spectra[0].variances
    path = RidgePath(mu, variances, regression.scores.z.T, null.rss, null.n, null.dof)
    best = minimiser(path.gcv, lam_range(mu, variances, null.dof))
    grid = lam_range(mu, variances, null.dof, GCV_GRID)
    choice = GcvChoice([candidate(regression, 0, lam) for lam in best], variances, null.dof)
    return Candidates([candidate(regression, 0, lam) for lam in grid], choice)


def candidates(regression: Regression, lam: float | str) -> Candidates:
    if lam == "scan" or regression.tested[0].classical:
        return scan(regression)
    if lam == "gcv":
        return _gcv(regression)
    value = rate(regression, 0) if lam == "rate" else float(lam)
    return Candidates([candidate(regression, 0, value)])
