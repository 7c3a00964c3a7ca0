"""The null model's fit by penalised weighted least squares, from cross products alone."""

from dataclasses import dataclass, replace

import numpy as np

from rpkrr._ext import linalg
from rpkrr._model.terms import Model, Term
from rpkrr._passes.cross_products import CrossProducts
from rpkrr._runtime.caching import cached_property
from rpkrr._runtime.types import Array

#: A column is collinear if what the others leave of its squared length is below this share.
_COLLINEAR = 1e-12


@dataclass(frozen=True)
class NullFit:
    """All that the statistics know of the rows, for the design X and the weights W.

    With Q = X @ `to_null` the null model's hat matrix is H = QQᵀW. Without penalties Q is
    orthonormal; with them, H shrinks. `coef` is the fit to the residuals that the pass read, and
    leaves r. `gram` is XᵀWX and `cross` is XᵀWr. `rss` is rᵀWr plus any penalty, on `dof` = n − tr
    H degrees of freedom. `weight` is the sum of the weights. X @ `aliases` is zero: the data cannot
    tell such coefficients from none. The penalty on Q's coefficients c is ‖`penalty_root` c‖².

    Absorbed levels take `absorbed` degrees of freedom beyond the constant, and the part `between`
    of X's own Gram matrix. X is then what they leave.
    """

    n: int
    weight: float
    gram: Array
    to_null: Array
    coef: Array
    cross: Array
    rss: Array
    dof: int
    aliases: Array
    penalty_root: Array
    between: Array | None = None
    absorbed: int = 0

    @property
    def free_rows(self) -> int:
        return self.n - self.absorbed

    def select(self, which: Array) -> "NullFit":
        """The fit of some of the responses."""
        return replace(
            self, coef=self.coef[:, which], cross=self.cross[:, which], rss=self.rss[which]
        )


def orthonormaliser(gram: Array, fixed: int, intercept: bool) -> Array:
    """T with Tᵀ gram T = I. Collinear columns get rows of zeros.

    The first `fixed` columns are the constant and others whose entries are of order one.
    """
    squares = gram.diagonal().copy()
    squares[:fixed] = np.maximum(squares[:fixed], gram[0, 0])
    scale = np.sqrt(squares)
    if intercept:
        scale[0] /= 2.0  # The constant is the first pivot, so it is never the one dropped.
    scaled = gram / (scale[:, None] * scale)
    if not intercept:
        scaled[0] = scaled[:, 0] = 0.0
    lower, order = linalg.pivoted_cholesky(scaled, _COLLINEAR)
    kept = order[: lower.shape[1]]
    transform = np.zeros((len(gram), len(kept)))
    transform[kept] = linalg.invert_lower(lower[: len(kept)]).T / scale[kept, None]
    return transform


@dataclass(frozen=True)
class NullSpace:
    """The null model's functions X @ `features`: the `fixed` ones, then blocks of these `sizes`.

    Each block has a penalty of its own. `gram` is that of the functions, and `owners` says which
    term each belongs to, or −1 for the constant and the linear terms.
    """

    sums: CrossProducts
    n: int
    intercept: bool
    features: Array
    gram: Array
    fixed: int
    sizes: Array
    owners: Array
    absorbed: int = 0

    @cached_property
    def to_fixed(self) -> Array:
        """The fixed functions times this matrix are orthonormal."""
        return orthonormaliser(self.gram[: self.fixed, : self.fixed], self.fixed, self.intercept)

    @property
    def penalised(self) -> Array:
        """Mark the functions that have a penalty."""
        return np.arange(len(self.gram)) >= self.fixed

    def blocks_in(self, functions: Array) -> Array:
        """Mark the blocks of the marked functions."""
        return functions[self.fixed + np.cumsum(self.sizes) - 1]

    def keeping(self, functions: Array) -> "NullSpace":
        """The space of the marked functions. A block is kept whole or not at all."""
        return replace(
            self,
            features=self.features[:, functions],
            gram=self.gram[np.ix_(functions, functions)],
            fixed=int(functions[: self.fixed].sum()),
            sizes=self.sizes[self.blocks_in(functions)],
            owners=self.owners[functions],
        )

    def fit(self, penalties: Array) -> NullFit:
        """Minimise the weighted squares plus, for each block, its penalty times ‖coefficients‖²."""
        sums, ridge = self.sums, penalties.repeat(self.sizes)
        if len(ridge):
            penalised = self.gram + np.diag(np.append(np.zeros(self.fixed), ridge))
            transform = orthonormaliser(penalised, self.fixed, self.intercept)
        else:
            penalised, transform = self.gram, self.to_fixed
        to_null = self.features @ transform
        coordinates = to_null.T @ sums.cross
        coef = to_null @ coordinates
        penalty_root = np.sqrt(ridge[:, None]) * transform[self.fixed :]
        trace = transform.shape[1] - np.vdot(penalty_root, penalty_root)

        # Each function that was dropped is a combination of those that were kept.
        aliases = self.features[:, :0]
        if transform.shape[1] < len(transform):
            dropped = np.flatnonzero(~transform[1 : self.fixed].any(axis=1)) + 1
            aliases = self.features[:, dropped] - to_null @ (transform.T @ penalised[:, dropped])
        return NullFit(
            n=self.n,
            weight=float(self.gram[0, 0]),
            gram=sums.gram,
            to_null=to_null,
            coef=coef,
            cross=sums.cross - sums.gram @ coef,
            rss=np.maximum(sums.squares - (coordinates**2).sum(axis=0), 0.0),
            dof=self.n - self.absorbed - round(trace),
            aliases=aliases,
            penalty_root=penalty_root,
            between=sums.levels.between if sums.levels else None,
            absorbed=self.absorbed,
        )


def null_space(
    model: Model, sums: CrossProducts, n: int, only: list[Term] | None = None, absorbed: int = 0
) -> NullSpace:
    """The constant, the linear terms, and the adjusting terms' fixed and penalised functions.

    With `only`, it holds just the constant and those of the adjusting terms.
    """
    design, terms = model.design, model.adjusting if only is None else only
    linear = design.width - design.constant if only is None else 1
    fixed = {-1: np.eye(design.width, linear, -design.constant)}
    fixed |= {j: model.spread(t, t.fixed) for j, t in enumerate(terms) if t.fixed is not None}
    curved = {j: model.spread(t, t.whitener) for j, t in enumerate(terms) if t.whitener.size}
    blocks = [*fixed.values(), *curved.values()]
    features, widths = np.concatenate(blocks, 1), np.array([block.shape[1] for block in blocks])
    if terms:
        gram = features.T @ sums.gram @ features
    else:
        gram = sums.gram[design.constant :, design.constant :][:linear, :linear]
    return NullSpace(
        sums=sums,
        n=n,
        intercept=design.linear.intercept or only is not None,
        features=features,
        gram=gram,
        fixed=sum(block.shape[1] for block in fixed.values()),
        sizes=widths[len(fixed) :],
        owners=np.array([*fixed, *curved]).repeat(widths),
        absorbed=absorbed,
    )
