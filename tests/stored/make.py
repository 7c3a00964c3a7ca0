"""Write the example of the current storage format. Never rewrite that of a released format."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse

import rpkrr
from rpkrr._stored.migrations import FORMAT


def examples():
    """Objects that between them use every stored type, each with rows to predict at."""
    rng = np.random.default_rng(1)
    x, y = rng.random((60, 2)), rng.normal(size=60)
    one, site, small = x[:, 0], ["a", "b", "c"] * 20, {"sketch_size": 4}
    long = np.arange(4100) / 4100
    every_row = scipy.sparse.csr_array(np.cos(9 * np.outer([0, 1], long)))
    yield rpkrr.distance_test(one, y, null="linear", covariates=site, **small), (one, site)
    yield rpkrr.adaptive_test(one, np.c_[y, -y], errors="robust", **small), (one,)
    for sketch in ("sparse", "gaussian", "eigen"):
        yield rpkrr.kernel_ridge(x, y, sketch=sketch, **small), (x,)
    yield rpkrr.kernel_ridge(one, y, kernel=np.inner, **small), (one,)
    yield rpkrr.kernel_ridge(long, rng.normal(size=4100), sketch=every_row), (one,)
    mixed, events = np.array([one, site], object).T, rng.poisson(3, (60, 2))
    yield rpkrr.distance_test(mixed, events, family="poisson", null="additive", **small), (mixed,)
    yield rpkrr.distance_test(one, y, given=rng.random((60, 2)), **small), None
    table = pd.DataFrame({"dose": np.exp(9 * one**3), "site": site, "y": y})
    yield rpkrr.additive_model(table, "y", interactions=[("dose", "site")], **small), None
    firm = [f"firm {i % 70}" for i in range(210)]
    yield rpkrr.kernel_ridge(*rng.random((2, 210)), covariates=firm, **small), (one, firm[:60])
    shop = [f"shop {i % 200}" for i in range(400)]
    yield rpkrr.kernel_ridge(shop, np.random.default_rng(2).normal(size=400)), (shop[:60],)
    table = table.assign(a=one, b=x[:, 1], ward=np.arange(60) % 7)
    formula = "y ~ s(a, b, k=16) + s(dose, period=9, by=site, k=4) + log(dose):a + re(ward)"
    yield rpkrr.gam(formula, table), None
    yield rpkrr.gam("y ~ s(a, I(a + b / 9), k=16) + (1 + b | ward) + (1 | site)", table), None
    yield rpkrr.gam('y ~ s(a, shape="convex", k=6) + s(b, shape="increasing", k=6)', table), None
    yield rpkrr.distance_test(one, y, null="monotone", **small), (one,)
    yield rpkrr.gam("y ~ site * I(a + 2000)", table), None
    table = table.assign(y=events[:, 0], w=1 + x[:, 1], day=pd.date_range("2020", periods=60))
    table = table.assign(event=1.0 * (y > 0), size=np.exp(y), flag=one > 0.5)
    kernels = {
        "a": rpkrr.Gaussian((0.5,)),
        "b": rpkrr.Matern(2.5),
        "w": rpkrr.Sobolev(domain=(1, 2)),
        "dose": rpkrr.PeriodicSobolev(domain=(0, 9)),
    }
    yield rpkrr.additive_model(table, "y", columns=list(kernels), kernels=kernels, **small), None
    yield (
        rpkrr.gam("event ~ a + I(flag & (b > 0.5))", table, family="binomial", link="probit"),
        None,
    )
    yield rpkrr.gam("y ~ s(day, k=4) + offset(b)", table, family="negative_binomial"), None
    yield rpkrr.gam("y ~ a | site + ward", table, family="tweedie", power=1.3, weights="w"), None
    yield rpkrr.gam("size ~ ti(a, b, k=9) + s(a, k=4) + s(b, k=4)", table, family="gamma"), None
    yield rpkrr.gam("size ~ s(a, by=b, k=4)", table, errors="cluster", groups="ward"), None
    yield rpkrr.kernel_ridge(one, np.exp(y), link="log", errors="hac", **small), (one,)
    yield (
        rpkrr.kernel_ridge(long, long**2 * rng.normal(size=4100), errors="robust", **small),
        (one,),
    )
    yield rpkrr.distance_test(one, scipy.sparse.csr_array(events), family="poisson"), None
    yield rpkrr.independence_test(one, y), None
    yield rpkrr.sketch_gram(x, y, **small), None
    yield rpkrr.theory.polynomial_rates(100, 2), None
    yield rpkrr.theory.eigen_tail(one, 1e-3), None
    yield rpkrr.theory.satisfiability(one, "gaussian", 1e-3), None


if __name__ == "__main__":
    entries = []
    for value, rows in examples():
        fields = {k: v for k, v in vars(value).items() if k[0] != "_" and k != "fit"}
        interval = rows and getattr(value, "fit", value).interval(*rows)
        entries.append((value, fields, rows, interval))
    path = Path(__file__).with_name(f"format-{FORMAT}.pickle.gz")
    path.write_bytes(gzip.compress(pickle.dumps(entries, 4), mtime=0))
