"""One side of `release.py`: read a row's name, time its call, and reply with the seconds."""

import functools
import json
import sys
import time
import warnings

import inputs
import pytest
import release_rows
from threadpoolctl import threadpool_limits

import rpkrr


@functools.lru_cache(maxsize=1)
def drawn(draw):
    """The same data on both sides. Neighbouring rows share them, since a draw can take seconds."""
    inputs.restart()
    return draw()


def seconds(draw, call):
    try:
        arguments = drawn(draw)
    except pytest.skip.Exception:
        return None
    start = time.perf_counter()
    call(*arguments)
    return time.perf_counter() - start


def reply(value):
    print(json.dumps(value), flush=True)


def main():
    warnings.simplefilter("ignore")
    rows = release_rows.rows(float(sys.argv[1]))
    reply([rpkrr.__file__, list(rows)])
    with threadpool_limits(2):
        for line in sys.stdin:
            reply(seconds(*rows[line.strip()]))


if __name__ == "__main__":
    main()
