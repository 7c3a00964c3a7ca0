"""The power of the exact test against known means, simulated in s dimensions."""

import math

import numpy as np

from rpkrr._ext import tail
from rpkrr._runtime.types import Array
from rpkrr._stats.evidence import Candidates, selection
from rpkrr._stats.law import Law
from rpkrr._stats.model import Model
from rpkrr._stats.search import Search

_BATCHES, _DRAWS = 8, 4096


def power(model: Model, among: Candidates, variance: float, known: bool, level: float) -> Array:
    """The model's responses are the means, without noise."""
    spectrum, summary, workers = model.spectra[0], model.summary, model.sample.workers
    dof, choice = 0 if known else summary.dof, selection(model, among, None)
    search, log_p = Search(among.forms, model.covariance, dof, workers, choice), math.log(level)
    for _ in range(6):
        log_p = min(log_p + math.log(level) - search.adjust(log_p), -1e-6)
    laws = [Law(form, model.covariance, dof) for form in among.forms]
    thresholds = np.array(
        [[tail.form_quantile(log_p - law.form.handicap, law.weights, dof)[0]] for law in laws]
    )
    squared = np.array([form.d for form in among.forms]) ** 2
    means = spectrum.power(-0.5, model.z) / math.sqrt(variance)
    beyond = np.maximum(summary.rss[model.tested] / variance - np.sum(means**2, axis=0), 0.0)

    def rejections(batch: int) -> list[int]:
        rng, counts = np.random.default_rng([0x706F77, batch]), []
        noise = spectrum.power(0, rng.standard_normal((len(means), _DRAWS)))
        first, spare = rng.standard_normal(_DRAWS), summary.dof - spectrum.rank
        rest = rng.chisquare(spare - 1, _DRAWS) if spare > 1 else 0.0
        for mean, outside in zip(means.T, beyond, strict=True):
            workers.check()
            inside = noise + mean[:, None]
            total = (
                np.sum(inside**2, axis=0) + (first + math.sqrt(outside)) ** 2 * (spare > 0) + rest
            )
            squares = spectrum.power(0.5, inside) ** 2
            rejects = squared @ squares > thresholds * (total if dof else 1.0)
            if choice is not None:
                rejects = rejects[choice.pick(squares, total), np.arange(_DRAWS)][None]
            counts.append(int(rejects.any(axis=0).sum()))
        return counts

    return np.sum(list(workers.map(rejections, range(_BATCHES))), axis=0) / (_BATCHES * _DRAWS)
