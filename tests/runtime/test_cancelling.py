"""Algebra that is left running after Ctrl-C stops at its next step."""

from concurrent.futures import CancelledError

import numpy as np
import pytest

from rpkrr._runtime.workers import Workers
from rpkrr._solve.schur import DenseFactor


@pytest.mark.parametrize(
    "step",
    [
        lambda: DenseFactor.of(np.eye(2)).lower,
        lambda: DenseFactor(np.eye(2)).solved(np.eye(2)),
        lambda: DenseFactor(np.eye(2)).inverted(),
    ],
)
def test_a_failed_call_solves_no_more_but_others_do(step):
    with pytest.raises(KeyboardInterrupt), Workers() as workers:
        assert (workers.interruptible(step) == np.eye(2)).all()
        raise KeyboardInterrupt
    with pytest.raises(CancelledError):
        workers.interruptible(step)
    assert (step() == np.eye(2)).all()
