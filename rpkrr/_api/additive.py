"""Additive models: a curve for each column, each tested given the others."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rpkrr._api.additive_call import AdditiveCall
from rpkrr._api.table_arguments import table_arguments
from rpkrr._bases.kernels import sketches
from rpkrr._bases.kernels.named import Kernel
from rpkrr._families.families import checked_family
from rpkrr._input.dataframe import DataTable
from rpkrr._results import multiplicity
from rpkrr._results.additive import AdditiveFit
from rpkrr._runtime.types import Data, Errors, FamilyName, LinkName, NanPolicy, Progress, Seed
from rpkrr._terms.specifications import Specification


def _place(table: DataTable, tested: list[int], argument: str, label: Any) -> int:
    position = table.position(argument, label)
    if position not in tested:
        raise ValueError(f"{argument} names {label!r}, which is not among the model's columns")
    return tested.index(position)


def _pairs(table: DataTable, tested: list[int], interactions: Any) -> list[tuple[int, int]]:
    if isinstance(interactions, str) or not isinstance(interactions, Iterable):
        raise TypeError(
            f'interactions must be pairs of columns, such as [("a", "b")]; got {interactions!r}'
        )
    pairs = []
    for pair in interactions:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                f'interactions must be pairs of columns, such as [("a", "b")]; got {pair!r}'
            )
        first, second = (_place(table, tested, "interactions", label) for label in pair)
        pairs.append((first, second))
    distinct = {frozenset(pair) for pair in pairs if pair[0] != pair[1]}
    if len(distinct) < len(pairs):
        raise ValueError("interactions must pair different columns, and give no pair twice")
    return pairs


def additive_model(
    data: Data,
    response: Any,
    *,
    columns: Sequence[Any] | None = None,
    covariates: Data = None,
    interactions: Iterable[tuple[Any, Any]] = (),
    kernels: Mapping[Any, Kernel] | None = None,
    family: FamilyName = "gaussian",
    link: LinkName | None = None,
    power: float | None = None,
    offset: Data = None,
    adjust: multiplicity.Adjustment = "holm",
    tolerance: float = 0.0,
    sketch_size: int | None = None,
    noise_var: float | None = None,
    errors: Errors = "auto",
    groups: Data = None,
    max_lag: int | None = None,
    weights: Data = None,
    nan_policy: NanPolicy = "raise",
    rng: Seed = 0,
    n_threads: int | None = None,
    progress: Progress = "auto",
) -> AdditiveFit:
    """Fit a sum of curves, one for each column, and test each given all the others.

    The linear predictor is offset + covariates @ β + Σ fⱼ(xⱼ) + Σ fⱼₖ(xⱼ, xₖ). Each curve has its
    own λ, chosen by REML.

    Parameters
    ----------
    data : pandas, Polars, PyArrow or Dask table
    response : column label
    columns : sequence of labels, optional
        Each gets a curve, or an effect for each level if it is categorical. By default, all that
        are not otherwise used.
    covariates : labels, or shape (n,) or (n, p), optional
        Linear terms, which are adjusted for and not tested.
    interactions : pairs of labels
        Each pair of `columns` gets a surface, beside the two columns' own curves.
    kernels : dict, optional
        A kernel for some columns, such as {"hour": rpkrr.PeriodicSobolev(domain=(0, 24))}.
    adjust : "holm" or "fdr"
        As in `screen`.
    sketch_size : int, optional
        Knots for each curve. By default there are as many as the detail in y calls for.

    The other parameters are those of `distance_test`. `offset`, `groups` and `weights` may name
    columns. With nan_policy="omit", a row is dropped if it lacks any column that the model uses.

    Returns
    -------
    AdditiveFit

    Examples
    --------
    >>> import pandas as pd
    >>> rng = np.random.default_rng(2)
    >>> data = pd.DataFrame(rng.standard_normal((2000, 4)), columns=["a", "b", "c", "y"])
    >>> data["c"] += data["b"] ** 2
    >>> data["y"] += data["a"] + data["b"] ** 2 / 2
    >>> table = rpkrr.additive_model(data, "y").table
    >>> (table["effect_adjusted"] < 0.01).tolist(), (table["linearity_adjusted"] < 0.01).tolist()
    ([True, True, False], [False, True, False])
    """
    distribution, table = checked_family(family, link, power), DataTable(data)
    options = {"covariates": covariates, "offset": offset, "groups": groups, "weights": weights}
    parts = table_arguments(table, response, columns, options)
    if table.position("response", response) in parts.tested:
        raise ValueError("columns must not hold the response")
    if not isinstance(kernels, Mapping | None):
        raise TypeError(f"kernels must map columns to kernels; got {type(kernels).__name__}")
    named = {_place(table, parts.tested, "kernels", k): one for k, one in (kernels or {}).items()}
    names = [table.names[j] for j in parts.tested]
    specified = [
        Specification(name, "main", (j,), named.get(j, "auto")) for j, name in enumerate(names)
    ]
    for j, k in _pairs(table, parts.tested, interactions):
        specified.append(Specification(f"{names[j]}:{names[k]}", "interaction", (j, k)))
    call = AdditiveCall(
        tuple(specified), distribution, adjust, tolerance, sketches.checked_size(sketch_size),
        noise_var, errors, max_lag, nan_policy, rng,
    )  # fmt: skip
    arguments = {"x": table.select(parts.tested)} | parts.arguments
    return call.fit(arguments, parts.source(table), n_threads, progress)
