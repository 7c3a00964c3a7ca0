"""`independence_test` for the causal discovery libraries causal-learn and pgmpy.

A p-value below 1e-8 is an upper bound here, since a test stops as soon as it is that small.
"""

import hashlib
import math
import threading
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import scipy.special

from rpkrr._api import calls
from rpkrr._api.independence import independence_test
from rpkrr._api.scored_tests import Scored, ScoredTests, scored
from rpkrr._input.dataframe import DataTable
from rpkrr._runtime.types import Array, Data, NanPolicy, Seed
from rpkrr._runtime.workers import Workers, start_workers

__all__ = ["pgmpy_test", "register"]


#: No search has a level below this, so a test stops once it has shown as much.
_DECIDED = math.log(1e-8)


@dataclass(frozen=True)
class _Answer:
    """A test of n rows. If it `stopped_early`, the p-value is an upper bound."""

    log_pvalue: float
    n: int
    stopped_early: bool = False

    @property
    def pvalue(self) -> float:
        return math.exp(self.log_pvalue)

    @property
    def correlation(self) -> float:
        """The correlation whose Fisher's z has this two-sided p-value in n rows."""
        zscore = abs(scipy.special.ndtri_exp(self.log_pvalue - math.log(2)))
        return math.tanh(zscore / math.sqrt(self.n))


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
        self._known: dict[tuple[tuple[int, ...], ...], _Answer] = {}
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

    def _test(self, tests: ScoredTests, *places: tuple[int, ...]) -> _Answer:
        with start_workers(self._threads) as workers:
            x, y, given = (
                tuple(filter(None, (self._column(j, workers) for j in one))) for one in places
            )
            if len(x + y + given) == sum(map(len, places)):
                least = 0.0
                for log_pvalue, _ in tests.components(x, y, given, workers, _DECIDED):
                    if (least := min(least, log_pvalue)) < _DECIDED:
                        break
                return _Answer(least, len(x[0].values), stopped_early=least < _DECIDED)
        return self._test_alone(*places)

    def _test_alone(self, *places: tuple[int, ...]) -> _Answer:
        result = independence_test(
            *map(self._select, places),
            nan_policy=self._nan_policy,
            rng=self._rng,
            n_threads=self._threads,
        )
        return _Answer(result.log_pvalue, result.n)

    def answer(self, X: int, Y: int, given: Iterable[int], in_full: bool = False) -> _Answer:
        """The test of two columns given some others. One `in_full` does not stop early."""
        others = tuple(sorted(given))
        key = (min(X, Y),), (max(X, Y),), others
        # PC draws the given columns from X's neighbours, so X's null is likelier to serve again.
        places = (Y,), (X,), others
        with self._lock:
            if key not in self._known:
                # A test that fails may leave a null half made, so then they are all forgotten.
                tests = self._tests
                self._tests = ScoredTests(self._rng)
                self._known[key] = self._test(tests, *places)
                self._tests = tests
            if in_full and self._known[key].stopped_early:
                self._known[key] = self._test_alone(*places)
            return self._known[key]


class _ForPgmpy:
    """pgmpy's interface to a test. The attributes that end in "_" describe the last one made."""

    def __init__(self, table: DataTable, **options: Any) -> None:
        self._table = table
        self._tests = _Tests(table, **options)

    def _pvalue(self, X: Hashable, Y: Hashable, Z: Iterable[Hashable]) -> float:
        x, y, *given = self._table.positions("a variable", [X, Y, *Z])
        pvalue = self._tests.answer(x, y, given).pvalue
        self._last = (x, y, given)
        self.p_value_ = pvalue
        return pvalue

    @property
    def effect_size_(self) -> float:
        """It is found when it is read, since it needs a test that has not stopped early."""
        if not hasattr(self, "_last"):
            raise AttributeError("effect_size_ describes the last test, and none has been made")
        return self._tests.answer(*self._last, in_full=True).correlation

    @property
    def statistic_(self) -> float:
        """pgmpy's expert search takes a test's statistic for its effect size."""
        return self.effect_size_

    def run_test(self, X: Hashable, Y: Hashable, Z: Iterable[Hashable] = ()) -> tuple[float, float]:
        pvalue = self._pvalue(X, Y, Z)
        return self.statistic_, pvalue

    def is_independent(
        self, X: Hashable, Y: Hashable, Z: Iterable[Hashable] = (), significance_level: float = 0.05
    ) -> bool:
        return self._pvalue(X, Y, Z) >= significance_level

    def __call__(
        self,
        X: Hashable,
        Y: Hashable,
        Z: Iterable[Hashable] = (),
        significance_level: float = 0.05,
        boolean: bool = True,
        **_: Any,
    ) -> bool | float:
        if boolean:
            return self.is_independent(X, Y, Z, significance_level)
        return self._pvalue(X, Y, Z)


def _cache_label(data: Array, options: dict[str, Any]) -> str:
    """All that the p-values depend on. causal-learn itself compares only the array's corners."""
    from importlib.metadata import version

    settings = (
        version("rpkrr"),
        data.shape,
        options.get("nan_policy", "raise"),
        options.get("rng", 0),
    )
    return hashlib.sha256(repr(settings).encode() + data.tobytes()).hexdigest()


@cache
def _causal_learn_class() -> Any:
    """It is made on demand, since its base is in an optional library."""
    try:
        from causallearn.utils.cit import CIT_Base
    except ImportError:
        raise ImportError("register needs causal-learn: pip install causal-learn") from None

    class Test(CIT_Base):  # type: ignore[misc]
        method = "rpkrr"

        def __init__(self, data: Array, cache_path: str | None = None, **options: Any) -> None:
            super().__init__(data, cache_path)
            self._tests = _Tests(data, **options)
            if cache_path is not None:
                label = _cache_label(data, options)
                if self.pvalue_cache.get("parameters_hash", label) != label:
                    raise ValueError(
                        f"cache_path {cache_path!r} holds the p-values of another test, or of "
                        "other data, options or version; remove it, or give another path"
                    )
                self.check_cache_method_consistent(self.method, label)

        def __reduce__(self) -> tuple[Any, ...]:
            return _blank_causal_learn_test, (), vars(self)

        def __call__(self, X: int, Y: int, condition_set: Iterable[int] | None = None) -> float:
            _, _, given, key = self.get_formatted_XYZ_and_cachekey(X, Y, condition_set)
            if key not in self.pvalue_cache:
                self.pvalue_cache[key] = self._tests.answer(int(X), int(Y), given).pvalue
            return self.pvalue_cache[key]

    return Test


def _blank_causal_learn_test() -> Any:
    """Pickles name this function, as they cannot name a class that is made on demand."""
    return object.__new__(_causal_learn_class())


def register() -> None:
    """Let causal-learn take `indep_test="rpkrr"`.

    A search passes on `independence_test`'s options, and causal-learn's own `cache_path`.
    """
    test = _causal_learn_class()
    from causallearn.utils.cit import register_ci_test

    register_ci_test("rpkrr", test)


def pgmpy_test(data: Data, **options: Any) -> Callable[..., bool | float]:
    """Return a callable for pgmpy's `ci_test`, on this table. `options` are `independence_test`'s.

    It says whether X and Y are independent given Z, at `significance_level`; or with
    `boolean=False` it gives the p-value. Like pgmpy's own tests it has `is_independent` and
    `run_test`, and keeps the last test's `p_value_` and `effect_size_`. That size is the
    correlation that would have the same p-value in as many rows.
    """
    if (table := DataTable(data)).is_dask or table.source:
        raise TypeError("data must be in memory, since it is ranked; compute it first")
    return _ForPgmpy(table, **options)
