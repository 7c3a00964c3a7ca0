"""Each error model against its covariance written out as an n×n matrix."""

import numpy as np
import pytest
import reference
import scipy.sparse

import rpkrr

N = 240


def dense_zscore(errors, delta, rest, y, groups):
    r, form = rest @ y, rest @ delta @ delta @ rest
    if errors == "robust":
        terms = np.diag(r / np.sqrt(rest.diagonal()))
    elif errors == "cluster":
        terms = np.zeros((groups.max() + 1, N))
        for g in np.unique(groups):
            values, vectors = np.linalg.eigh(rest[np.ix_(groups == g, groups == g)])
            terms[g, groups == g] = (vectors / np.sqrt(values)) @ vectors.T @ r[groups == g]
    else:
        lag = np.arange(N + 4)[:, None] - np.arange(N)
        terms = ((lag >= 0) & (lag < 5)) * r / np.sqrt(5 * rest.diagonal())
    inner = terms @ form @ terms.T
    own = np.sum(inner.diagonal() ** 2)
    own *= 51 / 15 if errors == "hac" else 1
    return (r @ form @ r - np.trace(inner)) / np.sqrt(2 * (np.sum(inner**2) - own))


@pytest.mark.parametrize("errors", ["robust", "cluster", "hac"])
@pytest.mark.parametrize("kernel", [rpkrr.Matern(), rpkrr.Sobolev()])
def test_against_dense(isa, rng, errors, kernel):
    x, groups, weights = rng.random(N), rng.integers(40, size=N), rng.uniform(0.5, 2, N)
    y, covariates = rng.normal(size=N) * (1 + x), rng.normal(size=N)
    sketch = rng.normal(size=(8, N)) * (rng.random((8, N)) < 0.03)
    extra = {"robust": {}, "cluster": {"groups": groups}, "hac": {"max_lag": 4}}[errors]
    result = rpkrr.distance_test(
        x, y, null="linear", covariates=covariates, weights=weights, errors=errors, lam=1e-4,
        kernel=kernel, sketch=scipy.sparse.csr_array(sketch), **extra,
    )  # fmt: skip
    rest = reference.annihilator(reference.null_columns(x, 1, covariates), weights)
    delta = reference.smoother(kernel, x, sketch, 1e-4, weights)
    expected = dense_zscore(errors, delta, rest, y * np.sqrt(weights), groups)
    assert result.zscore == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("lam", ["scan", "gcv", "rate", 1e-5])
@pytest.mark.parametrize("errors", ["robust", "cluster", "hac"])
def test_agree_with_iid_on_iid_noise(lam, errors):
    x, y = rpkrr.datasets.make_beta_mixture(20_000, 0.005, rng=2)
    groups = np.arange(len(x)) // 2 if errors == "cluster" else None  # More than are kept apart.
    result = rpkrr.distance_test(x, y, lam=lam, errors=errors, groups=groups)
    expected = rpkrr.distance_test(x, y, lam=lam, errors="iid").log_pvalue
    assert result.log_pvalue == pytest.approx(expected, rel=0.3, abs=0.3)


def test_group_labels_do_not_matter(rng):
    x, y, groups = rng.random(N), rng.normal(size=N), rng.integers(40, size=N)
    labels = groups, groups + 2**62, -groups / 7, [f"site {g}" for g in groups]
    p = [rpkrr.distance_test(x, y, errors="cluster", groups=g).pvalue for g in labels]
    assert p == pytest.approx([p[0]] * 4, rel=1e-6)


def test_few_clusters_or_stretches_warn(rng):
    x, y = rng.random(N), rng.normal(size=N)
    with pytest.warns(rpkrr.RPKRRWarning, match=r"too few clusters \(6,"):
        rpkrr.distance_test(x, y, errors="cluster", groups=np.arange(N) % 6)
    with pytest.warns(rpkrr.RPKRRWarning, match="too few stretches"):
        rpkrr.distance_test(x, y, errors="hac", max_lag=100)
