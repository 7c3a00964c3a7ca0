"""What every error model does."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from rpkrr._fit.ridge_fit import RidgeFit
from rpkrr._fit.working_model import WorkingModel
from rpkrr._inference.error_models.shared_sample import SharedSample
from rpkrr._inference.evidence import Evidence, Trial
from rpkrr._inference.uncertainty import Uncertainty
from rpkrr._input.table import Block
from rpkrr._runtime.types import Array
from rpkrr._sweep.survey import Survey


class ScoreNoise(NamedTuple):
    """For each response, the sandwich `covariance` of XᵀWr, and the `dofs` of its diagonal."""

    covariance: Array
    dofs: Array


@dataclass(frozen=True)
class FitWithErrors:
    """A fit, the covariance of its coordinates, and each response's dispersion and any last lag.

    Under a sandwich each absorbed level has a dispersion of its own, in a row of `level_noise`;
    and the `scores` have a covariance of their own, if the fit is to keep its sums.
    """

    fit: RidgeFit
    uncertainty: Uncertainty
    dispersion: Array
    max_lag: Array | None = None
    level_noise: Array | None = None
    scores: ScoreNoise | None = None


class ErrorModel(ABC):
    #: The value of `errors`.
    name: ClassVar[str]
    #: Whether the noise is taken to be independent, with the family's variance.
    assumes_iid: ClassVar[bool] = False
    #: Whether the rows are independent, so that detail in the residuals is not noise.
    independent: ClassVar[bool] = True
    #: Whether it stands for errors="auto", and so gives way where the data state their variance.
    automatic: bool = False

    @abstractmethod
    async def test(self, trial: Trial) -> list[Evidence]:
        """The evidence for every response of the alternative's null model."""

    @abstractmethod
    async def with_errors(self, fit: RidgeFit, by_reml: bool) -> FitWithErrors:
        """The fit's covariance. A λ that was chosen `by_reml` may be raised to suit the noise."""

    async def shared_sample(self, whole: WorkingModel) -> SharedSample | None:
        """The rows that the tests of all a model's terms are to hold, if they can share them."""
        return None

    def count_groups(self, survey: Survey) -> int:
        """The number of groups for which it wants sums."""
        return 0

    def require_suitable(self, survey: Survey) -> None:
        """Refuse rows that are plainly not as this model takes them."""
        return None

    def most_exposed(self, fit: RidgeFit) -> RidgeFit:
        """The same fit, with that curve apart which would most follow dependent noise."""
        return fit

    def whitened(self, pilot: Block, residuals: Array) -> Array:
        """The pilot's residuals, with less of any dependence that would pass for detail in x."""
        return residuals
