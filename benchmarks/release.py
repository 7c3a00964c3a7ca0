"""Time the last release and the working tree in turn, and print each ratio beside the limit.

Each has a process of its own, which draws the same data. Only one of them runs at a time. As with
the other benchmarks, a miss is reported and does not fail the run.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

#: The working tree may take this many times as long as the release.
LIMIT = 1.15
#: These rows are meant to be faster than the release.
LOWER_LIMITS = {"100 columns, each version's default errors": 0.33}
#: The first round warms up, so there are at least two.
LEAST_ROUNDS = 2
#: Rounds go on until a row has taken this long, which keeps all the rows within seven minutes.
ROW_SECONDS = 1.5


class Side:
    """A process that runs `release_timer.py` on one build of rpkrr."""

    def __init__(self, scale, folder=None):
        # Idle BLAS threads would spin while the other side is timed.
        environment = os.environ | {"OPENBLAS_THREAD_TIMEOUT": "4"}
        command = [sys.executable, Path(__file__).with_name("release_timer.py"), str(scale)]
        if folder:
            command.insert(1, "-S")  # It skips the editable install's import hook.
            packages = [path for path in sys.path if path.endswith("-packages")]
            environment["PYTHONPATH"] = os.pathsep.join([str(folder), *packages])
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment
        )
        self.package, self.rows = self._reply()

    def _reply(self):
        line = self._process.stdout.readline()
        if not line:
            sys.exit("a timer has stopped; its error is above")
        return json.loads(line)

    def seconds(self, row):
        """None if the row's data are not on this machine."""
        print(row, file=self._process.stdin, flush=True)
        return self._reply()

    def __enter__(self):
        return self

    def __exit__(self, *details):
        self._process.terminate()
        self._process.communicate()


def best_times(row, sides):
    """Each side's best time, or None. The sides take turns to go first."""
    times = {side: [] for side in sides}
    rounds = 0
    while rounds < LEAST_ROUNDS or sum(map(sum, times.values())) < ROW_SECONDS:
        for side in reversed(sides) if rounds % 2 else sides:
            seconds = side.seconds(row)
            if seconds is None:
                return None
            times[side].append(seconds)
        rounds += 1
    return [min(times[side]) for side in sides]


def report(rows, tree, release):
    print(f"{'Tree over release':52}{'ratio':>6}  {'limit':17}tree, release")
    missed = timed = 0
    for row in rows:
        times = best_times(row, [tree, release])
        if times is None:
            print(f"{row:52}skipped: its file is not in the folder that RPKRR_DATA names")
            continue
        own, released = times
        limit = LOWER_LIMITS.get(row, LIMIT)
        is_missed = own > limit * released
        timed += 1
        missed += is_missed
        verdict = f"<= {limit}, {'MISSED' if is_missed else 'met'}"
        print(
            f"{row:52}{own / released:6.2f}  {verdict:17}{own:.3g} s, {released:.3g} s", flush=True
        )
    print(f"{missed} of {timed} rows missed the limit")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the release is installed")
    parser.add_argument("words", nargs="*", help="time only rows whose names hold one of these")
    parser.add_argument("--scale", type=float, default=1.0, help="multiply the drawn sizes by this")
    options = parser.parse_intermixed_args()
    folder = options.folder.resolve()
    with Side(options.scale) as tree, Side(options.scale, folder) as release:
        if not Path(release.package).is_relative_to(folder):
            parser.error(f"rpkrr is not installed in {folder}")
        rows = [row for row in tree.rows if any(word in row for word in options.words or [""])]
        if not rows:
            parser.error("no row has such a name; the rows are\n" + "\n".join(tree.rows))
        print(f"tree: {tree.package}\nrelease: {release.package}")
        report(rows, tree, release)


if __name__ == "__main__":
    main()
