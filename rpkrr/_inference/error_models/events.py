"""What a sandwich lacks under skewed noise: the variance of the events that did not happen.

An event is one count, or one value from the noise's long tail. Rows that lack their events have
both a low mean and a small variance, which a sandwich takes for a precise signal. Events have the
size b = E e³ / E e², so those that would make up a shortfall s would add b s to the squares S. Then
t² = s² / (S + b s), as in Bernstein's inequality. For Poisson counts that is the score test's own
variance. See "Absent events" in docs/derivations/sandwich.md.
"""

from dataclasses import dataclass

import numpy as np

from rpkrr._ext import linalg
from rpkrr._inference.error_models.sample_rows import SampleRows
from rpkrr._runtime.types import Array

#: A squared correlation counts once it exceeds this over the rows: twice what chance gives.
_BY_CHANCE = 4.0
#: Where no event is seen, this many may be expected (Hanley and Lippman-Hand, 1983).
UNSEEN = 3.0
#: A function that a fit shrinks to less than this share of its variance has none to restore.
_SHRUNK = 1e-6
_TINY = np.finfo(float).tiny


def plain_sizes(rows: SampleRows) -> Array | None:
    """The b that need no estimate: a family's, or those of a y that is mostly one value."""
    if rows.family_sizes is not None:
        return rows.family_sizes * (1.0 if rows.are_whole_counts else rows.unit**2)
    departures = rows.y - np.median(rows.y)
    if not (rows.reader.family.linear and 0 < np.count_nonzero(departures) <= len(departures) / 2):
        return None
    # For a y that is 0 or a, (y − μ)² has the slope a − 2μ.
    size = np.median(departures[departures != 0]) - 2 * departures.mean()
    return size * rows.root[:, 0] / rows.unit


@dataclass(frozen=True)
class Events:
    """Their `sizes` b in some sampled `rows`."""

    rows: SampleRows
    sizes: Array

    @classmethod
    def of(cls, rows: SampleRows, noise: Array) -> "Events | None":
        """From the residuals that a smooth leaves. Symmetric `noise` has none.

        b is a multiple of the family's, or the same in every row. That multiple is the slope of the
        squares on the residuals, less what chance would give it. No count is smaller than 1.
        """
        counts = rows.counts
        shape = weights = np.ones(len(noise))
        if rows.family_sizes is not None:
            shape = rows.family_sizes
            # The regression is on y's own scale, so that rows of a tiny mean do not rule it.
            weights = (rows.root[:, 0] / rows.root.max()) ** 4
        linear = shape * noise
        squares = noise * noise
        second = counts @ (weights * linear * linear)
        third = counts @ (weights * linear * squares)
        fourth = counts @ (weights * squares * squares)
        effective_rows = (counts @ weights) ** 2 / (counts @ weights**2)
        evidence = effective_rows * third**2 / (second * fourth + _TINY)
        multiple = 0.0
        if evidence > _BY_CHANCE:
            multiple = (1 - _BY_CHANCE / evidence) * third / second
        if rows.are_whole_counts:
            multiple = max(multiple, 1.0)
        return cls(rows, multiple * shape) if multiple else None

    def lacking(self, squares: Array, fitted: Array) -> Array:
        """What the variances Σ a² e² would gain, were some `fitted` signal not there.

        The `squares` a² have a column for each variance. Events in excess earn no credit.
        """
        sizes = self.rows.counts * self.sizes
        return np.maximum(-sizes @ (squares * fitted), 0.0)


def with_unseen_events(
    sandwich: Array, rows: SampleRows, root: Array, gram: Array, noise: float
) -> Array:
    """A fit's covariance of the scores of X @ `root`, with at least three events in any direction.

    None is raised above the family's variance, which is `noise` for each row. `gram` is XᵀWX.
    """
    sizes = plain_sizes(rows)
    if sizes is None:
        return sandwich
    lengths, axes = linalg.eigh(root.T @ gram @ root)
    axes = axes[:, lengths > _SHRUNK]
    lengths = lengths[lengths > _SHRUNK]
    if not len(lengths):
        return sandwich
    whitener = axes / np.sqrt(lengths)
    variances, rotation = linalg.eigh(whitener.T @ sandwich @ whitener)
    rotation = rotation[:, variances < noise]
    variances = variances[variances < noise]
    squares = rows.times(root @ whitener @ rotation) ** 2
    one_event = (rows.counts * sizes**2) @ squares**2
    lacking = np.maximum(np.minimum(UNSEEN * one_event, noise) - variances, 0.0)
    loadings = (axes * np.sqrt(lengths)) @ rotation
    return np.asarray(sandwich + (loadings * lacking) @ loadings.T)
