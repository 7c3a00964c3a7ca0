"""One sample of the rows for the tests of all a model's terms.

It holds the rows that have influence on the model without its penalties, since that spans each null
and its test. Influence depends on the residuals too, so it serves only the nulls that leave nearly
the same ones as the whole model.
"""

from dataclasses import dataclass

import numpy as np

from rpkrr._fit.working_model import Regression
from rpkrr._sweep.sample import Sample

#: A null's residuals may differ by this share of their squares. The difference alone then makes
#: under 41 rows influential, and a curve can follow so few only if they have leverage.
_NEARLY = 0.01


@dataclass(frozen=True)
class SharedSample:
    whole: Regression
    sample: Sample

    def serving(self, null: Regression) -> Sample | None:
        if null.design is not self.sample.design:
            return None
        change = null.residuals.coef - self.whole.residuals.coef
        squares = np.sum(change * (self.whole.fit.gram @ change))
        return self.sample if squares < _NEARLY * self.whole.fit.rss[0] else None
