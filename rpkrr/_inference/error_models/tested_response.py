"""One response's scores against a null model, and what a sandwich makes of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from rpkrr._ext.search import Search
from rpkrr._inference.alternative import Alternative, Smoother
from rpkrr._inference.distance import Distance
from rpkrr._inference.error_models.sample_rows import SampleRows
from rpkrr._inference.error_models.working_covariance import RidgeOfResponse
from rpkrr._laws.candidates import Candidates, Choice
from rpkrr._runtime.types import Array

#: Up to this many independent groups, a candidate's law takes the product of every pair. It costs
#: their cube, and with more it gains little.
PAIRED = 128
#: The Wald test is heard only when some statistic is this many standard deviations above its mean.
#: One wild row can fool the first, but leaves the second at 0.
WALD_GATE = 0.7
#: The Wald test's weight. Under the null it seldom rejects unless the score test does, so this adds
#: under 0.002 to a size of 0.05. studies/dependence.py and studies/defaults.py check it.
WALD_WEIGHT = 0.25
#: A fit's residuals are never known to better than this share of the null model's variance.
LEAST_VARIANCE = 1e-28
#: A signal that explains this share fills the sandwich, whose p-values then rank no component.
_SWOLLEN = 0.25


@dataclass(frozen=True)
class TestedResponse:
    """The null's residuals: an error model's `sums` of them, some `rows`, and their smooth `ridge`.

    The last two are in the residuals' unit, and so is z. `tried` are the candidates whose p-values
    count, and the `search` pays for them, unless a limit law does. The best is to be one of the
    `favoured` component's, unless that is −1.

    The null sees the `share_seen` of the variance of 0/1 data, which is none if it separates y. Its
    squared `bias` is along each of the smooth's coordinates, as `Scores.covariance` allows for it.
    """

    alternative: Alternative
    sums: Sequence[Array]
    rows: SampleRows
    smoother: Smoother
    ridge: RidgeOfResponse
    z: Array
    tried: Candidates
    search: Search | None
    favoured: int
    share_seen: float
    bias: Array
    #: Where each kernel's scores end, after a 0. The paper's kernels are not steadied.
    steadied_ends: Array
    #: The smooth was chosen by y from among all the ridges.
    wald_weight: float

    @classmethod
    def of(
        cls,
        alternative: Alternative,
        choice: Choice,
        is_searched: bool,
        j: int,
        sums: Sequence[Array],
        rows: SampleRows,
    ) -> "TestedResponse":
        """That of the j-th response."""
        null, likeliest = alternative.null, int(alternative.likeliest[j])
        smoother, z = alternative.smoothers[likeliest], alternative.scores.z[:, j] / rows.unit
        ridge, selection = smoother.ridge, choice.selection
        if selection is not None:
            selection = selection._replace(rest=float(null.fit.dof - z @ z))
        is_swollen = alternative.explained[j] > _SWOLLEN
        steadied = alternative.scores.blocks if alternative.projected else []
        is_binary = null.working.stated_variance is not None
        return cls(
            alternative=alternative,
            sums=sums,
            rows=rows,
            smoother=smoother,
            ridge=RidgeOfResponse(ridge, j, rows.unit),
            z=z,
            tried=choice.tried_by(j),
            search=Search(choice.searched, 0, selection) if is_searched else None,
            favoured=likeliest if is_swollen else -1,
            share_seen=min(rows.calibration, 1.0) if is_binary else 1.0,
            bias=smoother.bias * ridge.rss[j] / max(ridge.dof[j], 1.0) / rows.unit**2,
            steadied_ends=np.array([0, *map(attrgetter("stop"), steadied)], np.int64),
            wald_weight=WALD_WEIGHT / len(alternative.smoothers),
        )

    @property
    def orthonormal(self) -> Array:
        """The scores that give the distance, as a column."""
        return self.alternative.orthonormal[0].of(self.z[None]).T

    def distance(self, moments: Array, dof: float, least: Array) -> Distance:
        """From the `moments` of the orthonormal scores. `least` is a squared length."""
        null, j = self.alternative.null, self.ridge.response
        units = self.ridge.unit / np.sqrt(null.fit.weight * null.residuals.weight_factors[[j]])
        return Distance.of_moments(moments, np.array([dof]), units, np.sqrt(least) * units)
