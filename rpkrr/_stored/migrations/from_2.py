"""Format 2 to format 3."""

from typing import Any

import numpy as np

from rpkrr._stored.migrations import tagged
from rpkrr._stored.migrations.tagged import Fields, column_names, node


def _absorbed(fields: Fields) -> Fields:
    return {name: value for name, value in fields.items() if name != "column"}


def _with_levels(term: Fields, x: Fields) -> Fields:
    """A term, with the contrasts of its levels if it is a factor."""
    levels = x["codes"][term["columns"][0]]["fields"].get("levels", ())
    if len(term["columns"]) > 1 or len(levels) != len(term["centre"]):
        return term
    names = tuple(f"{term['name']}={level}" for level in levels[1:])
    identity = np.eye(len(levels))
    return term | {"coef_names": names, "coefficients": identity[1:] - identity[0]}


def _additive(fields: Fields) -> Fields:
    x = tagged.encoding(fields, "x")
    source = fields["_source"]["fields"] | {"y": column_names(fields, "y")}
    terms = (_with_levels(term["fields"], x) for term in fields.pop("_terms"))
    part = fields["_predictor"]["fields"]["parts"][0]["fields"] | {
        "terms": tuple(node("term", **term) for term in terms),
        "library": source["library"],
        "has_offset": bool(source["offset"]),
    }
    return fields | {
        "_predictor": node("predictor", parts=(node("fitted", **part),)),
        "_source": node("source", **source),
    }


def _test(fields: Fields) -> Fields:
    """It kept the names, the kernel and the family in the fit, if there was one."""
    fields = tagged.renamed(fields, fit="_fit")
    if fields["_fit"] is None:
        return fields | {"_kernel": "", "_family": ""}
    fit = fields["_fit"]["fields"]
    return fields | {
        "_x_names": column_names(fit, "x"),
        "_y_names": column_names(fit, "y"),
        "_kernel": " or ".join(dict.fromkeys(curve["kernel"] for curve in tagged.curves(fit))),
        "_family": fit.get("family", "gaussian"),
    }


def migrated(tree: Any) -> Any:
    rules = {"absorbed": _absorbed, "additive": _additive, "distance": _test, "adaptive": _test}
    return tagged.rewritten(tree, rules)
