"""The s×s decomposition Δ = U diag(μ / (μ + λ)) Uᵀ, which serves every λ, and the scores Uᵀr."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from rpkrr._bases.local import LocalBasis
from rpkrr._ext import linalg
from rpkrr._fit.working_model import Regression
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array
from rpkrr._solve.least_squares import PenalisedFit
from rpkrr._terms.terms import SketchedKernel, Term

#: A direction with less than this share outside the null model counts as inside it.
ABSORBED = 1e-10
#: Features are dependent when the others leave less than this share of their squared length.
_DEPENDENT = 1e-10
#: The same for what a null leaves of a curve. Warped splines hold its line but for about 1e-8, and
#: that remainder's eigenvalue is mostly rounding.
_HELD_BY_A_LINE = 1e-6
#: A feature this small beside the largest is rounding error, which scaling must not magnify.
_NEGLIGIBLE = 1e-18
#: A null's curves are smoother than their light penalties suppose, by a factor of 16 if REML is
#: right. Their squared bias is taken at this share of what the penalties imply, which leaves a
#: margin for kinks and steps. studies/questions.py checks it.
BIAS_SHARE = 0.25


@dataclass(frozen=True)
class Spectrum:
    """One kernel's eigenvalues `mu`, descending, and the scores z = UᵀWr.

    X @ `to_u` is U, and X @ `to_scores` is (I − H)U. `to_curve` agrees with that on the data, and
    is the continuation of least norm elsewhere. Under unit noise z has covariance Uᵀ(I − H)U, whose
    eigenvalues are `unexplained` along `axes`, and 1 in every other direction.
    """

    mu: Array
    to_u: Array
    to_scores: Array
    to_curve: Array
    z: Array
    axes: Array
    unexplained: Array

    def power(self, exponent: float, matrix: Array) -> Array:
        """A power of z's covariance, times a matrix. Absorbed directions always give zero."""
        if not len(self.unexplained):
            return matrix
        live = self.unexplained > 0
        factors = np.where(live, self.unexplained, 1.0) ** exponent * live
        return matrix + self.axes @ ((factors - 1)[:, None] * (self.axes.T @ matrix))

    @cached_property
    def covariance(self) -> Array:
        return self.power(1, np.eye(len(self.mu)))

    @cached_property
    def variances(self) -> Array:
        """The diagonal of z's covariance."""
        return np.maximum(1 - self.axes**2 @ (1 - self.unexplained), 0.0)

    @cached_property
    def rank(self) -> int:
        return len(self.mu) - int(np.count_nonzero(self.unexplained == 0))

    def select(self, which: Array) -> "Spectrum":
        return replace(self, z=self.z[:, which])


def _unexplained(null: PenalisedFit, to_u: Array, overlap: Array) -> tuple[Array, Array]:
    """The axes and ascending eigenvalues of Uᵀ(I − H)U that may be below 1. `overlap` is UᵀWQ."""
    if null.between is not None:
        unexplained, axes = linalg.eigh(to_u.T @ null.gram @ to_u - overlap @ overlap.T)
    elif overlap.size:
        # Its singular values are the cosines of the angles between U and the null model.
        axes, cosines, _ = linalg.svd(overlap)
        unexplained = (1 - cosines) * (1 + cosines)
    else:
        return overlap, np.empty(0)
    # No more directions can be free than the null model leaves, whatever rounding says.
    unexplained[: max(len(overlap) - null.dof, 0)] = 0.0
    unexplained[unexplained < ABSORBED] = 0.0
    return axes, unexplained


