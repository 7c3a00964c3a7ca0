"""The test of independence, alone and inside the libraries' PC algorithms."""

import pickle

import numpy as np
import pandas as pd
import pytest

import rpkrr


def chain(rng, n=600):
    """a → b → c, the last by its spread alone; and d apart."""
    a, d = rng.normal(size=(2, n))
    b = a**2 + rng.exponential(0.5, n)
    return pd.DataFrame({"a": a, "b": b, "c": b * rng.normal(size=n), "d": d})


def test_it_is_symmetric_and_knows_only_ranks(rng):
    data = chain(rng)
    found = rpkrr.independence_test(data.b, data.c, data[["a"]])
    assert found.pvalue < 1e-4 and found.component in repr(pickle.loads(pickle.dumps(found)))
    other = rpkrr.independence_test(data.c**3, np.log(data.b), data[["a"]])
    assert other.log_pvalue == pytest.approx(found.log_pvalue)


def test_size_and_power_with_labels(rng):
    found = []
    for shift in [0.0] * 40 + [1.5]:
        z = rng.normal(size=400)
        x = z**2 + (1 + abs(z)) * rng.exponential(size=400)
        y = np.array(list("abc"))[np.digitize(z**2 + shift * x + rng.normal(size=400), [1, 3])]
        found.append(rpkrr.independence_test(x, y, z).pvalue)
    # At a true 0.05, 40 draws exceed this once in 1,400 times.
    assert np.sum(np.array(found[:-1]) < 0.05) <= 7 and found[-1] < 1e-8


def test_the_size_holds_with_five_curved_columns_given(rng):
    found = []
    for _ in range(25):
        z = rng.normal(size=(500, 5))
        shared = np.sin(2 * z).sum(axis=1) / 5**0.5 + z[:, 0] * z[:, 1] / 2
        x, y = shared + rng.exponential(size=(2, 500))
        found.append(rpkrr.independence_test(x, y, z).pvalue)
    # At a true 0.05, 25 draws exceed this once in 140 times.
    assert np.sum(np.array(found) < 0.05) <= 4


def test_a_constant_given_is_none(rng):
    data = chain(rng)
    found = rpkrr.independence_test(data.a, data.b, np.ones(600))
    assert found == rpkrr.independence_test(data.a, data.b)


def test_what_is_determined_is_independent_and_gaps_are_refused(rng):
    data = chain(rng)
    assert rpkrr.independence_test(np.exp(data.a), data.b, data.a).pvalue == 1
    assert rpkrr.independence_test(data.a, 0 * data.b).pvalue == 1
    with pytest.raises(ValueError, match="y has 1 missing"):
        rpkrr.independence_test(data.a, data.b.shift())
    assert rpkrr.independence_test(data.a, data.b.shift(), nan_policy="omit").n == 599


def test_a_causal_learn_graph_is_right_and_survives_pickling(rng):
    pc = pytest.importorskip("causallearn.search.ConstraintBased.PC").pc
    rpkrr.causal.register()
    found = pc(chain(rng).to_numpy(), 0.01, "rpkrr", show_progress=False)
    copy = pickle.loads(pickle.dumps(found))
    assert np.argwhere(np.triu(copy.G.graph)).tolist() == [[0, 1], [1, 2]]
    assert copy.test(0, 3, [2]) == pytest.approx(found.test(0, 3, [2]))


def test_causal_learn_s_cache_serves_only_the_same_data_and_options(rng, tmp_path):
    make = pytest.importorskip("causallearn.utils.cit").CIT
    rpkrr.causal.register()
    data = rng.normal(size=(400, 3))
    path = tmp_path / "known.json"
    test = make(data, "rpkrr", cache_path=str(path))
    test.SAVE_CACHE_CYCLE_SECONDS = -1
    pvalue = test(0, 1)
    test(1, 0)
    path.write_text(path.read_text().replace(repr(pvalue), "0.125"))
    assert make(data, "rpkrr", cache_path=str(path))(1, 0) == 0.125

    changed = data.copy()
    changed[200] += 1
    for table, options in [(changed, {}), (data, {"rng": 1})]:
        with pytest.raises(ValueError, match="holds the p-values of another test"):
            make(table, "rpkrr", cache_path=str(path), **options)
    with pytest.raises(TypeError, match="nan_polcy"):
        make(data, "rpkrr", nan_polcy="omit")


@pytest.mark.parametrize("rule", ["pvalue", "effect"])
def test_pgmpy_orients_a_collider(rng, rule):
    search = pytest.importorskip("pgmpy.causal_discovery").PC
    data = pd.DataFrame(rng.normal(size=(300, 3)), columns=list("abc"))
    data["c"] = data.a + data.b + data.c / 2
    test = rpkrr.causal.pgmpy_test(data)
    options = {"significance_level": 0.01, "n_jobs": 1, "show_progress": False}
    found = search(ci_test=test, orient_rule=rule, **options).fit(data)
    assert set(found.causal_graph_.edges) == {("a", "c"), ("b", "c")}


def test_the_pgmpy_test_describes_its_last_answer(rng):
    a, noise = rng.normal(size=(2, 500))
    data = pd.DataFrame({"a": a, "weak": 0.5 * a + noise, "strong": 2 * a + noise, "none": noise})
    test = rpkrr.causal.pgmpy_test(data)
    assert test.is_independent("a", "none", significance_level=0.01)
    assert test.p_value_ == pytest.approx(rpkrr.independence_test(a, noise).pvalue)
    assert test.effect_size_ < 0.1
    weak, _ = test.run_test("a", "weak")
    assert weak == pytest.approx(data.a.corr(data.weak), abs=0.1)
    assert not test("a", "strong")
    assert weak < test.effect_size_ < 1


@pytest.mark.parametrize("n", [300, 9000])
def test_an_adapter_that_shares_its_nulls_gives_each_test_its_own_pvalue(rng, n):
    data = pd.DataFrame({"a": rng.integers(5, size=n), "b": rng.normal(size=n)})
    data = data.assign(c=rng.choice(list("xyz"), n), d=rng.normal(data["a"]), e=rng.normal(size=n))
    data["f"], data.loc[3, "e"] = rng.choice(list("pqrst"), n), np.nan
    test = rpkrr.causal.pgmpy_test(data, nan_policy="omit")
    for x, y, *given in ["ab", "ac", "bda", "cda", "bcd", "bac", "bdc", "bdf", "bea", "bdac"]:
        alone = rpkrr.independence_test(data[x], data[y], data[given], nan_policy="omit")
        assert test(x, y, given, boolean=False) == pytest.approx(alone.pvalue, rel=1e-4)
    decided = pickle.loads(pickle.dumps(test))("a", "d", boolean=False)
    assert rpkrr.independence_test(data["a"], data["d"]).pvalue <= decided < 1e-8
