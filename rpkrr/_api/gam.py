"""Additive models, written as formulas."""

from dataclasses import replace

from rpkrr._api.additive_call import AdditiveCall
from rpkrr._api.table_arguments import row_options
from rpkrr._families.families import checked_family
from rpkrr._formula.meaning import Formula
from rpkrr._input.dataframe import DataTable
from rpkrr._results import multiplicity
from rpkrr._results.additive import AdditiveFit
from rpkrr._runtime.types import Data, Errors, FamilyName, LinkName, NanPolicy, Progress, Seed


def gam(
    formula: str,
    data: Data,
    *,
    family: FamilyName = "gaussian",
    link: LinkName | None = None,
    power: float | None = None,
    errors: Errors = "auto",
    groups: Data = None,
    weights: Data = None,
    offset: Data = None,
    max_lag: int | None = None,
    noise_var: float | None = None,
    adjust: multiplicity.Adjustment = "holm",
    tolerance: float = 0.0,
    nan_policy: NanPolicy = "raise",
    rng: Seed = 0,
    n_threads: int | None = None,
    progress: Progress = "auto",
) -> AdditiveFit:
    """Fit the model that a formula writes, and test each of its terms given all the others.

    It needs the `formula` extra.

    Parameters
    ----------
    formula : str
        The response, a tilde, and terms joined by +. Any name may go in backticks.

        - `s(x)` is a curve and `s(a, b)` a joint surface. `ti(a, b)` is an interaction, beside
          `s(a) + s(b)`. `k=` caps the degrees of freedom, and `period=` makes a curve cyclic;
          for times it is in seconds.
        - `s(x, shape="increasing")` is fitted under that constraint, and keeps it beyond the data.
          The others are "decreasing", "convex" and "concave". Its row of the table is the free
          curve's test, which holds whether or not the truth has the shape.
        - `s(x, by=g)` is a curve for each level of a factor g, or a coefficient of a number g that
          varies with x. A boolean column is a factor.
        - `x`, `C(x)`, `a:b`, `a*b`, `log(x)`, `I(x**2)` and `offset(...)` are as in formulaic. A
          transform sees one row at a time, so there is no `scale` or `poly`. Comparisons, such as
          `I(grade >= 'medium')` and `I(day > '2020-03-01')`, are as in pandas.
        - `(1 | g)`, `(1 + x | g)`, `(1 + x || g)` and `(1 | a/b)` are random effects, as in lme4.
          `re(g)` is `(1 | g)`, and `re(a, b)` is `(1 | a:b)`.
        - After a bar outside brackets come factors to absorb, as in `| firm + state:year`.
    data : pandas, Polars, PyArrow or Dask table

    The other parameters are those of `additive_model`.

    Returns
    -------
    AdditiveFit

    Examples
    --------
    >>> import pandas as pd
    >>> rng = np.random.default_rng(1)
    >>> data = pd.DataFrame({"age": rng.uniform(20, 80, 8000), "income": rng.lognormal(size=8000)})
    >>> data["site"] = rng.integers(400, size=8000)
    >>> mean = np.sin(data["age"] / 10) + np.log(data["income"]) / 2
    >>> data["y"] = rng.normal(mean + rng.normal(0, 0.7, 400)[data["site"]])
    >>> fit = rpkrr.gam("y ~ s(age) + log(income) + re(site)", data)
    >>> fit.table["column"].tolist()
    ['s(age)', 'log(income)', 're(site)']
    >>> fit.coef.round(1), round(fit.random_sd["site"], 1)
    (array([0.5]), 0.7)
    """
    distribution = checked_family(family, link, power)
    table = DataTable(data)
    model = Formula(formula, table)
    if offset is not None and "offset" in model.ingredients:
        raise ValueError("offset is in the formula already; add any other there")
    parts = row_options(table, {"offset": offset, "groups": groups, "weights": weights})
    named = {k: list(map(table.names.index, one.columns)) for k, one in model.ingredients.items()}
    arguments = {name: table.select(columns) for name, columns in named.items()} | parts.arguments
    if not model.ingredients["y"].derived:
        arguments["y"] = table.column(named["y"][0])
    call = AdditiveCall(
        model.specified, distribution, adjust, tolerance, None, noise_var, errors, max_lag,
        nan_policy, rng, model.recipes,
    )  # fmt: skip
    source = replace(parts, named=parts.named | named).source(table)
    return call.fit(arguments, source, n_threads, progress)
