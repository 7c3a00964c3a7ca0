"""Which coefficients the data cannot determine."""

import numpy as np

from rpkrr._runtime.types import Array

#: A coefficient takes part in a collinearity if its standardised share in it is above this.
_INVOLVED = 1e-6


def estimable(contrasts: Array, aliases: Array) -> tuple[Array, Array]:
    """Give each coefficient the meaning it has once the aliased ones are left out, and mark those.

    Each row of `contrasts` gives a coefficient from those of X, and X @ `aliases` is zero, for
    columns of order one. As in R, it is the last coefficient of each collinear set that is aliased.
    This is Gaussian elimination from the last row up.
    """
    contrasts, aliased = contrasts.copy(), np.zeros(len(contrasts), bool)
    if not aliases.size or not len(contrasts):
        return contrasts, aliased
    for j in reversed(range(len(contrasts))):
        length = max(np.linalg.norm(contrasts[j]), np.finfo(float).tiny)
        shares = contrasts[j] @ aliases / length
        if not shares.size or np.abs(shares).max() < _INVOLVED:
            continue
        pivot = int(np.abs(shares).argmax())
        direction = aliases[:, pivot] / (contrasts[j] @ aliases[:, pivot])
        aliases = np.delete(aliases - np.outer(direction, contrasts[j] @ aliases), pivot, axis=1)
        contrasts -= np.outer(contrasts @ direction, contrasts[j])
        aliased[j] = True
    return contrasts, aliased
