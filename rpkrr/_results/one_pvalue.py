"""A term of one coefficient is one hypothesis, so under a sandwich it has one p-value.

The table's test is at the null's fit, and holds for rare events. The coefficient's is at the whole
fit, and holds where a few rows decide it. The greater p-value holds if either does.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rpkrr._inference.evidence import Evidence
from rpkrr._results.estimates import Estimates
from rpkrr._results.prediction import Fitted
from rpkrr._results.tables import Row


def reconciled(
    rows: Sequence[Row], fitted: Fitted, names: Sequence[str], estimates: Estimates, separated: bool
) -> tuple[list[Row], tuple[tuple[str, float], ...]]:
    """The table's rows, and each such coefficient's name with its log p-value.

    `names` and `estimates` are those of all the fit's coefficients.

    The table's own stands if that test kept the family's variance. So it does in a `separated` fit,
    where an infinite coefficient has no Wald test (Hauck and Donner, 1977).
    """
    of_wald = dict(zip(names, estimates.log_pvalue.tolist(), strict=True))
    lone = {
        term.name: term.coef_names[0] for term in fitted.terms or () if len(term.coef_names) == 1
    }
    found, log_pvalues = list(rows), []
    for j, row in enumerate(rows):
        test, name = row.effect, lone.get(row.column)
        if name is None or not isinstance(test, Evidence) or np.isnan(of_wald[name]):
            continue
        if not (separated or np.isfinite(test.dispersion).all()):
            test = replace(test, log_pvalue=np.maximum(test.log_pvalue, of_wald[name]))
        found[j] = replace(row, effect=test)
        log_pvalues.append((name, float(test.log_pvalue[0])))
    return found, tuple(log_pvalues)
