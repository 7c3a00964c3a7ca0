"""What a sandwich lacks under skewed noise: the variance of the events that did not happen.

An event is one count, or one value from the noise's long tail. Rows that lack their events have
both a low mean and a small variance, which a sandwich takes for a precise signal. Events have the
size b = E e³ / E e², so those that would make up a shortfall s would add b s to the squares S. Then
t² = s² / (S + b s), as in Bernstein's inequality. For Poisson counts that is the score test's own
variance. `_ext/events.pyx` has that for a test, and here it is for a fit. See "Absent events" in
docs/derivations/sandwich.md.
"""

import numpy as np

from rpkrr._ext import linalg
from rpkrr._inference.error_models.sample_rows import SampleRows
from rpkrr._runtime.types import Array

#: Where no event is seen, this many may be expected (Hanley and Lippman-Hand, 1983).
UNSEEN = 3.0
#: A function that a fit shrinks to less than this share of its variance has none to restore.
_SHRUNK = 1e-6


def with_unseen_events(
    sandwich: Array, rows: SampleRows, root: Array, gram: Array, noise: float
) -> Array:
    """A fit's covariance of the scores of X @ `root`, with at least three events in any direction.

    None is raised above the family's variance, which is `noise` for each row. `gram` is XᵀWX.
    """
    sizes = rows.plain_sizes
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
