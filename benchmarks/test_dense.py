"""`sketch_gram` with the Gaussian kernel and sketch: n = 16,384, d = 3, two threads."""

from functools import partial

import inputs
import numpy as np
import peers
import pytest

import rpkrr

N = 16_384
DRAW = partial(inputs.curve, N, 3)


def ours(s):
    return partial(rpkrr.sketch_gram, kernel=rpkrr.Gaussian(), sketch="gaussian", sketch_size=s)


@pytest.mark.parametrize("s, target", [(12, 5), (36, 3), (112, 2.2)])
def test_against_numpy(race, record, s, target):
    strips = [partial(peers.blocked_numpy, s=s, rows=rows) for rows in (64, 512)]
    own, pooled, *blocked = race(DRAW, ours(s), partial(peers.pooled_numpy, s=s), *strips, rounds=4)
    best = min(blocked)
    record(
        f"dense, s = {s}: times blocked NumPy",
        best / own,
        f"{own:.3f} s, {best:.3f} s",
        least=target,
    )
    record(f"dense, s = {s}: times NumPy on a thread pool", pooled / own, f"{pooled:.3f} s")


def test_against_keops(race, record):
    pytest.importorskip("pykeops")
    own, peer = race(DRAW, ours(36), partial(peers.keops, s=36), rounds=2)
    record("dense, s = 36: times PyKeOps", peer / own, f"{own:.3f} s, {peer:.2f} s", least=10)


def test_against_dgemm(race, record):
    a, out = np.random.default_rng(0).random((3000, 3000)), np.empty((3000, 3000))
    own, peer = race(DRAW, ours(112), lambda *_: np.matmul(a, a, out=out), rounds=8)
    rate, peak = 2 * N**2 * 112 / own / 1e9, 2 * 3000**3 / peer / 1e9
    detail = f"{rate:.1f} and {peak:.1f} Gflop/s"
    record("dense, s = 112: share of the dgemm rate", rate / peak, detail, least=0.8)
