"""The families: their fits against statsmodels, their tests against dense algebra, and faults."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import reference
import scipy.optimize
import scipy.sparse
import scipy.special
import scipy.stats
import statsmodels.api as sm
from numpy.testing import assert_allclose
from reference import sampling_error

import rpkrr
from rpkrr._families.families import Family
from rpkrr._fit import family_parameters, irls, steps
from rpkrr._inference import guard

FAMILIES = ["binomial", "poisson", "negative_binomial", "gamma"]
KERNEL = rpkrr.Matern(1.5, 0.5)
quiet = pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
strict = pytest.mark.filterwarnings("error::rpkrr.RPKRRWarning")


def draw(rng, family, eta, trials=1):
    if family == "binomial":
        return rng.binomial(trials, scipy.special.expit(eta)) / trials
    if family == "poisson":
        return rng.poisson(np.exp(eta)) * 1.0
    noisy = rng.gamma(2.0, np.exp(eta) / 2)
    return noisy if family == "gamma" else rng.poisson(noisy) * 1.0


def likeliest_theta(y, mu, weights=None):
    def loss(log_theta):
        theta, w = np.exp(log_theta), 1 if weights is None else weights  # y is a mean of w counts.
        return -np.mean(scipy.stats.nbinom.logpmf(np.rint(w * y), w * theta, theta / (theta + mu)))

    found = scipy.optimize.minimize_scalar(loss, bounds=(-3, 5), options={"xatol": 1e-9})
    return np.exp(found.x)


def peer(family, y, columns, offset=None, weights=None):
    """statsmodels' fit at the likeliest θ, with Fletcher's dispersion for counts."""

    def fit(law, scale="X2"):
        model = sm.GLM(y, columns, law, offset=offset, var_weights=weights)
        return model.fit(scale=scale, tol=1e-12, tol_criterion="params")

    if family == "gamma":
        return fit(sm.families.Gamma(sm.families.links.Log()))
    law = sm.families.Binomial() if family == "binomial" else sm.families.Poisson()
    for _ in range(4 if family == "negative_binomial" else 0):
        law = sm.families.NegativeBinomial(alpha=1 / likeliest_theta(y, fit(law).mu, weights))
    if np.isin(y, [0, 1]).all():
        return fit(law, 1.0)
    found = fit(law)
    slopes = (law.variance(found.mu + 1e-3) - law.variance(found.mu - 1e-3)) / 2e-3
    return fit(law, found.scale / (1 + np.mean(slopes * (y - found.mu) / law.variance(found.mu))))


@quiet
@pytest.mark.parametrize("n, weighted", [(400, False), (400, True), (10_000, True)])
@pytest.mark.parametrize("family", FAMILIES)
def test_without_the_curve_it_is_the_glm(rng, family, n, weighted):
    x, z = rng.random(n), rng.normal(size=(n, 2))
    offset, weights = (rng.random(n), rng.integers(1, 5, n)) if weighted else (None, None)
    y = draw(rng, family, 0.3 + z @ [0.6, -0.3], weights if weighted else 1)
    options = {"family": family, "offset": offset, "weights": weights, "errors": "iid"}
    fit = rpkrr.kernel_ridge(x, y, covariates=z, lam=1e12, **options)
    expected = peer(family, y, sm.add_constant(z), offset, weights)
    assert_allclose(fit.coef, expected.params[1:], rtol=1e-6)
    assert_allclose(fit.coef_stderr, expected.bse[1:], rtol=1e-6)
    assert_allclose(fit.predict(x, z, offset=offset), expected.mu, rtol=1e-6)


@quiet
@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
def test_the_fit_minimises_the_penalised_deviance(rng, family):
    n, lam = 80, 1e-3
    x = rng.random(n)
    y = draw(rng, family, np.sin(6 * x))
    fit = rpkrr.kernel_ridge(x, y, family=family, kernel=KERNEL, sketch="exact", lam=lam)
    mu, eta = fit.predict(x), fit.predict(x, scale="link")
    # At the optimum the scores sum to 0, and f = K · scores / (nλ).
    scores = (y - mu) / mu if family == "gamma" else y - mu
    assert abs(scores.sum()) < 1e-6
    assert np.ptp(eta - reference.kernel_matrix(KERNEL, x) @ scores / (n * lam)) < 1e-5


@quiet
@pytest.mark.parametrize("family", FAMILIES)
def test_the_score_test_is_the_dense_one(rng, family, monkeypatch):
    monkeypatch.setattr(guard, "GUARDED", -np.inf)
    n, lam, sketch = 150, 1e-3, rng.normal(size=(10, 150))
    x, z, offset = rng.random(n), rng.normal(size=n), rng.random(n)
    y = draw(rng, family, x + z / 2 + offset + np.sin(6 * x) / 2)
    options = {"kernel": KERNEL, "sketch": sketch, "lam": lam, "noise_var": 1.0}
    result = rpkrr.distance_test(
        x, y, null="linear", covariates=z, family=family, offset=offset, **options
    )
    columns = reference.null_columns(x, 1, z)
    null = peer(family, y, columns, offset)
    weights = null.model.family.weights(null.mu)
    delta = reference.smoother(KERNEL, x, sketch, lam, weights)
    rest = reference.annihilator(columns, weights)
    expected = reference.distance(delta, rest, null.resid_pearson, 1.0)
    assert_allclose([result.statistic, result.pvalue], expected, rtol=1e-5)


@quiet
@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_an_unknown_dispersion_is_weighed_as_the_scores_are(rng, container, monkeypatch):
    monkeypatch.setattr(guard, "GUARDED", -np.inf)
    x, exposure = rng.random(4000), rng.lognormal(size=4000)
    y = draw(rng, "negative_binomial", np.log(exposure))
    mu = exposure * y.sum() / exposure.sum()
    dispersion = np.average((y - mu) ** 2 / mu, weights=np.minimum(mu, np.quantile(mu, 0.9)))
    options = {"family": "poisson", "offset": np.log(exposure), "lam": 1e-4}
    estimated = rpkrr.distance_test(x, container(y[:, None]), errors="iid", **options)
    known = rpkrr.distance_test(x, y, noise_var=dispersion, **options)
    assert dispersion > 1.3 * estimated.noise_var[0]
    assert estimated.zscore[0] == pytest.approx(known.zscore, abs=0.01)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_variance_slope_gives_the_skewness(rng, family):
    eta = np.full(400_000, -0.7)
    y, law = draw(rng, family, eta), Family(family, 2.0)
    slope = law.link.slope(law.link.mean(eta[0]))
    expected = law.variance_slope(eta[:1])[0] * y.std() / slope
    assert np.mean((y - y.mean()) ** 3) / y.std() ** 3 == pytest.approx(expected, rel=0.03)


@quiet
@pytest.mark.parametrize("errors", ["iid", "robust"])
@pytest.mark.parametrize("null", ["constant", "linear"])
@pytest.mark.parametrize("family", FAMILIES)
def test_many_responses_are_as_one_at_a_time(rng, family, null, errors):
    x, offset = rng.normal(size=300), rng.random(300) if family == "poisson" else None
    y = draw(rng, family, np.sin(2 * x)[:, None] * [0, 0.5, 1] + [-2, 0, 1])
    options = {"family": family, "null": null, "offset": offset, "errors": errors}
    together = rpkrr.distance_test(x, y, **options)
    for j, column in enumerate(y.T):
        alone = rpkrr.distance_test(x, column, **options)
        assert_allclose(
            [together.log_pvalue[j], together.lam[j]], [alone.log_pvalue, alone.lam], 1e-4
        )
        assert_allclose(together.fit.predict(x[:5])[:, j], alone.fit.predict(x[:5]), 1e-6)


@quiet
@pytest.mark.parametrize("family", ["binomial", "negative_binomial"])
def test_containers_agree(rng, family, tmp_path):
    x = rng.normal(size=12_000)
    data = np.column_stack([x, draw(rng, family, np.sin(x) / 2 - 4), rng.random(len(x))])
    np.save(tmp_path / "data.npy", data)
    found = []
    for table in data, np.load(tmp_path / "data.npy", "r"), da.from_array(data, (5000, 3)):
        result = rpkrr.distance_test(table[:, 0], table[:, 1], offset=table[:, 2], family=family)
        found.append([result.log_pvalue, *result.fit.predict([-1, 1])])
    assert_allclose(found[1:], [found[0]] * 2, rtol=1e-6)


@quiet
@pytest.mark.parametrize(
    "family, errors",
    [
        *((family, "iid") for family in FAMILIES),
        ("poisson", "robust"),
        ("binomial", "cluster"),
        ("binomial", "hac"),
    ],
)
def test_size_and_power_of_linearity_on_the_links_scale(rng, family, errors):
    n, k, groups = 600, 60, np.arange(600) // 6
    x = rng.uniform(-1.5, 1.5, n)
    eta = x[:, None] + np.outer(np.cos(2 * x), np.arange(k + 5) >= k)
    if errors in ("cluster", "hac"):  # Pairs of rows are copies.
        x, y = np.repeat(x, 2), np.repeat(draw(rng, family, eta), 2, axis=0)
    else:
        y = draw(rng, "negative_binomial" if errors == "robust" else family, eta)
    options = {"errors": errors, "groups": np.repeat(groups, 2) if errors == "cluster" else None}
    if errors in ("cluster", "hac"):  # Copies pass for detail, and each finer test costs time.
        options["sketch_size"] = 40
    unfitted = scipy.sparse.csr_array(y)  # A sparse y is spared the fit of each curve.
    p = rpkrr.distance_test(x, unfitted, null="linear", family=family, **options).pvalue
    assert abs(np.mean(p[:k] < 0.3) - 0.3) < sampling_error(0.3, k)
    assert np.mean(p[:k] < 0.05) < 0.05 + sampling_error(0.05, k)
    assert (p[k:] < 0.01).all()


@quiet
@pytest.mark.parametrize("law", ["poisson", "negative_binomial"])
@pytest.mark.parametrize("errors, k", [("iid", 2000), ("auto", 250)])
def test_sparse_counts_with_uneven_offsets(rng, law, errors, k):
    x, totals = rng.random((400, 2)), rng.lognormal(size=400)
    y = draw(rng, law, np.log(np.outer(totals / totals.sum(), np.geomspace(15, 1500, k))))
    p = rpkrr.distance_test(
        x, scipy.sparse.csr_array(y), family="poisson", offset=np.log(totals), errors=errors
    ).pvalue
    assert abs(np.mean(p < 0.05) - 0.05) < 0.005 + sampling_error(0.05, len(p))
    assert np.mean(p < 0.001) < 0.001 + sampling_error(0.001, len(p))


@quiet
@pytest.mark.parametrize("errors", ["iid", "auto"])
def test_one_unlikely_event_is_not_overwhelming(rng, errors):
    x = rng.normal(size=2000)
    y = draw(rng, "binomial", 4 * x)
    y[np.abs(x + 2).argmin()] = 1  # Some row beyond it has an event one time in 200.
    assert rpkrr.distance_test(x, y, null="linear", family="binomial", errors=errors).pvalue > 1e-3


@pytest.mark.parametrize(
    "family, value, words",
    [
        ("binomial", 2, "between 0 and 1"),
        ("binomial", -1, "between 0 and 1"),
        ("poisson", -1, "0 or more"),
        ("negative_binomial", -0.5, "0 or more"),
        ("gamma", 0, "positive"),
    ],
)
def test_y_outside_the_support_is_refused(rng, family, value, words):
    with pytest.raises(ValueError, match=f"y reaches {value}.*{words}"):
        rpkrr.kernel_ridge(rng.random(50), np.append(rng.random(49), value), family=family)


def test_bad_families_and_offsets_are_refused(rng):
    x, y = rng.random(50), rng.poisson(2, 50)
    with pytest.raises(ValueError, match="family must be"):
        rpkrr.distance_test(x, y, family="normal")
    with pytest.raises(ValueError, match=r"offset varies.*logarithm"):
        rpkrr.distance_test(x, y, family="poisson", offset=1000 * x)
    with pytest.raises(ValueError, match="y is 0 in every row"):
        rpkrr.distance_test(x, 0 * y, family="poisson")


@quiet
def test_separation(rng):
    x, level = rng.normal(size=300), np.arange(300) < 30
    for separating in x, x + np.sign(x):
        with pytest.raises(ValueError, match="separation"):
            rpkrr.distance_test(separating, x > 0, null="linear", family="binomial")
    y = draw(rng, "binomial", np.sin(2 * x)) * ~level
    with pytest.warns(rpkrr.RPKRRWarning, match="separation"):
        result = rpkrr.distance_test(x, y, covariates=level, family="binomial")
    assert result.pvalue < 1e-3
    step = rpkrr.kernel_ridge(x, x > 0, family="binomial").predict([-1, 1])
    assert_allclose(step, [0, 1], atol=0.01)


@quiet
def test_a_fit_that_does_not_converge_warns(rng, monkeypatch):
    monkeypatch.setattr(irls, "_MOST_PASSES", 2)
    x = rng.normal(size=300)
    with pytest.warns(rpkrr.RPKRRWarning, match="did not converge"):
        rpkrr.kernel_ridge(x, draw(rng, "poisson", x), family="poisson")


@pytest.mark.parametrize("law, unit, slope", [("negative_binomial", 1, 4), ("poisson", 3, 1)])
def test_a_variance_that_belies_the_family_is_allowed_for(rng, law, unit, slope):
    x, z = rng.random(3000), rng.normal(size=3000)
    fit = rpkrr.kernel_ridge(x, unit * draw(rng, law, slope * x), covariates=z, family="poisson")
    mu = unit * np.exp(slope * x)
    variances = unit * mu if law == "poisson" else mu + mu**2 / 2
    assert fit.coef_stderr[0] == pytest.approx(np.sqrt(variances @ z**2) / (mu @ z**2), rel=0.15)


def test_a_line_through_zeros_and_ones_warns(rng):
    x = rng.random(3000)
    with pytest.warns(rpkrr.RPKRRWarning, match='family="binomial"'):
        rpkrr.distance_test(x, draw(rng, "binomial", x), null="linear")


@strict
@pytest.mark.parametrize("family", FAMILIES)
def test_the_true_family_gives_no_warning(rng, family):
    for n, intercept in (60, 0), (500, -3), (500, 2), (3000, -4):
        x = rng.normal(size=n)
        y = draw(rng, family, np.repeat((np.sin(2 * x) + intercept)[:, None], 4, axis=1))
        assert np.isfinite(rpkrr.distance_test(x, y, family=family).fit.predict(x)).all()


def test_counts_that_a_finer_curve_explains_go_back_to_poisson_at_once(rng, monkeypatch):
    steps, step = [], family_parameters.next_theta

    async def noted(*given):
        steps.append(await step(*given))
        return steps[-1]

    monkeypatch.setattr(family_parameters, "next_theta", noted)
    x = rng.random(3000)
    y = rng.binomial(40, scipy.special.expit(np.sin(70 * np.pi * x)))
    assert rpkrr.kernel_ridge(x, y, family="negative_binomial").theta == np.inf
    assert min(steps) < 20 and len(steps) < 12


def test_theta_is_the_likeliest_at_a_penalised_fit():
    rng = np.random.default_rng(0)
    z, x = rng.normal(size=(2, 100))
    y = rng.poisson(rng.gamma(2, np.exp(1 + np.sin(2 * z)) / 2))
    fit = rpkrr.distance_test(x, y, given=z, family="negative_binomial").fit  # It must not warn.
    assert fit.theta == pytest.approx(likeliest_theta(y, fit.predict(x, given=z)), rel=0.02)


@quiet
@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial"])
def test_zeros_and_ones_have_a_dispersion_of_one(rng, family):
    x, weights = rng.random(400), rng.integers(1, 5, 400)
    y = draw(rng, "binomial", x - 1)
    for options in {}, {"weights": weights, "errors": "iid"}:
        assert rpkrr.kernel_ridge(x, y, family=family, **options).noise_var == 1


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gamma"])
def test_a_mean_that_spans_eight_decades_is_fitted(rng, family):
    x = rng.normal(size=500)
    fit = rpkrr.kernel_ridge(x, draw(rng, family, 3 * x + 2), family=family)
    assert_allclose(fit.predict([-1, 0, 2], scale="link"), [-1, 2, 8], atol=0.5)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_one_separated_row_among_many_is_found_in_few_passes(rng, monkeypatch, family):
    """Its weight must not sink so low that its level passes for collinear."""
    n, passes, main_pass = 200_000, [], steps.main_pass
    data = pd.DataFrame({"x": rng.integers(20, size=n), "g": rng.choice(list("ab"), n)})
    data["y"] = rng.random(n) < 0.3 + 0.005 * data["x"]
    data.loc[5, ["g", "y"]] = "c", False
    monkeypatch.setattr(steps, "main_pass", lambda *a: passes.append(a[0].n) or main_pass(*a))
    with pytest.warns(rpkrr.RPKRRWarning, match="separation"):
        fit = rpkrr.additive_model(data, "y", family=family)
    assert fit.table["df"].tolist()[1] == pytest.approx(2, abs=1e-3)
    assert fit.predict(data[5:6])[0] < 1e-4 and passes.count(n) <= 10


def test_a_level_with_one_event_among_billions_is_not_taken_for_separated(rng):
    data = pd.DataFrame({"x": rng.random(600), "g": np.repeat(list("abc"), [298, 300, 2])})
    data["y"] = np.append(rng.poisson(1e6, 598), [1, 0])
    fit = rpkrr.gam("y ~ x + g", data, family="poisson")
    assert fit.predict(data[-2:]) == pytest.approx(0.5, rel=1e-3)


@pytest.mark.filterwarnings("ignore:separation")
def test_a_separated_level_leaves_the_dispersion_of_the_other_rows(rng):
    data = pd.DataFrame({"x": rng.random(30), "g": np.repeat(list("abc"), [13, 13, 4])})
    data["y"] = rng.poisson(9, 30) * (data["g"] != "c")
    whole, rest = (rpkrr.gam("y ~ x + g", rows, family="poisson") for rows in (data, data[:26]))
    assert whole.noise_var == pytest.approx(rest.noise_var, rel=1e-4)


@pytest.mark.parametrize("power", [1.02, 1.06])
def test_a_tweedie_power_near_one_is_found(rng, power):
    x = rng.random(800)
    terms = rng.poisson(np.exp(x) ** (2 - power) / (1.5 * (2 - power)))
    y = rng.gamma(terms * (2 - power) / (power - 1), 1.5 * (power - 1) * np.exp(x) ** (power - 1))
    fit = rpkrr.gam("y ~ x", pd.DataFrame({"x": x, "y": y}), family="tweedie")
    assert fit.power == pytest.approx(power, abs=0.25 * (power - 1))
