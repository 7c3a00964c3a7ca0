"""The PC algorithm of causal-learn, with `independence_test` and with RCIT, on two threads."""

import sys
import timeit
from pathlib import Path

import inputs
import pytest
from conftest import both

sys.path.append(str(Path(__file__).parents[1]))
from studies import graphs


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("n", [1000, 10_000])
def test_pc(record, n):
    pytest.importorskip("causallearn")
    tables = [graphs.random_graph(inputs.generator(), n, j % 2)[0] for j in range(4)]

    def seconds(test):
        graphs.skeleton(tables[0][:200, :3], test)  # It imports what the test needs.
        return timeit.timeit(lambda: [graphs.skeleton(data, test) for data in tables], number=1)

    own, peer = seconds("rpkrr"), seconds("rcit")
    record(f"PC on four graphs, n = {n:,}: times RCIT", peer / own, both(own, peer), least=2)
