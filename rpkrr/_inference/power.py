"""The power of the exact test against known means, simulated in s dimensions."""

import math

import numpy as np

from rpkrr._ext import linalg
from rpkrr._ext.search import Search
from rpkrr._ext.spectra import ABSORBED
from rpkrr._inference.alternative import Alternative
from rpkrr._laws.candidates import Choice
from rpkrr._laws.law import NullLaw
from rpkrr._runtime.types import Array

#: 32,768 draws in all hold the standard error to 0.003.
_BATCHES, _DRAWS = 8, 4096


def power(
    alternative: Alternative, candidates: Choice, variance: float, known: bool, level: float
) -> Array:
    """The null's responses are the means, without noise."""
    null, workers = alternative.null.fit, alternative.null.survey.workers
    covariance, dof = alternative.scores.covariance, 0 if known else null.dof
    selection = candidates.selection

    # The test rejects if a candidate's own p-value is below the level that the search makes α.
    law = NullLaw(candidates.searched, covariance, dof)
    search = Search(law.candidates, dof, selection).under(covariance, law.weights)
    own_log_p = search.inverse(math.log(level)) + np.log(law.candidates.priors)
    thresholds = law.quantiles(own_log_p)[:, None]

    # z is `root` times independent coordinates. Each mean has a part among those, and a squared
    # length `beyond` them.
    values, vectors = linalg.eigh(covariance)
    live = np.flatnonzero(values > ABSORBED * values[-1])[-null.dof :]
    root = vectors[:, live] * np.sqrt(values[live])
    means = (root / values[live]).T @ alternative.scores.z / math.sqrt(variance)
    beyond = np.maximum(null.rss / variance - np.sum(means**2, axis=0), 0.0)
    spare = null.dof - len(live)

    def rejections(batch: int) -> list[int]:
        rng, counts = np.random.default_rng([0x706F77, batch]), []
        noise = vectors[:, live].T @ rng.standard_normal((len(vectors), _DRAWS))
        first = rng.standard_normal(_DRAWS)
        rest = rng.chisquare(spare - 1, _DRAWS) if spare > 1 else 0.0
        for mean, outside in zip(means.T, beyond, strict=True):
            workers.check()
            inside = noise + mean[:, None]
            rss = np.sum(inside**2, axis=0) + (first + math.sqrt(outside)) ** 2 * (spare > 0) + rest
            squares = (root @ inside) ** 2
            rejects = law.coefficients @ squares > thresholds * (rss / dof if dof else 1.0)
            if selection is not None:
                rejects = rejects[selection.pick(squares, rss), np.arange(_DRAWS)][None]
            counts.append(int(rejects.any(axis=0).sum()))
        return counts

    return np.sum(list(workers.map(rejections, range(_BATCHES))), axis=0) / (_BATCHES * _DRAWS)
