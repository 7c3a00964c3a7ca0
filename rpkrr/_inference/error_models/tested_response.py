"""One response's scores against a null model, and what a sandwich makes of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rpkrr._fit.spectrum import BIAS_SHARE
from rpkrr._inference.alternative import Alternative
from rpkrr._inference.distance import Distance
from rpkrr._inference.error_models.sample_rows import SampleRows
from rpkrr._inference.error_models.working_covariance import RidgeOfResponse
from rpkrr._laws.candidates import Candidate, coefficients_of
from rpkrr._laws.law import NullLaw
from rpkrr._runtime.caching import cached_property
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
    """The null's residuals: an error model's `sums` of them, some `rows`, and their smooth `ridge`.

    The last two are in the residuals' unit. `tried` are the candidates whose p-values count.
    """

    alternative: Alternative
    tried: Sequence[Candidate]
    sums: Sequence[Array]
    rows: SampleRows
    ridge: RidgeOfResponse

    @cached_property
    def z(self) -> Array:
        return self.alternative.scores.z[:, self.ridge.response] / self.ridge.unit

    @cached_property
    def weights(self) -> Array:
        """d², in a row for each candidate."""
        return coefficients_of(self.tried, len(self.z))

    @property
    def steadied_ends(self) -> Array:
        """Where each kernel's scores end, after a 0. The paper's kernels are not steadied."""
        blocks = self.alternative.scores.blocks if self.alternative.projected else []
        return np.array([0, *(block.stop for block in blocks)], np.int64)

    @cached_property
    def share_seen(self) -> float:
        """Of the variance of 0/1 data. A null that separates y sees none of it."""
        is_binary = self.alternative.null.working.stated_variance is not None
        return min(self.rows.calibration, 1.0) if is_binary else 1.0

    @property
    def bias_of_the_null(self) -> Array:
        """Its square along each of the smooth's coordinates, as `Scores.covariance` allows for it.

        A coordinate that the null's curves all but hold has little noise, and is mostly their bias.
        """
        null, own = self.alternative.null.fit, self.ridge
        ridge, curved = own.ridge, own.ridge.to_curved
        if not null.is_penalised:
            return np.zeros(curved.shape[1])
        noise = ridge.rss[own.response] / max(ridge.dof[own.response], 1.0) / own.unit**2
        lengths = np.einsum("ij,ij->j", curved, null.gram @ curved)
        return np.asarray(BIAS_SHARE * noise * np.maximum(1 - lengths, 0.0))

    def distance(self, covariance: Array, dof: float, least: Array) -> Distance:
        """The `covariance` is of orthonormal functions' scores; `least` is a squared length."""
        null, j, unit = self.alternative.null, self.ridge.response, self.ridge.unit
        z = self.alternative.orthonormal[1][:, [j]] / unit
        units = unit / np.sqrt(null.fit.weight * null.residuals.weight_factors[[j]])
        graded = self.alternative.graded
        return Distance.of(z, covariance, graded, np.array([dof]), units, np.sqrt(least) * units)


class Judgement(NamedTuple):
    """The candidates' `law`, and their `values` ‖d z‖², `zscores` and own `log_pvalues`.

    `wald` gives the Wald test's log p-value, and `distance` the distance beside a least one.
    """

    law: NullLaw
    values: Array
    zscores: Array
    log_pvalues: Array
    wald: Callable[[], float]
    distance: Callable[[Array], Distance]
