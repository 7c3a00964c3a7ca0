"""What the data leave of the tested terms: which can be tested, and which stands as the fit."""

import numpy as np

from rpkrr._model.copies import copies_in
from rpkrr._model.null_fit import null_space
from rpkrr._model.penalties import Penalties
from rpkrr._model.regression import Regression
from rpkrr._model.smoothing import RidgePath, lam_range
from rpkrr._passes.cross_products import CrossProducts
from rpkrr._runtime.types import Array

#: The first term is the fit unless another's −2 log restricted likelihood is lower by this:
#: "strong" evidence on the scale of Kass and Raftery (1995).
DECISIVE = 6.0
#: `given` determines x if its curves leave less than this share of a kernel's variance. That is
#: a correlation of 0.9995, beyond which no basis could tell an effect of x from one of `given`.
DETERMINED = 1e-3


def likeliest(regression: Regression, among: list[int]) -> Array:
    """For each response, the likeliest of these tested terms. The first is favoured."""
    null, terms = regression.null, regression.tested
    if len(among) == 1:
        return np.full(len(null.rss), among[0])
    copies = copies_in(regression.survey, regression.responses)
    criteria = np.empty((len(among), len(null.rss)))
    for row, j in zip(criteria, among, strict=True):
        spectrum = regression.spectra[j]
        if not regression.model.projected:
            spectrum = regression.problem.spectrum(null, terms[j], projected=True)
        mu, variances = spectrum.mu, spectrum.variances
        path = RidgePath(mu, variances, spectrum.z.T, null.rss, null.n, null.dof)
        grid = lam_range(mu, variances, null.dof)
        row[:] = path.reml(grid[None], regression.variance, copies).min(axis=1)
    criteria[0] -= DECISIVE
    return np.array(among)[criteria.argmin(axis=0)]


def live_terms(regression: Regression) -> list[int]:
    """The tested terms of which the null model leaves something."""
    return [j for j, spectrum in enumerate(regression.spectra) if spectrum.rank]


def shown_terms(regression: Regression) -> Array:
    """For each response, the tested term whose fit is kept."""
    return likeliest(
        regression, [j for j in live_terms(regression) if regression.tested[j].whole] or [0]
    )


def determined_by_given(regression: Regression) -> bool:
    """Whether every column of x is, all but exactly, a smooth function of the `given` ones."""
    model, null = regression.model, regression.null
    given = [term for term in model.adjusting if term.argument == "given"]
    if not given:
        return False
    gram, constant = null.gram, model.design.constant
    sums = CrossProducts(gram, np.empty((len(gram), 0)), np.empty(0))
    space = null_space(model, sums, null.n, given)
    least = np.exp(Penalties(space, None).ranges.lower) if len(space.sizes) else np.empty(0)
    to_given = space.fit(least).to_null

    single = [term for term in model.tested if term.single] or model.tested[:1]
    for term in single:
        columns, whitener = model.columns(term), term.whitener
        total = np.sum(whitener * (gram[columns, columns] @ whitener))
        varying = total - np.sum((gram[constant, columns] @ whitener) ** 2) / null.weight
        left = total - np.sum((whitener.T @ gram[columns] @ to_given) ** 2)
        if left > DETERMINED * varying:
            return False
    return True
