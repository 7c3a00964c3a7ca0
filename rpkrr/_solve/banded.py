"""A model's largest curve, which is eliminated first if it has many of the model's functions.

Its inner B-splines have the banded matrix LLᵀ of `_ext/bands.pyx`, and leave the model's other
functions the matrix A − HᵀH, whose root is T. The whole root is then

    [T, 0; −L⁻ᵀHT, L⁻ᵀ].

For s B-splines and q others that costs s² + sq² + q³, and not (s + q)³.
"""

from dataclasses import dataclass

import numpy as np

from rpkrr._bases.hinges import Hinges
from rpkrr._ext.bands import Bands
from rpkrr._runtime.types import Array
from rpkrr._solve.factorisation import InverseRoot


@dataclass(frozen=True)
class BandedCurve:
    """The `hinges` of the `term`-th penalised term, which have these `places` among the functions.

    Their inner B-splines have these `rows` of X and this `gram` matrix, and `products` with the
    model's `others`.
    """

    term: int
    hinges: Hinges
    places: slice
    others: Array
    rows: slice
    gram: Array
    products: Array

    def root(self, gram: Array, ridge: Array, lengths: Array) -> InverseRoot | None:
        """As `InverseRoot.of`. There is none if a function is collinear: pivots must say which."""
        bands, others = Bands(self.hinges.places, self.gram, self.products), self.others
        if (half := bands.eliminated(ridge[self.places.start])) is None:
            return None
        left = gram[np.ix_(others, others)] - half.T @ half
        of_others = InverseRoot.of(left, ridge[others], lengths[others], intercept=True).matrix
        if of_others.shape[1] < len(others):
            return None
        matrix = np.zeros_like(gram)
        matrix[others, : len(others)] = of_others
        matrix[self.places] = bands.hinges_of(np.hstack([half @ -of_others, np.eye(len(half))]))
        # The B-splines lack each hinge's value at the ends, which the constant gives back.
        matrix[0] -= self.hinges.features[0, 1:] @ matrix[self.places]
        return InverseRoot(gram, ridge, np.sqrt(lengths + ridge), matrix)
