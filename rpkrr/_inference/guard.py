"""What the guard of `_ext/guard.pyx` is given of the rows.

A test of one response has the pilot's rows from the start. Many responses' would be too many to
hold, so they are read in batches, for those that reach each step. The last step also wants their
outliers and the influential rows, which beyond the pilot take a sweep.
"""

import math
from functools import partial

import numpy as np

from rpkrr._ext.guard import Guard, ResidualRows, Stage
from rpkrr._fit.working_model import Regression
from rpkrr._inference.alternative import Alternative
from rpkrr._runtime.types import Array
from rpkrr._sweep.asking import all_sums
from rpkrr._sweep.outliers import CountedOutliers, NoiseScales
from rpkrr._sweep.sample import Sample, influential_rows, random_directions, with_rows
from rpkrr._sweep.survey import DENSE_CELLS

#: The log p-value of the search below which the guard acts. For noise that is nearly normal, the
#: normal law's tail and the true one cross near here. A smaller value rejects more often.
#: studies/calibration.py and studies/families.py check it.
GUARDED = math.log(0.12)


def batches(responses: Array, sample: Sample) -> list[Array]:
    """Sets of responses that can be weighed together at a sample's rows."""
    count = min(-(-len(responses) * len(sample.block) // DENSE_CELLS), len(responses))
    return np.array_split(responses, count) if count else []


def pilot_rows(null: Regression, responses: Array, with_slopes: bool = False) -> ResidualRows:
    """With the residuals of the null's responses at these places."""
    some, pilot = null.select(responses), null.pilot
    root, residuals = some.at_pilot
    slopes = pilot.variance_slopes(some.residuals) if with_slopes else None
    return ResidualRows(
        pilot.held,
        root[:, 0],
        pilot.multiplicity,
        responses,
        residuals,
        slopes,
        null.survey.in_pilot,
    )


def _advance(
    guard: Guard, null: Regression, sample: Sample, responses: Array, tallies: Array | None = None
) -> None:
    """One step for these responses, which all have the same weights. It needs no residuals."""
    root = sample.read(null.residuals.select(responses[:1]))[0][:, 0]

    def of_batch(batch: Array) -> None:
        null.survey.workers.check()
        own, slopes = responses[batch], None
        if tallies is not None:
            slopes = sample.variance_slopes(null.residuals.select(own))
        rows = ResidualRows(sample.held, root, sample.multiplicity, own, None, slopes, False)
        guard.advance(rows, None if tallies is None else tallies[batch])

    list(null.survey.workers.map(of_batch, batches(np.arange(len(responses)), sample)))


async def _weigh(guard: Guard, null: Regression, to_z: Array, responses: Array) -> None:
    survey, residuals = null.survey, null.residuals.select(responses)
    scales = NoiseScales(*guard.scales())[responses]
    counted = CountedOutliers(residuals, scales, survey.has_sparse_y and residuals.scales_y)
    probes = to_z @ random_directions(to_z.shape[1])
    influential = influential_rows(survey, residuals.select(np.arange(1)), probes, null.fit.gram)
    is_binary = null.working.outcome.binary[residuals.responses].all()  # They have no outliers.
    tallies, blocks = await all_sums(survey, None if is_binary else counted, influential)
    sample = with_rows(null.pilot, influential, blocks)
    _advance(guard, null, sample, responses, counted.zeros() if is_binary else tallies)


async def supply(guard: Guard, alternative: Alternative, null: Regression) -> None:
    """Take a guard through the steps for which it lacked the rows. `null` has its responses."""
    small, workers = guard.responses_at(Stage.SMALL), null.survey.workers
    for rows in map(partial(pilot_rows, null), batches(small, null.pilot)):
        workers.check()
        guard.advance(rows)
    if len(suspects := guard.responses_at(Stage.SUSPECT)):
        guard.find_crossings()
        _advance(guard, null, null.pilot, suspects)
    if len(far := guard.responses_at(Stage.FAR)):
        await _weigh(guard, null, alternative.scores.to_z, far)
