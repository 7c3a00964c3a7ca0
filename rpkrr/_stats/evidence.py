"""Weigh the candidate statistics of every response against their null law."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy.special

from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array
from rpkrr._stats import guard
from rpkrr._stats.law import Form, Law
from rpkrr._stats.model import Model
from rpkrr._stats.noise import Noise
from rpkrr._stats.sandwich import Estimate
from rpkrr._stats.search import Search, Selection
from rpkrr._stats.smoothing import Gcv, lam_range, scan_grid, shrinkage

GCV_GRID = 32
#: The scan counts its smoothest λ double, since a plain trend is the commonest signal.
HANDICAP = math.log(2)
#: The guard looks at log p-values below this one, and raises them no further.
GUARDED = math.log(0.1)


@dataclass(frozen=True)
class Candidates:
    """The forms to search. With `chosen`, GCV has picked one for each response instead."""

    forms: list[Form]
    chosen: list[Form] | None = None


def form(model: Model, piece: int, lam: float) -> Form:
    d = shrinkage(model.spectra[piece].mu, np.array(lam))
    if not d[0] > 1e-50 or not lam > 0:
        raise ValueError(f"lam is {lam:g}, out of all proportion to the kernel's eigenvalues")
    return Form(float(lam), model.blocks[piece], d)


def rate(model: Model, piece: int) -> float:
    n, trace = model.summary.n, float(model.spectra[piece].mu.sum())
    return model.space.pieces[piece].sketch.kernel.rate(n, trace, model.summary.weight / n)


def candidates(model: Model, lam: float | str) -> Candidates:
    spectrum, summary = model.spectra[0], model.summary
    if lam == "scan":
        smoothest, *others = (form(model, 0, one) for one in scan_grid(spectrum, summary.dof))
        return Candidates([smoothest, *(replace(one, handicap=HANDICAP) for one in others)])
    if lam != "gcv":
        return Candidates([form(model, 0, rate(model, 0) if lam == "rate" else float(lam))])
    mu, share, rss = spectrum.mu, spectrum.share, summary.rss[model.tested]
    gcv = Gcv(mu, share, model.z.T, rss, summary.n, summary.dof)
    chosen = gcv.minimiser(lam_range(mu, share, summary.dof))
    grid = lam_range(mu, share, summary.dof, GCV_GRID)
    return Candidates(
        [form(model, 0, one) for one in grid], [form(model, 0, one) for one in chosen]
    )


def require_testable(model: Model, noise: Noise) -> None:
    """Refuse data that leave nothing to test, or nothing to test it against."""
    summary, sample = model.summary, model.sample
    if not all(spectrum.rank for spectrum in model.spectra):
        raise DataValueError(
            "x",
            "nothing is left to test: the null model and covariates already fit every function "
            "of x in the sketch (x has too few distinct values, or sketch_size is too small)",
        )
    size = np.abs(sample.seen.ranges["y"]).max(axis=0)
    exact = np.sqrt(summary.rss[model.tested] / summary.weight) <= 8 * np.finfo(float).eps * size
    if noise.variance is None and exact.any():
        j = int(exact.argmax())
        state = "is constant" if not np.ptp(sample.seen.ranges["y"][:, j]) else "fits the null"
        raise DataValueError(
            "y",
            f"{sample.rows.encodings['y'].where(j)} {state} exactly, so there is no noise to "
            "judge a departure by; give noise_var if it is known",
        )


@dataclass(frozen=True)
class Verdict:
    """One response: the candidate that was used, and each candidate's own evidence."""

    best: int
    forms: list[Form]
    log_pvalue: float
    log_pvalues: Array
    zscores: Array


@dataclass(frozen=True)
class _Case:
    """One response's laws. Its forms' values are in the units of their covariance."""

    forms: list[Form]
    laws: list[Law]
    values: list[float]
    search: Callable[[], Search]

    @property
    def zscores(self) -> Array:
        pairs = zip(self.laws, self.values, strict=True)
        return np.array([law.zscore(value) if law.mean > 0 else 0.0 for law, value in pairs])

    @cached_property
    def log_tails(self) -> Array:
        pairs = zip(self.laws, self.values, strict=True)
        return np.array([law.log_tail(value / (law.dof or 1)) for law, value in pairs])


