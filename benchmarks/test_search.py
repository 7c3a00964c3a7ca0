"""The calibrated search alone, near p = 0.05: eigenvalues, each candidate's tail, and the price."""

import timeit
from unittest import mock

import inputs
import numpy as np
import pytest

import rpkrr
from rpkrr._laws.law import NullLaw
from rpkrr._laws.search import Search
from rpkrr._runtime.workers import start_workers


@pytest.mark.parametrize(
    "name, columns, kernel",
    [
        ("one kernel", 1, rpkrr.Sobolev()),
        ("x and its ranks", 1, "auto"),
        ("20 columns", 20, "auto"),
    ],
)
def test_search(record, name, columns, kernel):
    rng = inputs.generator()
    x, y = rng.normal(size=(1000, columns)), rng.normal(size=1000)
    with mock.patch.object(Search, "adjust", autospec=True, side_effect=Search.adjust) as adjust:
        rpkrr.distance_test(x, y, kernel=kernel, errors="iid")
    found = adjust.call_args.args[0]

    def run():
        law = NullLaw(found.law.candidates, found.law.covariance, found.law.dof)
        law.log_tails(2 * law.means)
        Search(law, workers).adjust(np.array([log_p]))

    with start_workers(2) as workers:
        log_p = Search(found.law, workers).inverse(np.log(0.05))
        seconds = min(timeit.repeat(run, number=1, repeat=30))
    detail = f"{len(found.law.candidates)} candidates, {len(found.law.covariance)} scores"
    record(f"ms: the search, {name}, iid", 1000 * seconds, detail)
