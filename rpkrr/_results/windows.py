"""Readings of a column's effect from a fit's sums: its means in windows, and its values on a grid.

A window is one of the curve's own B-splines. Least squares leaves residuals that are orthogonal to
each, so an unpenalised fit has the data's own mean in it, however badly it follows a step. And
B-splines diminish variation, so those means are monotone or convex whenever the truth is.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rpkrr._bases.local import BSplines, LocalBasis, Multiplied, Part
from rpkrr._bases.stack import local_parts
from rpkrr._bases.warps import Warp
from rpkrr._inference.shapes.readings import Readings
from rpkrr._results import effects, variables
from rpkrr._results.linearised import Linearised
from rpkrr._results.prediction import Fitted
from rpkrr._results.variables import Settings, Variable
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.errors import earlier_release
from rpkrr._runtime.types import Array

#: A column that has no B-splines of its own is read at so many of its quantiles.
_POINTS = 40
#: A column of so few values turns only at one of them.
FEW_VALUES = 40
#: A transform is inverted between so many points.
_FINE = 2048
#: A window holds the weight of so many rows, since a mean of fewer is far from normal; but it need
#: hold no more than the second share of all the rows.
_LEAST_ROWS, _AMPLE = 10.0, 1 / 32
#: A spline is fitted to the column itself at so many points of each interval, which determine it.
_PER_INTERVAL = 4
#: Points nearer than this share of the range are one.
_TIED = 1e-12


@dataclass(frozen=True)
class _Host:
    """The `splines` that are the windows, and their `knots` in the target's own units.

    They are the sums of some `copies` among X's columns, a row each. Those are one level's, if
    there is a `factor`.
    """

    splines: BSplines
    knots: Array
    copies: Array
    factor: Variable | None


@dataclass(frozen=True)
class _Windows:
    """Σ w ω(x) X for each window ω, as `totals`; and its weight, its events and its dof.

    Each is 0 outside its row of `supports`.
    """

    totals: Array
    weights: Array
    events: Array
    dofs: Array
    supports: Array

    def combined(self, matrix: Array, supports: Array) -> "_Windows":
        """The windows `matrix` @ these."""
        weights = matrix @ self.weights
        events = matrix @ (self.weights * self.events) / np.maximum(weights, 1e-300)
        return _Windows(matrix @ self.totals, weights, events, np.abs(matrix) @ self.dofs, supports)

    def pooled(self, low: float, high: float, least: float) -> "_Windows":
        """Those that lie between two values, each joined to its neighbours until it has weight."""
        inside = np.flatnonzero((low <= self.supports[:, 0]) & (self.supports[:, 1] <= high))
        pools, held = np.zeros(len(inside), np.intp), 0.0
        for j, weight in enumerate(self.weights[inside].tolist()):
            held += weight
            if held >= least:
                pools[j + 1 :] += 1
                held = 0.0
        complete = pools[-1] + (held == 0) if len(pools) else 0
        matrix = np.zeros((complete, len(self.weights)))
        if complete:
            matrix[np.minimum(pools, complete - 1), inside] = 1.0
        return self.combined(matrix, np.empty((0, 2)))

    def at_most(self, most: int) -> "_Windows":
        """Equally many neighbours are joined in each."""
        count = len(self.weights)
        members = np.arange(count) * most // count == np.arange(most)[:, None]
        return self if count <= most else self.combined(members * 1.0, np.empty((0, 2)))


@dataclass(frozen=True)
class Curve:
    """A `target` column's effect on one `response` of a part of a fit, at one value of `by`."""

    fitted: Fitted
    response: int
    target: Variable
    by: Settings

    @property
    def _sums(self) -> Linearised:
        if self.fitted.sums is None:
            raise earlier_release("sums from which a shape could be judged")
        return self.fitted.sums

    def _settings(self, points: Array) -> Settings:
        return {self.target: points} | {k: v.repeat(len(points)) for k, v in self.by.items()}

    def _rows(self, points: Array, parts: list[effects.Part]) -> Array:
        """These parts of X at some values of the target."""
        found = np.zeros((len(points), self.fitted.curve.design.width))
        for part in parts:
            found[:, part.own] = effects.averaged(self.fitted, part, self._settings(points))
        return found

    @cached_property
    def _all_parts(self) -> list[effects.Part]:
        return list(effects.parts_of(self.fitted, [self.target]))

    @cached_property
    def _owners(self) -> list[int]:
        """The terms in which the target is the only number."""
        found = []
        for j, term in enumerate(self.fitted.terms or ()):
            own = [Variable(term.argument, k, self.fitted) for k in term.columns]
            others = [one for one in own if one != self.target]
            if self.target in own and all(one.values(2) is not None for one in others):
                found.append(j)
        return found

    def _knots(self, splines: BSplines) -> Array | None:
        """In the target's units; or None, unless their argument is a monotone function of it."""
        target = self.target
        if splines.argument != target.argument or splines.slant is not None:
            return None
        if splines.warp is not None and not isinstance(splines.warp, Warp):
            return None
        knots = splines.knots if splines.warp is None else splines.warp.inverse(splines.knots)
        if splines.column == target.index:
            return knots
        if self.fitted.curve.inputs[target.argument].sources([splines.column]) != (target.index,):
            return None
        x = self.grid(_FINE)
        derived = variables.rows_at(self.fitted, {target: x}, len(x)).x[:, splines.column]
        order = 1 if derived[0] < derived[-1] else -1
        is_monotone = (np.diff(derived[::order]) > 0).all()
        return np.interp(knots, derived[::order], x[::order]) if is_monotone else None

    @cached_property
    def _host(self) -> _Host | None:
        """B-splines within the level that is asked for are preferred, and else the most."""
        found = []
        for start, part in local_parts(self.fitted.curve.design.basis):
            splines: Part | None = part
            factor, levels = None, np.zeros(1, np.intp)
            if isinstance(part, Multiplied) and len(part.factors) == 1 and not part.numbers:
                (indicators,) = part.factors
                splines, levels = part.part, np.arange(indicators.width)
                own = Variable(indicators.argument, indicators.column, self.fitted)
                if own in self.by:
                    factor, levels = own, self.by[own].astype(np.intp)
            is_held = self._sums.columns[start] >= 0
            if is_held and isinstance(splines, BSplines):
                copies = start + splines.width * levels[:, None] + np.arange(splines.width)
                if (knots := self._knots(splines)) is not None:
                    found.append(_Host(splines, knots, copies, factor))
        found.sort(key=lambda host: (host.factor is not None, -len(host.copies), len(host.knots)))
        return found[-1] if found else None

    def _own_windows(self, host: _Host) -> _Windows:
        sums, j = self._sums, self.response
        columns = sums.columns[host.copies]
        of_copies = sums.whole_gram[columns]
        of_each = of_copies[:, :, sums.columns[self.fitted.curve.design.constant]]
        weights = of_each.sum(axis=0)
        events = np.sum(of_each * sums.events[j, columns], axis=0) / np.maximum(weights, 1e-300)
        dofs = np.ones(len(weights)) if sums.dofs is None else sums.dofs[j, columns].sum(axis=0)
        padded = np.pad(host.knots, 3, mode="edge")
        ends = np.column_stack([padded[:-4], padded[4:]])
        windows = _Windows(of_copies.sum(axis=0), weights, events, dofs, np.sort(ends))
        values = self.target.values(len(host.knots))
        if values is None:
            return windows
        # With a knot at each value of the column, each value can be its own window.
        block = variables.rows_at(self.fitted, {self.target: values}, len(values))
        basis = LocalBasis((host.splines,))
        cardinal = np.linalg.pinv(basis.matrix(basis.locate(block))).T
        windows = windows.combined(cardinal, np.column_stack([values, values]))
        return replace(windows, dofs=windows.weights * dofs.sum() / weights.sum())

    def _points(self, points: Array, shares: Array) -> _Windows:
        """Windows of no width, at which the fit's own X is to be read."""
        sums, j = self._sums, self.response
        one = sums.columns[self.fitted.curve.design.constant]
        dof = sums.n if sums.dofs is None else sums.dofs[j, one]
        events = np.full(len(points), sums.events[j, one])
        weights = shares * sums.whole_gram[one, one]
        return _Windows(points[:, None], weights, events, shares * dof, np.outer(points, [1, 1]))

    def _readings(
        self, places: Array, rows: Array, windows: _Windows, share: float
    ) -> tuple[Readings, Array]:
        """Of `rows` @ the coefficients; and the metric of their distances."""
        sums, j, curve = self._sums, self.response, self.fitted.curve
        rows = rows - windows.weights @ rows / windows.weights.sum()
        own = sums.in_own_columns(rows)
        loadings, bias = sums.estimator(j, own, self._owners, share)
        unit = loadings.T @ sums.gram @ loadings
        metric = unit + bias
        if sums.random:
            plain, its_bias = sums.estimator(j, own, self._owners, share, plain=True)
            metric = plain.T @ sums.whole_gram @ plain + its_bias
        uncertainty = curve.uncertainty.of_response(j)
        dof = float(uncertainty.dof[0])
        if uncertainty.doubt is not None:
            dof = float(np.median(uncertainty.dof_at(curve.coordinates(rows))))
        phi = max(float(sums.dispersion[j]), np.finfo(float).tiny ** 0.5)
        lacking = max(sums.least_dispersion(j) - phi, 0.0) * unit
        sandwich = None
        if sums.sandwich is not None:
            sandwich = loadings.T @ sums.sandwich[j] @ loadings + lacking
        readings = Readings(
            places=places,
            weights=windows.weights,
            values=loadings.T @ sums.cross[j],
            model=phi * unit + lacking,
            sandwich=sandwich,
            bias=phi * bias,
            dofs=np.maximum(windows.dofs, 0.1),
            dof=dof,
            events=windows.events / windows.weights,
        )
        return readings, metric * windows.weights.sum()

    def grid(self, count: int) -> Array:
        """The target's values if they are few; else about so many, half of them where rows lie."""
        if (values := self.target.values(FEW_VALUES)) is not None:
            return values
        marginal = self.target.marginal
        least, most = marginal.ends[[0, -1]]
        ranks = np.r_[0.0, np.cumsum(marginal.shares) - marginal.shares / 2, 1.0]
        points = np.r_[least, marginal.points, most]
        blended = (ranks + (points - least) / (most - least)) / 2
        found = np.interp(np.linspace(0, 1, count), blended, points)
        # Where many rows are tied, points differ only by rounding.
        return np.asarray(found[np.diff(found, prepend=-np.inf) > _TIED * (most - least)])

    def _means(self, host: _Host, windows: _Windows) -> tuple[Array, Array]:
        """The windows' means of the target, and of its parts of X.

        The sums give those of the parts that vary with nothing else. Others are read at the first.
        """
        alone = {self.target, host.factor}
        exact = [one for one in self._all_parts if one.own.stop and set(one.variables) <= alone]
        held = np.r_[tuple(part.own for part in exact)].astype(np.intp) if exact else []
        means = windows.totals[:, self._sums.columns] / windows.weights[:, None]
        # The target's own mean is that of the spline that equals it.
        steps = np.arange(_PER_INTERVAL * (len(host.knots) - 1) + 1) / _PER_INTERVAL
        x = np.interp(steps, np.arange(len(host.knots)), host.knots)
        values = self.target.values(len(host.knots))
        x = x if values is None else values
        if exact:
            design, of_windows = self._rows(x, exact)[:, held], means[:, held]
        else:
            basis = LocalBasis((host.splines,))
            block = variables.rows_at(self.fitted, {self.target: x}, len(x))
            design, of_windows = basis.matrix(basis.locate(block)), means[:, host.copies].sum(1)
        middle = np.median(x)
        design = np.column_stack([np.ones(len(x)), design])
        coef = np.linalg.lstsq(design, x - middle)[0]
        places = np.clip(middle + coef[0] + of_windows @ coef[1:], x.min(), x.max())
        if values is not None:  # Rounding must not move a window off its value.
            nearest = values[np.abs(places[:, None] - values).argmin(axis=1)]
            places = np.where(np.abs(places - nearest) < 1e-7 * np.ptp(values), nearest, places)
        rows = self._rows(places, [one for one in self._all_parts if one not in exact])
        rows[:, held] = means[:, held]
        return places, rows

    def in_windows(
        self, low: float = -math.inf, high: float = math.inf, most: int | None = None
    ) -> tuple[Readings, Array] | None:
        """Its means in those that lie between two values, with no penalty; unless there is none."""
        sums, host = self._sums, self._host
        if host is None:
            marginal = self.target.marginal
            places = marginal.quantiles((np.arange(_POINTS) + 0.5) / _POINTS)
            places, counts = np.unique(places, return_counts=True)
            inside = (low <= places) & (places <= high)
            places, windows = places[inside], self._points(places[inside], counts[inside] / _POINTS)
            if len(places) < 2:
                return None
            return self._readings(places, self._rows(places, self._all_parts), windows, 0.0)
        windows = self._own_windows(host)
        one = sums.columns[self.fitted.curve.design.constant]
        least = min(
            _LEAST_ROWS * sums.whole_gram[one, one] / sums.n, _AMPLE * windows.weights.sum()
        )
        slack = 1e-9 * np.ptp(host.knots)
        windows = windows.pooled(low - slack, high + slack, least)
        if len(windows.weights) < 2:
            return None
        windows = windows if most is None else windows.at_most(most)
        places, rows = self._means(host, windows)
        order = np.argsort(places)
        windows = windows.combined(np.eye(len(order))[order], windows.supports)
        return self._readings(places[order], rows[order], windows, 0.0)

    def at_points(self, points: Array) -> Readings:
        """Its values under a null's light penalty, since smoothing moves a lopsided peak."""
        windows = self._points(points, np.full(len(points), 1 / len(points)))
        readings = self._readings(points, self._rows(points, self._all_parts), windows, 1.0)[0]
        return replace(readings, dofs=np.full(len(points), readings.dof), events=0 * points)

    def as_fitted(self, points: Array) -> Array:
        """The fit's own curve, up to a constant."""
        return self._rows(points, self._all_parts) @ self.fitted.curve.coef[:, self.response]
