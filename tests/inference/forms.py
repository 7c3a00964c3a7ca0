"""Candidates that are written by hand."""

import numpy as np

from rpkrr._laws.candidates import Candidates


def forms(*each):
    """Each is the first of its scores, its d there, and its prior."""
    shrinkages = np.zeros((len(each), max(start + len(d) for start, d, _ in each)))
    for row, (start, d, _) in zip(shrinkages, each, strict=True):
        row[start : start + len(d)] = d
    priors = np.array([prior for *_, prior in each])
    return Candidates(np.ones(len(each)), priors, np.zeros(len(each), int), shrinkages)
