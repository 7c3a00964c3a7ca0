"""PC's skeleton on random nonlinear graphs, with `independence_test` and with RCIT."""

import time

import numpy as np

import rpkrr

from .common import generator

NODES, EDGE_CHANCE, LEVEL = 10, 2 / 9, 0.01
SHAPES = [
    np.tanh,
    np.square,
    np.abs,
    lambda x: np.sin(2 * x),
    lambda x: x / (1 + x**2),
    np.positive,
]


def random_graph(rng, n, varying):
    """Data and their skeleton. Each node is a sum of curves in its parents, plus noise.

    The noise has 0.7 of the signal's spread; if it is `varying`, times a function of the parents.
    """
    edges = np.triu(rng.random((NODES, NODES)) < EDGE_CHANCE, 1)
    data = np.empty((n, NODES))
    for j in range(NODES):
        parents, noise = data[:, np.flatnonzero(edges[:, j])], rng.standard_normal(n)
        parts = [rng.choice([-1, 1]) * SHAPES[rng.integers(len(SHAPES))](one) for one in parents.T]
        if parts:
            signal = sum(one / one.std() for one in parts)
            spread = np.exp(np.tanh(parents.mean(axis=1))) if varying else 1.0
            noise = signal / signal.std() + 0.7 * spread * noise
        data[:, j] = (noise - noise.mean()) / noise.std()
    return data, edges


def skeleton(data, test):
    from causallearn.search.ConstraintBased.PC import pc

    rpkrr.causal.register()
    np.random.seed(0)  # noqa: NPY002  (RCIT draws from NumPy's global generator.)
    return np.triu(pc(data, LEVEL, test, show_progress=False).G.graph != 0)


def _scores(task):
    n, varying, _ = task
    (data, edges), found = random_graph(generator("graphs", *task), n, varying), []
    for test in "rpkrr", "rcit":
        start, kept = time.perf_counter(), skeleton(data, test)
        found += [
            2 * np.sum(kept & edges) / (kept.sum() + edges.sum()),
            time.perf_counter() - start,
        ]
    return found


def _line(settings, n, varying):
    tasks = [(n, varying, j) for j in range(settings.replications(30))]
    found = np.array(list(settings.map(_scores, tasks)))
    own, seconds, peer, peer_seconds = found.mean(axis=0)
    error = np.std(found[:, 0] - found[:, 2]) / len(tasks) ** 0.5
    noise = "varying" if varying else "additive"
    return [f"{n:,}", noise, len(tasks), own, peer, error, f"{seconds:.1f}", f"{peer_seconds:.1f}"]


def run(settings):
    header = [
        "n",
        "Noise",
        "Graphs",
        "F1",
        "RCIT's",
        "Error of the difference",
        "Seconds",
        "RCIT's",
    ]
    cases = [(n, varying) for n in (1000, 10_000) for varying in (False, True)]
    settings.report("graphs", header, (_line(settings, *case) for case in cases))
