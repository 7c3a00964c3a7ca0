"""One response's scores against a null model, and what a sandwich makes of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rpkrr._ext.independent import PlainTest
from rpkrr._ext.search import Search
from rpkrr._inference.alternative import Alternative
from rpkrr._inference.distance import Distance
from rpkrr._inference.error_models.sample_rows import SampleRows
from rpkrr._inference.error_models.working_covariance import RidgeOfResponse
from rpkrr._inference.evidence import Trial
from rpkrr._laws.candidates import Candidates
from rpkrr._runtime.caching import cached_property, forwarded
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


@dataclass(frozen=True)
class TestedResponse:
    """The null's residuals for the response at a `place`: an error model's `sums`, and some `rows`.

    The rows are in the residuals' unit, and so is all that is found here. A `plain` test is to be
    run if the family's variance stands.
    """

    trial: Trial
    place: int
    sums: Sequence[Array]
    rows: SampleRows
    plain: PlainTest | None

    alternative = forwarded[Alternative]("trial.alternative")

    @cached_property
    def ridge(self) -> RidgeOfResponse:
        """The residuals' smooth."""
        ridge = self.alternative.ridges[self.alternative.likeliest[self.place]]
        return RidgeOfResponse(ridge, self.place, self.rows.unit)

    @cached_property
    def z(self) -> Array:
        return self.alternative.scores.z[:, self.place] / self.rows.unit

    @cached_property
    def tried(self) -> Candidates:
        return self.trial.tried_by(self.place)

    @cached_property
    def search(self) -> Search | None:
        if self.trial.choice is None:
            return self.trial.search()
        return self.trial.search(rest=float(self.alternative.null.fit.dof - self.z @ self.z))

    @cached_property
    def share_seen(self) -> float:
        """The null sees this share of the variance of 0/1 data, which is none if it separates y."""
        is_binary = self.alternative.null.working.stated_variance is not None
        return min(self.rows.calibration, 1.0) if is_binary else 1.0

    def distance(self, moments: Array, dof: float, least: Array) -> Distance:
        """From the `moments` of the orthonormal scores. `least` is a squared length."""
        null = self.alternative.null
        weights = null.fit.weight * null.residuals.weight_factors[[self.place]]
        units = self.rows.unit / np.sqrt(weights)
        return Distance.of_moments(moments, np.array([dof]), units, np.sqrt(least) * units)
