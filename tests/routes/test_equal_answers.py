"""The same question gets the same answer, by whichever function and in whichever container."""

import itertools

import dask.dataframe as dd
import pandas as pd
import pytest
import scipy.sparse
from analyses import (
    ERRORS,
    FAMILIES,
    Draws,
    assert_same_estimates,
    assert_same_pvalues,
    centre_and_reach,
    observed,
)

import rpkrr

pytestmark = pytest.mark.parametrize("family, errors", list(itertools.product(FAMILIES, ERRORS)))


@pytest.fixture
def draws(request):
    return Draws(request.node.name)


def for_examples(count):
    return pytest.mark.parametrize("example", range(count))


def pvalue_and_fit(table, options, covariates=("z",), response="y0", **more):
    """The test's log p-value, and its fit's first coefficient and intervals at some rows."""
    result = rpkrr.distance_test(
        table["x"], table[response], covariates=table[list(covariates)], **options, **more
    )
    return result.log_pvalue, result.fit


def assert_same_fits(first, second, rows, other_rows=None, tolerance=1e-5):
    coefficients = [(fit.coef[:1], fit.coef_stderr[:1]) for fit in (first, second)]
    assert_same_estimates(*coefficients, tolerance)
    intervals = (
        first.interval(*rows, scale="link"),
        second.interval(*other_rows or rows, scale="link"),
    )
    assert_same_estimates(*map(centre_and_reach, intervals), tolerance)


@for_examples(2)
def test_the_entry_points_agree(family, errors, example, draws):
    analysis = draws.analysis(family, errors)
    table = analysis.table(draws.one_of(600, 9000))
    options = analysis.options(table)
    x, y, z = table["x"], table["y0"], table[["z"]]

    def tests():
        return [
            rpkrr.distance_test(x, y, null=null, covariates=z, **options)
            for null in ("constant", "linear")
        ]

    def in_table(function):
        return observed(lambda: function(table, "y0", columns=["x"], covariates=["z"], **options))

    (effect, linearity), of_tests = observed(tests)
    (screened, of_screen), (model, of_model) = map(in_table, (rpkrr.screen, rpkrr.additive_model))
    fit, of_fit = observed(lambda: effect.fit)
    ridge, of_ridge = observed(lambda: rpkrr.kernel_ridge(x, y, covariates=z, **options))

    for found in screened, model.table:
        row = found[["effect_log_pvalue", "linearity_log_pvalue"]].iloc[0]
        assert_same_pvalues(row, [effect.log_pvalue, linearity.log_pvalue], analysis.tolerance)
    assert screened["effect_size"][0] == pytest.approx(
        model.table["effect_size"][0], abs=analysis.tolerance
    )
    assert_same_fits(fit, ridge, (x[:20], z[:20]), tolerance=analysis.tolerance)
    assert_same_fits(fit, model, (x[:20], z[:20]), (table[:20],), analysis.tolerance)
    assert of_tests == of_screen
    # An additive model judges the noise by its fit's residuals alone.
    assert of_model <= of_tests | of_fit
    assert of_fit <= of_ridge <= of_model


@for_examples(1)
def test_sparse_and_dense_responses_agree_alone_and_among_many(family, errors, example, draws):
    analysis, null = draws.analysis(family, errors), draws.null()
    table = analysis.table(draws.one_of(600, 9000), responses=3)
    options = analysis.options(table) | {"null": null}
    options |= draws.one_of({}, {"covariates": table["z"]}, {"given": table["z"]})
    x, y = table["x"], table[["y0", "y1", "y2"]].to_numpy()

    def test(response):
        return observed(lambda: rpkrr.distance_test(x, response, **options))

    (dense, of_dense), (sparse, of_sparse) = test(y), test(scipy.sparse.csr_array(y))
    alone, of_each = zip(*map(test, y.T), strict=True)
    assert_same_pvalues(sparse.log_pvalue, dense.log_pvalue, analysis.tolerance)
    assert_same_pvalues([one.log_pvalue for one in alone], dense.log_pvalue, analysis.tolerance)
    assert of_sparse == of_dense == set().union(*of_each)

    others = {name: table["z"][:20] for name in ("covariates", "given") if name in options}
    (together, single), _ = observed(lambda: (dense.fit, alone[1].fit))
    intervals = [fit.interval(x[:20], scale="link", **others) for fit in (together, single)]
    among_many = [bound[:, 1] for bound in intervals[0]]
    assert_same_estimates(
        centre_and_reach(among_many), centre_and_reach(intervals[1]), analysis.tolerance
    )


