"""From a model and a family to regressions. This is the one place that tells the families apart."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rpkrr._model import generalised, least_squares
from rpkrr._model.families import Family
from rpkrr._model.hypotheses import Hypothesis
from rpkrr._model.regression import Problem, Regression
from rpkrr._model.residuals import KnownMean, Offset
from rpkrr._model.terms import Model
from rpkrr._passes.survey import Survey
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.errors import DataValueError
from rpkrr._runtime.types import Array


@dataclass(frozen=True)
class Unfit:
    """A response that cannot be fitted or tested, and why."""

    response: int
    error: DataValueError


@dataclass(frozen=True)
class Likelihood:
    """How y is distributed about the linear predictor. `variance` is the dispersion, if given."""

    survey: Survey
    family: Family
    offset: Offset
    variance: float | None

    @cached_property
    def start(self) -> generalised.Start:
        return generalised.start(self.survey, self.family, self.offset, self.variance)

    @cached_property
    def _of_fits(self) -> "Likelihood":
        """A test is of y against f₀, but its curve is y's own."""
        known = self.offset.known
        return self if known is None else replace(self, offset=replace(self.offset, known=None))

    def null_regressions(
        self, problem: Problem, responses: Array, scale_free: bool = True
    ) -> Iterator[Regression | Unfit]:
        """Regressions about the null fit. Responses share one where they can.

        Weights that differ by a factor can be shared only if λ is `scale_free`: chosen by a rule.
        """
        if self.family.gaussian:
            yield from least_squares.regressions(problem, self.offset, responses, self.variance)
            return
        sharing: dict[tuple[float | None, int], list[int]] = {}
        for response in responses.tolist():
            try:
                generalised.require_events(self.survey, self.start, response)
                if generalised.can_share(problem.model, self.start):
                    key = self.start.variance(response), 0 if scale_free else response
                    sharing.setdefault(key, []).append(response)
                else:
                    yield generalised.null_regression(problem, self.start, response)
            except DataValueError as error:
                if error.argument != "y" or len(responses) == 1:
                    raise
                yield Unfit(response, error)
        for shared in sharing.values():
            yield generalised.shared_regression(problem, self.start, np.array(shared))

    def keeps_zeros(self, model: Model) -> bool:
        """Whether the null regression of a sparse y costs only its stored values."""
        if model.linear.absorbed is not None:
            return False
        return not self.offset if self.family.gaussian else generalised.can_share(model, self.start)

    @property
    def fits_as_it_tests(self) -> bool:
        """Whether a regression about the null fit gives the full fit too."""
        return self.family.gaussian and self.offset.known is None

    def fitted_regressions(
        self, null: Regression, shown: int, lam: float | str
    ) -> Iterator[Regression]:
        """For the same responses, regressions on the term `shown` alone, from which to fit it."""
        term, plain = null.tested[shown], self._of_fits
        if self.family.gaussian:
            problem = Problem(self.survey, null.model.testing(term))
            yield from least_squares.regressions(
                problem, plain.offset, null.responses, self.variance
            )
            return
        for response in null.responses.tolist():
            yield generalised.fitted_regression(
                self.survey, null.model, term, plain.start, response, lam
            )


def likelihood(
    survey: Survey, family: Family, null: Hypothesis, variance: float | None = None
) -> Likelihood:
    x, known = survey.rows.encodings["x"], None
    if null.function is not None and x.labelled:
        raise DataValueError("x", "null cannot be a function of a categorical x; give its values")
    if null.function is not None or null.values is not None:
        known = KnownMean(null.function, x.origins, x.flat, len(survey.rows.encodings["y"].codes))
    return Likelihood(survey, family, Offset("offset" in survey.ranges, known), variance)