def decompose(regression: Regression, term: Term, whitener: Array, projected: bool) -> Spectrum:
    """Diagonalise the features: the term's basis times `whitener`. H is the regression's.

    U is orthonormal; or if `projected`, what the null model leaves of it is, so that the scores
    are independent. The features are graded in size. A Cholesky factor of their Gram matrix, scaled
    to a unit diagonal, keeps the small ones' digits, and its SVD needs only the root of the
    condition. Local functions are far better conditioned than their features, so there it is their
    own Gram matrix that is factored, and rounding then decides no rank.
    """
    null, columns = regression.fit, regression.model.columns(term)
    to_features = None
    is_local = isinstance(term.functions.basis, LocalBasis) and not isinstance(term, SketchedKernel)
    if is_local and whitener.size:
        to_features, whitener = whitener, np.eye(len(whitener))
    # The Gram matrices of what absorbed levels leave of the features, and of them as they are.
    left = whole = whitener.T @ null.gram[columns, columns] @ whitener
    if null.between is not None:
        whole = left + whitener.T @ null.between[columns, columns] @ whitener
    top = whole.diagonal().max(initial=0.0)
    if len(whole) and not top > 0 and not projected:
        raise ValueError("kernel is zero on every row of x; check its scale")
    scale = np.sqrt(np.maximum(whole.diagonal(), _NEGLIGIBLE * (top or 1.0)))
    with_null = null.hat.coordinates(null.gram[:, columns]).T
    gram = whole
    if projected:
        in_null = whitener.T @ with_null
        gram = left - in_null @ in_null.T
    scaled = gram / (scale[:, None] * scale)
    is_curve = projected and to_features is not None and term.functions.penalised.size
    dependent = _HELD_BY_A_LINE if is_curve else _DEPENDENT
    if scaled.diagonal().max(initial=0.0) <= dependent or (projected and null.dof < 1):
        none = np.empty((len(null.gram), 0))
        return Spectrum(none[0], none, none, none, null.cross[:0], none[:0], none[0])
    lower, order = linalg.pivoted_cholesky(scaled, dependent)
    rank = min(lower.shape[1], null.dof if projected else null.n)
    lower, kept = lower[:, :rank], order[:rank]
    root = np.empty_like(lower)
    root[order] = lower * scale[order, None]
    vectors, singular, rotation = linalg.svd(root if to_features is None else to_features.T @ root)
    rank = (
        int(np.count_nonzero(singular**2 > _NEGLIGIBLE * singular[0] ** 2))
        if to_features is not None
        else rank
    )
    vectors, singular, rotation = vectors[:, :rank], singular[:rank], rotation[:rank]

    # U from the independent features alone, and U from all of them with the least norm.
    to_u, least_norm = np.zeros((2, len(null.gram), rank))
    orthonormaliser = linalg.invert_lower(lower[: len(kept)]).T / scale[kept, None]
    to_u[columns] = whitener[:, kept] @ orthonormaliser @ rotation.T
    least_norm[columns] = (whitener if to_features is None else to_features) @ (vectors / singular)
    signs = np.copysign(1.0, regression.working.probe @ to_u)
    to_u *= signs
    least_norm *= signs

    overlap = to_u[columns].T @ with_null
    if projected:
        # The two forms of U differ by a function of the null model, so each loses its own share.
        both = null.hat.coef(np.hstack([overlap.T, with_null.T @ least_norm[columns]]))
        explained, to_curve = both[:, :rank], least_norm - both[:, rank:]
        axes, unexplained = np.empty((rank, 0)), np.empty(0)
    else:
        explained = null.hat.coef(overlap.T)
        to_curve = least_norm - explained
        axes, unexplained = _unexplained(null, to_u, overlap)
        if null.between is not None and (left.diagonal() <= _DEPENDENT * scale**2).all():
            unexplained[:] = 0.0
    mu, z = singular**2 / null.n, to_u.T @ null.cross
    return Spectrum(mu, to_u, to_u - explained, to_curve, z, axes, unexplained)


@dataclass(frozen=True)
class Scores:
    """The scores of all the tested kernels, end to end, less the directions that the null absorbs.

    Kernel j has the coordinates `blocks[j]`. A row of X times `to_z` is that row's share in z, so
    z = to_zᵀ XᵀWr. `covariance` is z's under independent noise of unit variance, plus a
    penalised null's squared bias (see `BIAS_SHARE`).
    """

    z: Array
    blocks: list[slice]
    to_z: Array
    covariance: Array


def joint_scores(spectra: Sequence[Spectrum], null: PenalisedFit) -> Scores:
    ends = list(accumulate(len(one.mu) for one in spectra))
    blocks = [slice(start, stop) for start, stop in zip([0, *ends], ends, strict=False)]
    z = np.concatenate([one.power(0, one.z) for one in spectra])
    to_z = np.concatenate([one.power(0, one.to_scores.T).T for one in spectra], axis=1)
    if len(spectra) == 1 and not null.is_penalised:
        return Scores(z, blocks, to_z, spectra[0].covariance)
    to_u = np.hstack([one.power(0, one.to_u.T).T for one in spectra])
    used = to_u.any(axis=1)
    with_x = to_u[used].T @ null.gram[used]
    covariance = with_x @ to_z
    covariance = (covariance + covariance.T) / 2
    for block, one in zip(blocks, spectra, strict=True):
        covariance[block, block] = one.covariance

    # Under penalties Uᵀ(I − H)U is the noise's Uᵀ(I − H)²U, plus UᵀH(I − H)U for the null's bias.
    bias = null.hat.roughness(null.hat.coordinates(with_x.T)).T
    return Scores(z, blocks, to_z, covariance - (1 - BIAS_SHARE) * bias @ bias.T)
