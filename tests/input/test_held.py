"""Work that one pass keeps for the next, and arguments that no pass reads."""

import numpy as np
import pandas as pd
import pytest

import rpkrr
from rpkrr._input import held
from rpkrr._input.table import Block, Deferred


def test_the_oldest_owner_gives_way(monkeypatch):
    monkeypatch.setattr(held, "HELD_BYTES", 3 * 80)
    store, made = held.Held(), []

    def ask(owner, rows):
        store.recall(owner, rows, lambda: made.append(f"{owner}{rows}") or np.zeros(10))

    for owner, rows in "a0", "b0", "a0", "c0", "c1", "a0", "b0":
        ask(owner, rows)
    assert made == ["a0", "b0", "c0", "c1", "b0"]
    made.clear()
    for rows in "01234" * 2:
        ask("d", rows)
    assert made == ["d0", "d1", "d2", "d3", "d4", "d3", "d4"]


def test_only_the_rows_and_arguments_that_are_asked_for_are_read():
    read, column = [], np.arange(30.0)[:, None]
    deferred = Deferred("xy", range(20, 30), lambda name, rows: read.append(name) or column[rows])
    pieces = list(Block(deferred, 5).split(4))
    assert [(one.position, len(one)) for one in pieces] == [(5, 4), (9, 4), (13, 2)]
    for _ in range(2):
        assert np.vstack([one.values["y"] for one in pieces])[:, 0].tolist() == list(range(20, 30))
    assert read == ["y"] * 3
    taken = pieces[1].take(np.array([0, 3]))
    assert taken.x[:, 0].tolist() == [24, 27] and taken.positions.tolist() == [9, 12]


@pytest.mark.parametrize("gaps", [0, 50])
def test_holding_changes_no_number(rng, monkeypatch, gaps):
    n = 40_000
    data = pd.DataFrame({"a": rng.integers(18, 70, n), "b": rng.random(n)})
    data["y"] = rng.poisson(np.exp(np.sin(data["a"] / 9) / 9 + data["b"] / 9))
    data.loc[rng.integers(20_000, size=gaps), "b"] = np.nan
    tables = []
    for room in held.HELD_BYTES, 10**6, 0:
        monkeypatch.setattr(held, "HELD_BYTES", room)
        tables.append(rpkrr.additive_model(data, "y", family="poisson", nan_policy="omit").table)
    assert tables[0].equals(tables[1])
    assert tables[0].equals(tables[2])
