"""A refused term is named, with a way out that the called function has."""

import re

import numpy as np
import pandas as pd
import pytest

import rpkrr


@pytest.fixture
def data(rng):
    rows = np.arange(9000)
    labels = {
        "shop": rows % 2100,
        "town": rows % 1800,
        "kind": rows % 7,
    }
    data = pd.DataFrame(labels).astype("category")
    return data.assign(x=rng.random(9000), y=rng.normal(size=9000), flat=1.0)


@pytest.mark.parametrize(
    "terms, message",
    [
        ("s(x) + shop", r"'shop' has 2,100 levels.*after a bar, or write re\(shop\)"),
        ("x * shop", r"'shop' has 2,100 levels.*after a bar"),
        ("town:kind", r"town:kind(, with| needs) 12,600.*after a bar"),
        ("town:kind:x", r"town:kind:x needs 12,600.*merge rare levels$"),
        ("s(x, by=town)", r"largest term is x:town.*merge rare levels of town"),
        ("s(x, kind)", "kind is a factor"),
        ("flat", "constant in flat"),
    ],
)
def test_gam_advises_only_what_a_formula_can_say(data, terms, message):
    with pytest.raises(ValueError, match=message) as caught:
        rpkrr.gam(f"y ~ {terms}", data)
    assert not re.search("covariates|given|kernel|sketch", str(caught.value))


def test_other_functions_advise_their_own_arguments(data):
    with pytest.raises(ValueError, match=r"'shop' has 2,100 levels.*covariates"):
        rpkrr.additive_model(data, "y", columns=["x", "shop"])
    with pytest.raises(ValueError, match=r"'kind' is categorical, so sketch must"):
        rpkrr.distance_test(data[["kind"]], data.y, sketch="sparse")
    many = pd.DataFrame({f"f{j}": np.arange(200) % 60 for j in range(35)}).astype("category")
    with pytest.raises(ValueError, match=r"; use fewer covariates, of which f0 takes the most$"):
        rpkrr.kernel_ridge(data.x[:200], data.y[:200], covariates=many)


def test_factors_that_are_crossed_at_random_have_a_limit(rng):
    levels = {"street": rng.integers(9000, size=200_000), "road": rng.integers(7000, size=200_000)}
    data = pd.DataFrame(levels).assign(y=rng.normal(size=200_000))
    with pytest.raises(ValueError, match=r"other than street.*merge rare levels"):
        rpkrr.gam("y ~ re(street) + re(road)", data)
