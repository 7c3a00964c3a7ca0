"""The calibrated search alone, near p = 0.05: eigenvalues, each candidate's tail, and the price."""

import timeit
from unittest import mock

import inputs
import numpy as np
import pytest

import rpkrr
from rpkrr._ext.search import Search
from rpkrr._inference.error_models import independent
from rpkrr._laws.law import NullLaw
from rpkrr._runtime.threads import serial_blas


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
    with mock.patch.object(independent, "plain_tests", wraps=independent.plain_tests) as tests:
        rpkrr.distance_test(x, y, kernel=kernel, errors="iid")
    alternative = tests.call_args.args[0].alternative
    candidates, covariance = alternative.scan, alternative.scores.covariance
    dof = alternative.null.fit.dof
    search = Search(candidates, dof).under(covariance)
    log_p = search.inverse(np.log(0.05))

    def run():
        law = NullLaw(candidates, covariance, dof)
        law.log_tails(2 * law.means)
        Search(candidates, dof).under(covariance, law.weights).adjusted([log_p])

    with serial_blas():
        seconds = min(timeit.repeat(run, number=1, repeat=30))
    detail = f"{len(candidates.lams)} candidates, {len(covariance)} scores"
    record(f"ms: the search, {name}, iid", 1000 * seconds, detail)