@for_examples(2)
def test_absorbed_levels_agree_with_their_dummies(family, errors, example, draws):
    analysis, null = draws.analysis(family, errors, ["none", "curve"]), draws.null()
    table = analysis.table(2100, levels=70)
    if draws.flag():
        table["cluster"] = table["unit"].cat.codes // 2
    dummies = pd.get_dummies(table["unit"], drop_first=True, dtype=float).add_prefix("unit ")
    table, options = table.join(dummies), analysis.options(table)
    beside = ["of_unit"] * draws.flag()
    as_factor, as_dummies = ["z", "unit", *beside], ["z", *dummies, *beside]

    found = [
        observed(lambda one=one: pvalue_and_fit(table, options, one, null=null))
        for one in (as_factor, as_dummies)
    ]
    ((log_p, fit), doubts), ((other_log_p, other_fit), other_doubts) = found
    # Levels that cross the groups of a sandwich have their leverage corrected row by row.
    tolerance = max(analysis.tolerance, 0.02 if errors in ("iid", "robust") else 0.1)
    assert_same_pvalues(log_p, other_log_p, tolerance)
    rows, other_rows = ((table["x"][:20], table[one][:20]) for one in (as_factor, as_dummies))
    coefficients = [(one.coef[:1], one.coef_stderr[:1]) for one in (fit, other_fit)]
    assert_same_estimates(*coefficients, tolerance)
    assert_same_estimates(fit.derivative(rows[0]), other_fit.derivative(rows[0]), tolerance)
    if errors == "iid":
        assert_same_fits(fit, other_fit, rows, other_rows, tolerance)
    else:
        # An absorbed level's own mean has the variance of independent noise, which a dummy's
        # sandwich estimates from that level's 30 rows. So they agree only on average.
        reach, other_reach = (
            centre_and_reach(one.interval(*at, scale="link"))[1].mean()
            for one, at in ((fit, rows), (other_fit, other_rows))
        )
        assert reach == pytest.approx(other_reach, rel=0.4)
    # Only dummies have a sandwich of their own, which may rest on one cluster.
    assert all(one.startswith("onecluster") for one in doubts ^ other_doubts)


@for_examples(1)
def test_memory_and_any_partitioning_agree(family, errors, example, draws):
    analysis, null = draws.analysis(family, errors, ["curve"]), draws.null()
    table = analysis.table(draws.one_of(8500, 900), levels=70)
    if draws.flag():
        table = table.sort_values("unit", ignore_index=True)
    lazy = dd.from_pandas(table, draws.one_of(3, 1, 7))
    covariates = draws.one_of(["z", "unit"], ["z"])

    found = [
        observed(lambda t=t: pvalue_and_fit(t, analysis.options(t), covariates, null=null))
        for t in (table, lazy)
    ]
    ((log_p, fit), doubts), ((other_log_p, other_fit), other_doubts) = found
    assert_same_pvalues(log_p, other_log_p, analysis.tolerance)
    rows = table["x"][:20], table[covariates][:20]
    assert_same_fits(fit, other_fit, rows, tolerance=analysis.tolerance)
    assert doubts == other_doubts


@for_examples(1)
def test_one_row_beyond_the_pilot_changes_little(family, errors, example, draws):
    analysis, null = draws.analysis(family, errors, ["curve", "none"]), draws.null()
    table = analysis.table(8193)
    table.loc[8192, "weight"] = 1e-9  # So the last row changes the route, and not the data.
    options = analysis.options(table) | {"weights": table["weight"]}

    def first(n):
        cut = {k: v[:n] if isinstance(v, pd.Series) else v for k, v in options.items()}
        return observed(lambda: pvalue_and_fit(table[:n], cut, null=null))

    ((log_p, fit), doubts), ((other_log_p, other_fit), other_doubts) = first(8192), first(8193)
    # The knots move a little with the pilot, and the runs of "hac" with the number of rows.
    tolerance = 0.25 if errors == "hac" else 0.05
    assert_same_pvalues(log_p, other_log_p, tolerance)
    assert_same_fits(fit, other_fit, (table["x"][:20], table[["z"]][:20]), tolerance=tolerance)
    assert doubts == other_doubts
