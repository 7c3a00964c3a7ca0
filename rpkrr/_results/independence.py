"""What `independence_test` returns."""

import math
from dataclasses import dataclass

from rpkrr._results import display
from rpkrr._runtime.saving import Saveable


@dataclass(frozen=True, repr=False)
class IndependenceResult(Saveable):
    """The `pvalue` and its logarithm, the `component` with the most evidence, and the rows used."""

    __module__ = "rpkrr"
    log_pvalue: float
    component: str
    n: int

    @property
    def pvalue(self) -> float:
        return math.exp(self.log_pvalue)

    def __repr__(self) -> str:
        columns = {
            "p-value": [display.probability(self.log_pvalue)],
            "carried by": [self.component],
        }
        return display.Summary(
            "Test of independence", [display.Table(columns)], [f"n = {self.n:,}"]
        ).text()
