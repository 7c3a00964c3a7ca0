"""What a release promises: its public signatures, and its numbers where nothing is automatic.

`python tests/release/pinned.py COMMIT` records both, in a checkout of that release. A record is
never rewritten.
"""

import dataclasses
import inspect
import itertools
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse

import rpkrr

MODULES = rpkrr, rpkrr.theory, rpkrr.datasets, rpkrr.plot, rpkrr.sklearn, rpkrr.causal


def parameters(function):
    """Each parameter's name, kind and default; None stands for no default."""
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
        if not one.name.startswith("_")
    ]


def members(cls):
    """The public fields and attributes that the package itself gives a class."""
    names = (
        {one.name for one in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    )
    for base in cls.__mro__:
        if base.__module__.startswith("rpkrr"):
            names |= set(vars(base))
    return sorted(name for name in names if not name.startswith(("_", "set_")))


def interface():
    """Every public name, with its parameters if it is one that callers call."""
    found = {}
    for module in MODULES:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(value) if inspect.isfunction(value) else None
            if not inspect.isclass(value):
                continue
            if name in ("Gaussian", "Matern", "PeriodicSobolev", "Sobolev", "Polynomial"):
                found[path] = parameters(value)
            if module is rpkrr.sklearn:
                found[path] = parameters(value)
            for member in members(value):
                method = getattr(value, member, None)
                found[f"{path}.{member}"] = (
                    parameters(method) if inspect.isfunction(method) else None
                )
    return found


def _data(n, d):
    """RandomState's streams are frozen, whatever the version of NumPy."""
    rng = np.random.RandomState(n + d)
    x, z = rng.random_sample((n, d)), rng.standard_normal((n, 2))
    y = 3 * np.sin(6 * x[:, 0]) / n**0.5 + z[:, 0] + rng.standard_normal(n)
    return rng, x, y, z


def _test(x, y, z, **options):
    result = rpkrr.distance_test(x, y, covariates=z, **options)
    fields = "statistic", "log_pvalue", "zscore", "lam", "df", "noise_var", "sketch_size"
    return [getattr(result, name) for name in fields]


def _fit(x, y, z, **options):
    fit = rpkrr.kernel_ridge(x, y, covariates=z, **options)
    fields = fit.lam, fit.df, fit.noise_var, fit.explained, *fit.coef[:3], *fit.coef_stderr[:3]
    return [*fields, *np.ravel(fit.interval(x[:2], z[:2]))]


def _gram(x, y, z, lam, **options):
    gram = rpkrr.sketch_gram(x, y, **options)
    return [np.trace(gram.SK2St), np.trace(gram.SKSt), gram.SKy @ gram.SKy]


def _adaptive(x, y, z, **options):
    result = rpkrr.adaptive_test(x, y, covariates=z, **options)
    return [*result.statistics, *result.zscores, *result.log_pvalues]


def calls():
    """Named calls with independent errors that give their kernel, sketch and λ."""
    kernels = [
        (rpkrr.Sobolev(), 1, 1e-6),
        (rpkrr.Sobolev(3, (0, 1)), 1, 1e-8),
        (rpkrr.PeriodicSobolev(1), 1, 1e-3),
        (rpkrr.Gaussian(0.4), 3, 1e-3),
        (rpkrr.Matern(1.5, [0.5, 1.0]), 2, 1e-3),
    ]
    sketches = "nystrom", "sparse", "gaussian", "rademacher", "eigen", "exact", "dense", "csr"
    found = {}
    for (kernel, d, lam), name in itertools.product(kernels, sketches):
        for n in (200, 20_000) if name in ("nystrom", "sparse") else (200,):
            rng, x, y, z = _data(n, d)
            options = {"kernel": kernel, "sketch": name, "lam": lam}
            if name in ("dense", "csr"):
                matrix = rng.standard_normal((9, n)) * (rng.random_sample((9, n)) < 0.05)
                options["sketch"] = matrix if name == "dense" else scipy.sparse.csr_array(matrix)
            elif name != "exact":
                options["sketch_size"] = 12
            for function in _test, _fit, _gram:
                found[f"{function.__name__[1:]}, {kernel}, {name}, {n}"] = (
                    function,
                    x,
                    y,
                    z,
                    options,
                )
    for kernel, d, lam in kernels[::3]:
        rng, x, y, z = _data(300, d)
        variants = {
            "default size": {},
            "zero": {"null": "zero"},
            "linear": {"null": "linear"},
            "cubic": {"null": rpkrr.Polynomial(3)},
            "known": {"null": x[:, 0] / 9},
            "variance": {"noise_var": 1.1},
            "weights": {"weights": 1 + rng.random_sample(300)},
            "asymptotic": {"method": "asymptotic"},
            "rate": {"lam": "rate"},
            "seed": {"rng": 7},
        }
        base = {"kernel": kernel, "sketch": "nystrom", "lam": lam}
        for name, extra in variants.items():
            found[f"test, {kernel}, {name}"] = _test, x, y, z, base | extra
        found[f"fit, {kernel}, gcv"] = _fit, x, y, z, base | {"lam": "gcv"}
        found[f"fit, {kernel}, no intercept"] = _fit, x, y, z, base | {"fit_intercept": False}
    _, x, y, z = _data(300, 1)
    found["adaptive"] = _adaptive, x, y, z, {"orders": (1, 2, 3), "sketch": "gaussian"}
    return found | _calls_since_5feebc9() | _calls_since_f28cf84()


def _first_response(x, y, z, **options):
    result = rpkrr.distance_test(x, y, **options)
    return [result.statistic[0], result.log_pvalue[0], result.zscore[0], result.df[0]]


def _calls_since_5feebc9():
    """Families, offsets, absorbed levels, skewed noise and sparse responses."""
    found = {}
    base = {"kernel": rpkrr.Sobolev(), "sketch": "nystrom", "sketch_size": 12, "lam": 1e-5}
    for n in 400, 20_000:
        rng, x, y, z = _data(n, 1)
        eta = 6 * np.sin(6 * x[:, 0]) / n**0.5 + z[:, 0] / 2
        offset, trials = rng.random_sample(n) - 1, 1.0 + rng.randint(5, size=n)
        levels = np.array([z[:, 0], [f"firm {j}" for j in rng.randint(80, size=n)]], object).T
        cases = {
            "binomial": (1.0 * (rng.logistic(size=n) < eta), z, {"family": "binomial"}),
            "trials": (
                rng.binomial(trials.astype(int), 1 / (1 + np.exp(-eta))) / trials,
                z,
                {"family": "binomial", "weights": trials, "noise_var": 1},
            ),
            "poisson": (
                rng.poisson(np.exp(eta + offset + 1)),
                z,
                {"family": "poisson", "offset": offset, "noise_var": 1},
            ),
            "gamma": (rng.gamma(3, np.exp(eta)), z, {"family": "gamma"}),
            "offset": (y, z, {"offset": offset}),
            "absorbed": (y, levels, {}),
            "skewed": (eta + rng.standard_exponential(n), z, {}),
        }
        for name, (response, covariates, extra) in cases.items():
            for function in _test, _fit:
                key = f"{function.__name__[1:]}, {name}, {n}"
                found[key] = function, x, response, covariates, base | extra
        counts = scipy.sparse.csr_array(rng.poisson(np.exp(eta - 1)[:, None], (n, 3)))
        for extra in {}, {"family": "poisson", "offset": offset, "noise_var": 1}:
            key = f"sparse y, {extra.get('family', 'gaussian')}, {n}"
            found[key] = _first_response, x, counts, None, base | extra
    return found


def _calls_since_f28cf84():
    """Links, Tweedie's family, and formulas that have no penalty."""
    found = {}
    base = {"kernel": rpkrr.Sobolev(), "sketch": "nystrom", "sketch_size": 12, "lam": 1e-5}
    rng, x, y, z = _data(400, 1)
    eta = np.sin(6 * x[:, 0]) / 3 + z[:, 0] / 2
    events = 1.0 * (rng.standard_normal(400) < eta)
    counts = rng.poisson(np.exp(eta))
    claims = rng.standard_gamma(2.0 * counts)
    cases = {
        "probit": (events, {"family": "binomial", "link": "probit"}),
        "cloglog": (events, {"family": "binomial", "link": "cloglog"}),
        "log link": (np.exp(eta) + y / 9, {"link": "log"}),
        "tweedie": (claims, {"family": "tweedie", "power": 1.4}),
    }
    for name, (response, extra) in cases.items():
        for function in _test, _fit:
            found[f"{function.__name__[1:]}, {name}"] = function, x, response, z, base | extra
    for formula in "y ~ x + z + C(g)", "y ~ x + z:C(g) + I(x**2)", "y ~ x + z | g + h":
        found[formula] = _straight, x, y, z, {"formula": formula}
        found[f"{formula}, poisson"] = (
            _straight,
            x,
            counts,
            z,
            {"formula": formula, "family": "poisson"},
        )
    return found


def _straight(x, y, z, **options):
    rows = np.arange(len(y))
    data = pd.DataFrame({"y": y, "x": x[:, 0], "z": z[:, 0], "g": rows % 3, "h": rows % 7})
    fit = rpkrr.gam(data=data, **options)
    return [*fit.coef, *fit.coef_stderr, fit.deviance, fit.aic, *fit.predict(data[:2])]


def numbers(function, x, y, z, options):
    """They are those of errors="iid", which was the default up to f28cf84."""
    if function is not _gram:
        options = options | {"errors": "iid"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rpkrr.RPKRRWarning)
        return [float(f"{value:.12g}") for value in function(x, y, z, **options)]


if __name__ == "__main__":
    tables = {"interface": interface(), "numbers": {k: numbers(*v) for k, v in calls().items()}}
    sections = [
        f'"{title}": {{\n'
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in table.items())
        + "\n}"
        for title, table in tables.items()
    ]
    path = Path(__file__).with_name(f"{sys.argv[1]}.json")
    path.write_text("{\n" + ",\n".join(sections) + "\n}\n")