def selection(model: Model, among: Candidates, rest: float | None) -> Selection | None:
    if among.chosen is None:
        return None
    d, dof = np.array([one.d for one in among.forms]), model.summary.dof
    return Selection(d * (2 - d), (dof - d @ model.spectra[0].share) ** 2, dof, rest)


def _iid_cases(model: Model, among: Candidates, noise: Noise) -> Iterator[_Case]:
    dof = 0 if noise.variance else model.summary.dof
    shared = [Law(one, model.covariance, dof) for one in among.forms]
    choice = selection(model, among, None)
    search = Search(among.forms, model.covariance, dof, model.sample.workers, choice)
    for i, z in enumerate(model.z.T):
        laws = [Law(among.chosen[i], model.covariance, dof)] if among.chosen else shared
        z = z / math.sqrt(noise.variance or model.summary.rss[i] / dof)
        forms = [law.form for law in laws]
        yield _Case(forms, laws, [float(one.value(z)) for one in forms], lambda: search)


def _sandwich_case(model: Model, among: Candidates, i: int, estimate: Estimate) -> _Case:
    variance = model.summary.rss[i] / model.summary.dof
    z, covariance = model.z[:, i] / math.sqrt(variance), estimate.null / variance
    forms = [among.chosen[i]] if among.chosen else among.forms
    laws = [Law(one, covariance, 0, estimate.self_terms(one, variance)) for one in forms]
    choice = selection(model, among, model.summary.dof - float(z @ z))
    values = [float(one.value(z)) for one in forms]
    search = partial(Search, among.forms, covariance, 0, model.sample.workers, choice, True)
    return _Case(forms, laws, values, search)


def _cases(
    model: Model, among: Candidates, noise: Noise, estimates: Iterable[Estimate]
) -> Iterator[_Case]:
    if noise.errors == "iid":
        return _iid_cases(model, among, noise)
    return (_sandwich_case(model, among, i, one) for i, one in enumerate(estimates))


def exact(
    model: Model, among: Candidates, noise: Noise, estimates: Iterable[Estimate], doubtful: Array
) -> Iterator[Verdict]:
    """The finite-sample upper tail, with the search paid for. `doubtful` calls in the guard."""
    workers = model.sample.workers
    cases: Iterable[_Case] = _cases(model, among, noise, estimates)
    if doubtful.any():
        cases = list(cases)
        doubtful = doubtful & [case.log_tails.min() < GUARDED for case in cases]
    for case, covariance in zip(cases, guard.covariances(model, doubtful), strict=True):
        workers.check()
        logs = case.log_tails.copy()
        if covariance is not None:
            for j in np.flatnonzero(logs < GUARDED):
                guarded = Law(case.forms[j], covariance, 0).log_tail(case.values[j])
                logs[j] = min(max(logs[j], guarded), GUARDED)
        ranked = logs + [one.handicap for one in case.forms]
        best = int(ranked.argmin())
        log_pvalue = case.search().adjust(float(ranked[best]))
        yield Verdict(best, case.forms, log_pvalue, logs, case.zscores)


def _printed_zscores(case: _Case, noise: Noise) -> Array:
    """Theorem 4.5 divides by an upper bound of the variance, 2 tr((I − H) Δ⁴)."""
    if noise.errors != "iid":
        return case.zscores
    bounds = [2 * law.form.d**2 @ law.matrix.diagonal() for law in case.laws]
    return (np.array(case.values) - [law.mean for law in case.laws]) / np.sqrt(bounds)


def asymptotic(
    model: Model, among: Candidates, noise: Noise, estimates: Iterable[Estimate],
    log_tail: Callable[[float], float],
) -> Iterator[Verdict]:  # fmt: skip
    """The paper's rules: a limit law of the largest standardised statistic."""
    for case in _cases(model, among, noise, estimates):
        zscores = _printed_zscores(case, noise)
        logs = np.array([two_sided(score) for score in zscores])
        best = int(zscores.argmax())
        yield Verdict(best, case.forms, log_tail(float(zscores[best])), logs, zscores)


def two_sided(zscore: float) -> float:
    return min(math.log(2) + float(scipy.special.log_ndtr(-abs(zscore))), 0.0)
