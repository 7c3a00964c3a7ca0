"""Assemble a `KernelRidgeFit` from a solved model."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from rpkrr._fit import Curve, KernelRidgeFit, Outline
from rpkrr._runtime.types import Array
from rpkrr._stats import ridge, sandwich
from rpkrr._stats.model import Model
from rpkrr._stats.noise import Noise

_BINS = 50


class Fitter:
    """A fit in the making. A test and its fit share the second pass, through `estimates`."""

    def __init__(
        self, model: Model, noise: Noise, piece: int = 0, lam: float | None = None
    ) -> None:
        self.model, self.noise = model, noise
        self.ridge = ridge.solve(model, piece, lam)
        self._spreads: list[Array] = []
        self._dofs: list[float] = []
        self._lags: list[int | None] = []

    @cached_property
    def _residuals(self) -> Array:
        model = self.model
        explained = model.pilot_design @ self.ridge.on_design(model)
        return model.pilot_residuals[:, model.fitted] - explained

    @cached_property
    def pilot_residuals(self) -> Array:
        """The fit's residuals at the pilot rows, scaled to equal variance."""
        weights = self.model.sample.seen.pilot.weights
        return self._residuals if weights is None else self._residuals * np.sqrt(weights)[:, None]

    def _coordinates(self, scores: Array) -> Array:
        """The map from a row's [F, 1, Z] to its [Q, h]."""
        to_side = self.model.summary.to_side
        side = np.vstack([np.zeros((len(scores) - len(to_side), to_side.shape[1])), to_side])
        return np.hstack([side, scores @ self.ridge.turn])

    def estimates(self, tested: bool) -> Iterator[sandwich.Estimate]:
        """Yield each response's sandwich estimate, keeping what the intervals need of it."""
        if self.noise.errors == "iid":
            return
        model = self.model
        coordinates = self._coordinates(model.scores(model.spectra[self.ridge.piece]))
        for estimate in sandwich.estimates(model, self.noise, self.ridge, tested):
            self._spreads.append(coordinates.T @ estimate.fit @ coordinates)
            self._dofs.append(estimate.dof)
            self._lags.append(estimate.max_lag)
            yield estimate

    def _covariance(self, variance: Array) -> Array:
        """Wahba's posterior covariance: sampling variance plus the prior's mean squared bias."""
        fit, p = self.ridge, self.model.summary.to_side.shape[1]
        gain = np.hstack([np.ones((len(variance), p)), 1 / (fit.nu + fit.lam[:, None])])
        if self.noise.errors == "iid":
            return variance[:, None] * gain
        covariance = np.array(self._spreads) * gain[:, :, None] * gain[:, None, :]
        own = np.arange(p, gain.shape[1])
        covariance[:, own, own] += (variance * fit.lam)[:, None] * gain[:, p:] ** 2
        return covariance

    def _curve(self, variance: Array, dof: Array) -> Curve:
        model, fit = self.model, self.ridge
        summary, spectrum = model.summary, model.spectra[fit.piece]
        piece, encodings = model.space.pieces[fit.piece], model.sample.rows.encodings
        scores = np.vstack([spectrum.outside, -summary.to_side @ spectrum.overlap.T])
        on_basis, on_side = np.split(scores @ (fit.turn @ fit.coef), [piece.curve.width])
        null = summary.residuals.rough[:, model.fitted]
        return Curve(
            encodings=tuple(encodings[k] for k in ("x", "y", "covariates") if k in encodings),
            kernel=piece.sketch.kernel,
            basis=piece.curve,
            side=summary.responses.side,
            offset=encodings["y"].origins,
            on_basis=on_basis,
            on_side=null + on_side,
            null_side=null,
            to_coordinates=self._coordinates(scores),
            covariance=self._covariance(variance),
            dof=np.array(self._dofs) if self._dofs else dof,
        )

    def _outline(self) -> Outline:
        seen, responses = self.model.sample.seen, self.model.summary.responses
        pilot, (low, high) = seen.pilot, seen.ranges["x"]
        quantiles = np.vstack([low, np.quantile(pilot.x, [0.005, 0.5, 0.995], axis=0), high])
        covariates = np.empty(0)
        if "covariates" in pilot.values:
            covariates = np.quantile(pilot.values["covariates"], 0.5, axis=0, method="lower")
        means = known = np.empty((0, 1 + self.model.sample.k))
        if len(low) == 1:
            order = np.argsort(pilot.x[:, 0])
            x = pilot.x[order, 0]
            bins = min(_BINS, max(len(x) // 5, 1))
            starts = np.unique(np.searchsorted(x, x[np.arange(bins) * len(x) // bins]))
            sums = np.add.reduceat(np.column_stack([x, self._residuals[order]]), starts)
            means = sums / np.diff(starts, append=len(x))[:, None]
            if responses.known is not None:
                thinned = pilot[order[np.linspace(0, len(x) - 1, 256).astype(np.intp)]]
                known = np.column_stack([thinned.x, responses.known.at(thinned)])
        elif responses.known is not None:
            known = np.full((1, 2), np.nan)
        return Outline(quantiles, covariates, means, known)

    def finish(self, estimates: Iterable[sandwich.Estimate] = ()) -> KernelRidgeFit:
        """`estimates` are any that a test has not already run through."""
        for _ in estimates:
            self.model.sample.workers.check()
        model, fit, known = self.model, self.ridge, self.noise.variance
        summary, each = model.summary, model.sample.per_response
        dof = np.maximum(fit.dof, 1.0)
        variance = np.full(len(dof), known) if known else fit.rss / dof
        curve = self._curve(variance, np.full(len(dof), 1e12) if known else dof)
        names, slopes = curve.side.slopes(curve.inputs.get("covariates"))
        before = summary.rss[model.fitted] / summary.dof
        return KernelRidgeFit(
            lam=each(fit.lam),
            df=each(summary.n - fit.dof),
            noise_var=each(variance),
            explained=each(
                np.maximum(before - fit.rss / dof, 0.0) / np.where(before > 0, before, 1)
            ),
            n=summary.n,
            sketch_size=model.space.pieces[fit.piece].sketch.mix.size,
            errors=self.noise.errors,
            max_lag=each(np.array(self._lags)) if self.noise.errors == "hac" else None,
            coef=each(slopes @ curve.on_side[1:]),
            coef_stderr=each(
                curve.deviation(slopes @ curve.to_coordinates[curve.basis.width + 1 :])
            ),
            coef_names=names,
            gcv_lams=fit.grid,
            gcv_scores=each(fit.scores),
            _curve=curve,
            _outline=self._outline(),
        )
