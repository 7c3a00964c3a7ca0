"""A fit that is factorised along one term, so that every λ of that term is at hand."""

from dataclasses import dataclass

import numpy as np

from rpkrr._fit import dispersion
from rpkrr._fit.ridge import Ridge, fit_ridge, require_in_scale
from rpkrr._fit.spectrum import decompose
from rpkrr._fit.working_model import Fit, Regression, WorkingModel
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._terms.terms import Term


@dataclass(frozen=True)
class RidgeFit(Fit):
    """A working model solved by blocks: `rest`, and the `ridge` of one term's penalised functions.

    That term stands `apart`, and by default it is the first that has a penalty. In this form its λ
    may differ among the responses, and may be chosen anew.
    """

    rest: Regression
    ridge: Ridge
    apart: Term

    @classmethod
    def of(
        cls, working: WorkingModel, lam: float | str | Array, apart: Term | None = None
    ) -> "RidgeFit":
        terms, penalised = working.model.terms, working.model.penalised
        first = penalised[0] if penalised else terms[0]
        first = apart or first
        rest = working.with_terms([t.fixed_part if t is first else t for t in terms]).fitted()
        spectrum = decompose(rest, first, first.functions.penalised, projected=False)
        if len(penalised) > 1 and first in penalised:
            lam = working.penalties[first] / working.survey.n
        elif isinstance(lam, float) and first in penalised:
            require_in_scale(spectrum, lam)
        elif isinstance(lam, str) and working.distinct_sums is not None:
            lam = cls.of(working.distinct, lam, first).ridge.lam
        ridge = fit_ridge(spectrum, rest.fit, lam, working.variance)
        if penalised == [first] and len(ridge.lam) == 1:
            working = working.with_penalties({first: working.survey.n * ridge.lam[0]})
        return cls(working, rest, ridge, first)

    @cached_property
    def of_distinct_rows(self) -> "RidgeFit | None":
        if self.working.distinct_sums is None:
            return None
        return RidgeFit.of(self.working.distinct.with_fresh_pilot(), self.ridge.lam, self.apart)

    @cached_property
    def coef(self) -> Array:
        return self.rest.fit.coef + self.ridge.on_data

    @property
    def whole_coef(self) -> Array:
        """Those of X in the linear predictor itself, which serve any rows."""
        return self.rest.residuals.coef + self.ridge.on_curve

    @cached_property
    def functions(self) -> Array:
        return self.ridge.to_coordinates(on_data=False)

    @property
    def precision(self) -> Array:
        return self.ridge.precision

    @property
    def rss(self) -> Array:
        return self.rss_and_dof[0]

    def at(self, lam: Array) -> "RidgeFit":
        """The same model, with another λ for the term that is `apart`."""
        working = self.working
        if len(working.model.penalised) > 1:
            penalties = {**working.penalties, self.apart: working.survey.n * float(lam[0])}
            working = working.with_penalties(penalties)
        return RidgeFit.of(working, lam, self.apart)

    def select(self, which: Array) -> "RidgeFit":
        if len(which) == len(self.ridge.lam):
            return self
        return RidgeFit.of(self.working.select(which), self.ridge.lam[which], self.apart)

    @cached_property
    def rss_and_dof(self) -> tuple[Array, Array]:
        """The ridge's own count the other terms' penalties, if there are any."""
        if not self.rest.fit.is_penalised:
            return self.ridge.rss, self.ridge.dof
        return self.own_rss_and_dof()

    def own_rss_and_dof(self) -> tuple[Array, Array]:
        left = self.working.sums.plus(-self.coef)
        dof = self.working.survey.n - self.working.problem.spent - self.traces.sum(axis=0)
        return np.maximum(left.squares, 0.0), dof

    @cached_property
    def random_information(self) -> list[Array]:
        """For each factor beside random effects, ΛᵀZᵀPZΛ summed over its levels."""
        if (levels := self.working.random) is None:
            return []
        functions = self.ridge.to_coordinates(on_data=True) / np.sqrt(self.ridge.precision[0])
        each = zip(levels.covariances.roots, levels.information(functions), strict=True)
        return [root.T @ information @ root for root, information in each]

    @property
    def term_dfs(self) -> Array:
        dfs = super().term_dfs
        for term in self.model.random:
            f, own = self.model.place_of(term)
            dfs[self.terms.index(term)] = max(self.random_information[f][own, own].trace(), 0.0)
        return dfs

    @property
    def df(self) -> Array:
        """The trace of the whole smoother."""
        of_random = self.term_dfs[[term.random for term in self.terms]].sum(axis=0)
        return self.survey.n - self.rss_and_dof[1] - self.working.certain_dof + of_random

    @property
    def pearson(self) -> Array:
        rss, dof = self.rss_and_dof
        return rss / np.maximum(dof, 1.0)

    async def dispersion(self) -> Array:
        if (known := self.working.variance) is not None:
            return np.full(len(self.pearson), known)
        if self.working.random is not None:
            return self.pearson  # Shrunk effects would bias Fletcher's correction.
        return await dispersion.fletcher(self.rest, self.residuals, self.pearson)
