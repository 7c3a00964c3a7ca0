"""A pass that adds up any small function of the blocks."""

import operator
from collections.abc import Callable
from functools import partial

import numpy as np

from rpkrr._input.table import Block, Part
from rpkrr._passes.survey import Survey
from rpkrr._runtime.types import Array


def _part_total(function: Callable[[Block], Array], step: int | None, part: Part) -> Array:
    return sum(map(function, part.blocks(step)), np.zeros(1))


def total(survey: Survey, function: Callable[[Block], Array], step: int | None = None) -> Array:
    """Σ function(block), over blocks of at most `step` rows. The function must pickle."""
    if len(survey.pilot) == survey.n:
        return sum(map(function, survey.pilot.split(step or survey.n)), np.zeros(1))
    return survey.rows.reduce(partial(_part_total, function, step), operator.add, "summarising")
