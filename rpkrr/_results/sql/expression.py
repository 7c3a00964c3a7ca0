"""The whole prediction: its terms, its absorbed and random levels, its offset and its link."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import get_args

import numpy as np

from rpkrr._bases.stack import local_parts
from rpkrr._results.fitted_function import BREACH
from rpkrr._results.prediction import Fitted
from rpkrr._results.sql.columns import Columns
from rpkrr._results.sql.dialects import Dialect, UnwritableError, Value, product, text, total
from rpkrr._results.sql.terms import Terms
from rpkrr._runtime import checks
from rpkrr._runtime.types import Array, SqlDialect

#: An alias's coefficient below this is rounding.
_ROUNDING = 1e-9
#: Past this η the complementary log-log's mean is 1, and PostgreSQL would report an underflow.
_CERTAIN = 6.0
#: Stands for NULL inside LEAST, which would pass over it.
_MARK = -1e300


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except UnwritableError as error:
        raise ValueError(f"to_sql cannot write {name}: it {error}") from None


def _name_at(fitted: Fitted, column: int) -> str:
    """That of the term which holds this column of X."""
    for term in fitted.terms or ():
        if term.own.start <= column < term.own.stop:
            return f"the term {term.name}"
    for factor in fitted.curve.design.dummies:
        if factor.start == column:
            return f"the covariate {fitted.curve.inputs[factor.argument].labels[factor.column]}"
    return "the curve"


def _of_design(fitted: Fitted, terms: Terms, coef: Array, every_part: bool) -> Iterator[Value]:
    """X @ coef. With `every_part`, even one whose coefficients are 0 is NULL at a new level."""
    design = fitted.curve.design
    left = coef[: design.constant].copy()
    for start, part in local_parts(design.basis):
        own = coef[start : start + part.width]
        left[start : start + part.width] = 0.0
        if every_part or own.any():
            with _naming(_name_at(fitted, start)):
                yield terms.of(part, own)
    if left.any():
        with _naming(_name_at(fitted, int(np.flatnonzero(left)[0]))):
            raise UnwritableError(
                "is a sum of kernels, and only splines, factors and lines are written; fit it by "
                "gam or additive_model, with no kernel named"
            )
    yield float(coef[design.constant])
    if design.linear.width:
        with _naming("the covariates"):
            yield from terms.linear(design.linear, coef[design.constant + 1 :])


def _of_levels(fitted: Fitted, terms: Terms, effects: Array) -> Iterator[Value]:
    factors = fitted.curve.design.factors
    for f, j in enumerate(factors.columns):
        own = factors.by_level(effects[:, None], f)[:, :, 0]
        with _naming(f"the factor {fitted.curve.inputs[factors.argument].labels[j]}"):
            for values, number in zip(own.T, factors.multipliers[f], strict=True):
                of_level = terms.columns.lookup(factors.argument, j, values.tolist())
                yield product(of_level, 1.0 if number is None else terms.number(number))


def _breaches(fitted: Fitted, terms: Terms) -> Iterator[Value]:
    """Each is 0 wherever the data identify the mean. One mixture of the aliases serves for all."""
    curve, absorbed = fitted.curve, fitted.curve.absorbed
    if curve.aliases is not None:
        mixture = 1 + np.random.default_rng(0).random(curve.aliases.shape[1])
        coef = curve.aliases @ mixture
        parts = list(_of_design(fitted, terms, coef * (np.abs(coef) > _ROUNDING), False))
        if absorbed is not None and absorbed.aliases is not None:
            parts += _of_levels(fitted, terms, -absorbed.aliases @ mixture)
        yield total(parts)
    if absorbed is not None and absorbed.crossing:
        arbitrary = np.nan_to_num(absorbed.crossing.arbitrary)
        if arbitrary.any():
            yield total(_of_levels(fitted, terms, arbitrary))


def _mean(link: str, eta: str, dialect: Dialect) -> str:
    if link == "probit":
        raise ValueError(
            'to_sql cannot write the probit link, as SQL has no normal law; pass scale="link"'
        )
    if link == "cloglog":
        capped = dialect.extreme(False, [f"COALESCE({eta}, {text(_MARK)})", _CERTAIN])
        return f"1e0 - EXP(-EXP(NULLIF({capped}, {text(_MARK)})))"
    return {"identity": "{}", "log": "EXP({})", "logit": "1e0 / (1e0 + EXP(-{}))"}[link].format(eta)


def to_sql(fitted: Fitted, names: Mapping[str, Sequence[str]], dialect: str, scale: str) -> str:
    """`names` are those of the table's columns that each argument reads."""
    curve, writer = fitted.curve, Dialect(checks.choice("dialect", dialect, get_args(SqlDialect)))
    on_link = checks.choice("scale", scale, ["response", "link"]) == "link"
    flags = {
        (one.argument, one.column)
        for one in fitted.digest.marginals
        if one.points.tolist() == [0, 1]
    }
    columns = Columns(writer, curve.inputs, names, flags)
    terms = Terms(columns)
    parts = [float(curve.origin[0]), *_of_design(fitted, terms, curve.coef[:, 0], True)]
    if curve.absorbed is not None:
        parts += _of_levels(fitted, terms, curve.absorbed.effects[:, 0])
    if names.get("offset"):
        with _naming("the offset"):
            parts.append(columns.number("offset", 0))
    mean = _mean("identity" if on_link else curve.family.link.name, text(total(parts)), writer)
    conditions = [f"ABS({text(one)}) <= {text(BREACH)}" for one in _breaches(fitted, terms)]
    conditions[:0] = [f"{column} IS NOT NULL" for column in columns.used]
    return writer.as_float(f"CASE WHEN {' AND '.join(conditions)} THEN {mean} END")
