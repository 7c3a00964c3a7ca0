"""Format 1 to format 2."""

import math
from functools import partial
from typing import Any

import numpy as np

from rpkrr._stored.migrations.tagged import Fields, column_names, node, renamed, rewritten


def _in_words(kernel: Fields) -> str:
    fields = kernel["fields"]
    if kernel["tag"] == "radial":
        return "Gaussian" if fields["nu"] == math.inf else f"Matérn {fields['nu']}"
    if kernel["tag"] == "bernoulli":
        return f"{'periodic ' * fields['periodic']}Sobolev of order {fields['order']}"
    return "custom"


def _linear(fields: Fields) -> Fields:
    return renamed(fields, x_frame="x_scaling", covariate_frame="covariate_scaling", mix="whitener")


def _curve(fields: Fields) -> Fields:
    curved = fields["on_basis"]
    return {
        "encodings": fields["encodings"],
        "kernel": _in_words(fields["kernel"]),
        "design": node("design", basis=fields["basis"], linear=fields["side"]),
        "origin": fields["offset"],
        "coef": np.vstack([curved, fields["on_side"]]),
        "null_coef": np.vstack([np.zeros_like(curved), fields["null_side"]]),
        "to_coordinates": fields["to_coordinates"],
        "uncertainty": node("uncertainty", covariance=fields["covariance"], dof=fields["dof"]),
    }


def _fit(fields: Fields) -> Fields:
    curve = fields.pop("_curve")
    responses = np.arange(len(curve["fields"]["origin"]))
    part = node("fitted", responses=responses, curve=curve, digest=fields.pop("_outline"))
    return fields | {"_predictor": node("predictor", parts=(part,))}


def _test(fields: Fields) -> Fields:
    """It tried one kernel, or one for each order."""
    names = column_names(fields["fit"]["fields"], "x")
    components = np.full(np.shape(fields["lams"]), names[0] if len(names) == 1 else "all columns")
    component = components[0]
    if "orders" in fields:
        component = np.char.add("order ", np.asarray(fields["order"]).astype(str))
        labels = [f"order {order}" for order in fields["orders"]]
        components = np.broadcast_to(labels, components.shape[::-1]).T
    component = component if np.ndim(component) else str(component)
    return fields | {"component": component, "components": components}


def migrated(tree: Any) -> Any:
    return rewritten(
        tree,
        {
            "expansion": partial(renamed, mix="sketch_matrix"),
            "side": _linear,
            "curve": _curve,
            "fit": _fit,
            "distance": _test,
            "adaptive": _test,
        },
    )
