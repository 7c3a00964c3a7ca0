"""Formulas beside pyfixest, lme4, glmm and mgcv, on two threads: whole calls, with their tables."""

from functools import partial

import inputs
import peers
import pytest
from conftest import both, iid_and_default

import rpkrr

pytestmark = pytest.mark.filterwarnings("ignore")


def gams(formula, **options):
    return iid_and_default(partial(rpkrr.gam, formula, **options))


def test_gravity(race, record):
    pyfixest, data = pytest.importorskip("pyfixest"), inputs.public("gravity.csv.gz")
    formula = inputs.GRAVITY
    own, peer = race(
        lambda: [data],
        partial(rpkrr.gam, formula, family="poisson", errors="cluster", groups="pair_id"),
        partial(pyfixest.fepois, formula.replace(":", "^"), vcov={"CRV1": "pair_id"}),
        rounds=2,
    )
    record("gravity, three absorbed factors: times fepois", peer / own, both(own, peer), least=2)


def test_two_factors(race, against):
    pytest.importorskip("pyfixest")
    data = inputs.panel()
    theirs = partial(peers.feols, formula="y ~ x | a + b")
    times = race(lambda: [data], *gams("y ~ s(x) | a + b"), theirs, rounds=3)
    against("a curve, factors of 1e5 and 1e3 levels", "feols of a line", *times, least=1)


def test_crossed_random_intercepts(race, against):
    data = inputs.lectures()
    peer = peers.lmer_seconds(data, "y ~ service + (1 | s) + (1 | d)")
    times = race(lambda: [data], *gams(inputs.LECTURES), rounds=1)
    against("InstEval, two random intercepts", "lmer", *times, peer, least=1)


def test_a_large_random_intercept(race, against):
    data = inputs.panel()
    peer = peers.lmer_seconds(data, "y ~ x + (1 | a)")
    times = race(lambda: [data], *gams("y ~ s(x) + re(a)"), rounds=3)
    against("a curve, 1e5 random levels", "lmer of a line", *times, peer, least=15)


def test_random_slopes(race, against):
    glmm, formula = pytest.importorskip("glmm"), "y ~ x + (1 + x | g)"
    data = inputs.slopes().astype({"g": "category"})
    times = race(lambda: [data], *gams(formula), partial(glmm.fit, formula=formula), rounds=3)
    against("random slopes, 1e5 levels, n = 1e6", "glmm", *times, least=1)


def test_a_logit_by_quadrature(race, against):
    """These posteriors' variances are near 1, for which rpkrr takes 13 nodes."""
    glmm, formula = pytest.importorskip("glmm"), "y ~ x + (1 | g)"
    data = inputs.short_series().astype({"g": "category"})
    theirs = partial(glmm.fit, formula=formula, family="binomial", nagq=13)
    times = race(lambda: [data], *gams(formula, family="binomial"), theirs, rounds=3)
    against("a logit, 40,000 random levels of 5 rows", "glmm", *times, least=1)


def test_tweedie(race, against):
    data = inputs.belgian_motor()
    peer = peers.tweedie_seconds(data, f"{inputs.BELGIAN} + s(long, lat, k = 100)")
    ours = gams(f"{inputs.BELGIAN} + s(long, lat)", family="tweedie", weights="expo")
    times = race(lambda: [data], *ours, rounds=2)
    against("belgian_motor, Tweedie with a map", "mgcv", *times, peer, least=10)
