"""`independence_test` for the causal discovery libraries causal-learn and pgmpy."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

from rpkrr._api.independence import independence_test
from rpkrr._input.dataframe import DataTable
from rpkrr._runtime.types import Array, Data

__all__ = ["pgmpy_test", "register"]


class _Tests:
    """The p-values among some data's columns. A search asks for many twice, so they are kept."""

    def __init__(self, data: Array | DataTable, options: dict[str, Any]) -> None:
        self._data, self._options = data, options
        self._known: dict[tuple[tuple[int, ...], ...], float] = {}

    def _select(self, columns: tuple[int, ...]) -> Data:
        if not columns:
            return None
        return (
            self._data.select(columns)
            if isinstance(self._data, DataTable)
            else self._data[:, columns]
        )

    def __call__(self, X: int, Y: int, condition_set: Iterable[int] | None = None) -> float:
        given = () if condition_set is None else sorted(map(int, condition_set))
        key = (int(min(X, Y)),), (int(max(X, Y)),), tuple(given)
        if key not in self._known:
            self._known[key] = independence_test(*map(self._select, key), **self._options).pvalue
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
            self._tests = _Tests(data, own)

        def __call__(self, X: int, Y: int, condition_set: Iterable[int] | None = None) -> float:
            return self._tests(X, Y, condition_set)

    register_ci_test("rpkrr", Test)


def pgmpy_test(data: Data, **options: Any) -> Callable[..., bool | float]:
    """Return a callable for pgmpy's `ci_test`, on this table. `options` are `independence_test`'s.

    It says whether X and Y are independent given Z, at `significance_level`; or with
    `boolean=False` it gives the p-value.
    """
    return _ForPgmpy(DataTable(data), options).judge
