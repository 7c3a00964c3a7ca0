"""`independence_test` for the causal discovery libraries causal-learn and pgmpy.

A p-value below 1e-8 is an upper bound here, since a test stops as soon as it is that small.
"""

import math
import threading
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any

from rpkrr._api import calls
from rpkrr._api.independence import independence_test
from rpkrr._api.scored_tests import Scored, ScoredTests, scored
from rpkrr._input.dataframe import DataTable
from rpkrr._runtime.types import Array, Data, NanPolicy, Seed
from rpkrr._runtime.workers import Workers, start_workers

__all__ = ["pgmpy_test", "register"]


#: No search has a level below this, so a test stops once it has shown as much.
_DECIDED = math.log(1e-8)


class _Tests:
    """The p-values among some data's columns. A search asks for many twice, so they are kept.

    Tests of columns without gaps have the same rows, and so share their scores and null models.
    """

    def __init__(
        self,
        data: Array | DataTable,
        *,
        nan_policy: NanPolicy = "raise",
        rng: Seed = 0,
        n_threads: int | None = None,
    ) -> None:
        self._data, self._nan_policy, self._rng, self._threads = data, nan_policy, rng, n_threads
        self._known: dict[tuple[tuple[int, ...], ...], float] = {}
        self._columns: dict[int, Scored | None] = {}
        self._tests, self._lock = ScoredTests(rng), threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        options = {"nan_policy": self._nan_policy, "rng": self._rng, "n_threads": self._threads}
        return partial(type(self), **options), (self._data,)

    def _select(self, columns: tuple[int, ...]) -> Data:
        if not columns:
            return None
        data = self._data
        return data.select(columns) if isinstance(data, DataTable) else data[:, columns]

    def _column(self, j: int, workers: Workers) -> Scored | None:
        if j not in self._columns:
            survey = calls.read(workers, "omit", True, {"x": self._select((j,))})
            self._columns[j] = None if survey.with_gaps else scored(survey)["x"][0]
        return self._columns[j]

    def _pvalue(self, tests: ScoredTests, *places: tuple[int, ...]) -> float:
        with start_workers(self._threads) as workers:
            x, y, given = (
                tuple(filter(None, (self._column(j, workers) for j in one))) for one in places
            )
            if len(x + y + given) == sum(map(len, places)):
                least = 0.0
                for log_pvalue, _ in tests.components(x, y, given, workers, _DECIDED):
                    if (least := min(least, log_pvalue)) < _DECIDED:
                        break
                return math.exp(least)
        return independence_test(
            *map(self._select, places),
            nan_policy=self._nan_policy,
            rng=self._rng,
            n_threads=self._threads,
        ).pvalue

    def __call__(self, X: int, Y: int, condition_set: Iterable[int] | None = None) -> float:
        given = () if condition_set is None else sorted(map(int, condition_set))
        key = (int(min(X, Y)),), (int(max(X, Y)),), tuple(given)
        # PC draws the given columns from X's neighbours, so X's null is likelier to serve again.
        places = (int(Y),), (int(X),), tuple(given)
        with self._lock:
            if key not in self._known:
                # A test that fails may leave a null half made, so then they are all forgotten.
                tests, self._tests = self._tests, ScoredTests(self._rng)
                self._known[key], self._tests = self._pvalue(tests, *places), tests
            return self._known[key]


class _ForPgmpy(_Tests):
    def judge(
        self,
        X: Hashable,
        Y: Hashable,
        Z: Iterable[Hashable] = (),
        significance_level: float = 0.05,
        boolean: bool = True,
        **_: Any,
    ) -> bool | float:
        assert isinstance(self._data, DataTable)
        x, y, *given = self._data.positions("a variable", [X, Y, *Z])
        pvalue = self(x, y, given)
        return pvalue >= significance_level if boolean else pvalue


def register() -> None:
    """Let causal-learn take `indep_test="rpkrr"`. It passes on `independence_test`'s options."""
    try:
        from causallearn.utils.cit import CIT_Base, register_ci_test
    except ImportError:
        raise ImportError("register needs causal-learn: pip install causal-learn") from None

    class Test(CIT_Base):  # type: ignore[misc]
        method = "rpkrr"

        def __init__(self, data: Array, **options: Any) -> None:
            super().__init__(data)
            own = {k: v for k, v in options.items() if k in ("nan_policy", "rng", "n_threads")}
            self._tests = _Tests(data, **own)

        def __call__(self, X: int, Y: int, condition_set: Iterable[int] | None = None) -> float:
            return self._tests(X, Y, condition_set)

    register_ci_test("rpkrr", Test)


def pgmpy_test(data: Data, **options: Any) -> Callable[..., bool | float]:
    """Return a callable for pgmpy's `ci_test`, on this table. `options` are `independence_test`'s.

    It says whether X and Y are independent given Z, at `significance_level`; or with
    `boolean=False` it gives the p-value.
    """
    if (table := DataTable(data)).is_lazy:
        raise TypeError("data must be in memory, since it is ranked; compute it first")
    return _ForPgmpy(table, **options).judge
