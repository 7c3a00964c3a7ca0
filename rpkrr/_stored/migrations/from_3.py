"""Format 3 to format 4: from tagged nodes to a description.

Columns keep their positions, which format 4 allows in place of their names.
"""

import ast
import math
from collections.abc import Callable
from itertools import accumulate
from typing import Any

import numpy as np

from rpkrr._stored import values
from rpkrr._stored.migrations.tagged import Fields, renamed

#: The "type" of each tag that has one.
_TYPES = {
    "fit": "kernel ridge fit",
    "additive": "additive fit",
    "distance": "distance test",
    "adaptive": "adaptive test",
    "independence": "independence test",
    "gram": "sketch gram",
    "bernoulli": "sobolev",
    "given": "dense",
    "compressed": "compressed rows",
    "warp": "asinh",
    "wrap": "cycle",
} | {
    tag: tag
    for tag in (
        *("rates", "eigen tail", "satisfiability", "radial", "custom", "layers", "seeded"),
        *("b-splines", "indicators", "tensor", "multiplied"),
        *("expansion", "spline", "local", "coordinates", "composed", "monomials", "stack"),
    )
}

_FIT: Fields = {"theta": None, "power": None, "likelihoods": None, "omitted": 0}
_TEST: Fields = {"tolerance": 0.0, "omitted": 0}
_TEST |= dict.fromkeys(["distance", "carriers", "shape", "dispersion"])
_FAMILY: Fields = {
    "name": "gaussian",
    "theta": math.inf,
    "other_link": 0,
    "power": 1.5,
    "held": False,
    "phi": None,
}
#: What stands for the fields that are new, or that formats 1 and 2 lacked.
_DEFAULTS: dict[str, Fields] = {
    "fit": _FIT | {"family": "gaussian"},
    "additive": _FIT | {"call": None, "random_sd": [], "log_pvalues": []},
    "distance": _TEST,
    "adaptive": _TEST,
    "source": {"y": [], "weights": [], "groups": []},
    "additive call": {"recipes": []},
    "fitted": {
        "spread": None,
        "weighted": False,
        "has_offset": False,
        "terms": None,
        "library": "",
        "sums": None,
    },
    "curve": {"family": None, "absorbed": None, "aliases": None},
    "family": _FAMILY,
    "term": {
        "argument": "x",
        "coef_names": [],
        "coefficients": np.empty((0, 0)),
        "occupied": None,
        "shape": None,
    },
    "absorbed": {"aliases": None, "root": None, "crossing": None, "changes": None, "shares": None},
    "specification": {"slopes": [], "intercept": True, "shape": None},
    "uncertainty": {"influence": [], "levels": None, "doubt": None, "for_bands": None},
    "outline": {"given": np.empty(0), "marginals": []},
    "marginal": {"labelled": False},
    "encoding": {"alias": None, "recipe": None},
    "code": {"zone": None},
    "side": {"absorbed": None, "crossed": [], "random": False, "apart": []},
    "expansion": {"whitener": None},
    "b-splines": {"warp": None, "slant": None, "by_tangents": False},
    "radial": {"bounds": None},
    "bernoulli": {"bounds": None},
}

_LINKS = {"gaussian": ("identity", "log"), "binomial": ("logit", "probit", "cloglog")}
_KERNELS = "Gaussian", "Matern", "PeriodicSobolev", "Sobolev"


def _with_logic_for_bits(code: str) -> str:
    """The code in which &, | and ~ take any number but 0 for true, as format 3 had them."""
    tree = ast.parse(code, mode="eval")

    def truth(node: ast.expr) -> ast.expr:
        return ast.Compare(node, [ast.NotEq()], [ast.Constant(0)])

    for node in list(ast.walk(tree)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            node.left = truth(node.left)
            node.right = truth(node.right)
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
            node.operand = truth(node.operand)
    return ast.unparse(tree)


def _derived(fields: Fields) -> Fields:
    """Its arithmetic was all in float64."""
    if fields["code"] is None:
        return fields | {"types": []}
    float64: Fields = {"kind": "float64", "labelled": False, "order": [], "zone": None}
    types = [float64] * len(fields["columns"])
    return fields | {"code": _with_logic_for_bits(fields["code"]), "types": types}


def _family(fields: Fields) -> Fields:
    fields = renamed(fields, held="power_held", other_link="link")
    return fields | {"link": _LINKS.get(fields["name"], ("log",))[fields["link"]]}


def _specification(fields: Fields) -> Fields:
    return fields | {"argument": "covariates" if fields["kind"] == "random" else "x"}


def _call(fields: Fields) -> Fields:
    fields = renamed(fields, specified="terms", size="sketch_size")
    return fields | {"recipes": dict(fields["recipes"])}


def _with_indicators(basis: Fields, levels: dict[int, int]) -> Fields:
    """The basis, and after it the indicators of these covariates."""
    if not levels:
        return basis
    parts = [
        {"type": "indicators", "argument": "covariates", "column": j, "width": count}
        for j, count in levels.items()
    ]
    before = basis["parts"] if basis["type"] == "stack" else [basis]
    return {"type": "stack", "parts": [*before, {"type": "local", "parts": parts}]}


def _with_dummies_apart(curve: Fields) -> Fields:
    """The covariates' dummies were among the whitened columns Z = (raw − mean) @ whitener.

    They now end the basis, and Z is the other raw columns less their means.
    """
    old = curve["design"]["linear"]
    intercept, levels, whitener = bool(old["intercept"]), old["levels"], old["whitener"]
    absorbed = [] if old["absorbed"] is None else [old["absorbed"], *old["crossed"]]
    numbers = [j for j, count in enumerate(levels) if not count]
    dummies = {j: k for j, k in enumerate(levels) if k and j not in absorbed + old["apart"]}
    dense = len(old["powers"]) + len(numbers)
    constant = len(curve["coef"]) - 1 - whitener.shape[1]
    starts = list(accumulate(dummies.values(), initial=constant))
    # Beside an intercept, a factor's first level had no column.
    had_columns = np.ones(starts[-1] - constant, bool)
    had_columns[[start - constant for start in starts[:-1]]] = not intercept

    def moved(rows: Any) -> Any:
        raw = whitener @ rows[constant + 1 :]
        of_levels = np.zeros((len(had_columns), rows.shape[1]))
        of_levels[had_columns] = raw[dense:]
        ones = rows[constant] - old["mean"][dense:] @ raw[dense:]
        return np.vstack([rows[:constant], of_levels, ones, raw[:dense]])

    linear = {key: old[key] for key in ("powers", "x_scaling", "mean", "whitener")}
    linear |= {"numbers": numbers, "covariate_scaling": old["covariate_scaling"][:, numbers]}
    if dummies:
        linear |= {"mean": old["mean"][:dense], "whitener": np.eye(dense)}
        keys = "coef", "null_coef", "to_coordinates", "aliases"
        curve = curve | {key: moved(curve[key]) for key in keys if curve[key] is not None}
    design = {
        "basis": _with_indicators(curve["design"]["basis"], dummies),
        "linear": linear,
        "intercept": intercept,
        "factors": {
            "argument": "covariates",
            "columns": absorbed,
            # A random factor's tables end with a new level.
            "counts": [levels[j] + old["random"] for j in absorbed],
            "terms": [[[None]]] if old["random"] else [],
        },
        "dummies": [
            {"argument": "covariates", "column": j, "start": start}
            for j, start in zip(dummies, starts, strict=False)
        ],
    }
    return curve | {"design": design}


def _model(fields: Fields) -> Fields:
    """A part and its curve as one, with each term's coefficients beside the term."""
    curve = _with_dummies_apart(fields.pop("curve"))
    coef = curve["coef"]
    constant = len(coef) - 1 - curve["design"]["linear"]["whitener"].shape[1]
    in_no_term = np.ones(constant, bool)
    for term in fields["terms"] or ():
        own = slice(term["start"], term["start"] + len(term["centre"]))
        term["coef"] = coef[own]
        in_no_term[own] = False
    curve["coef"] = {
        "in_no_term": coef[:constant][in_no_term],
        "intercept": coef[constant],
        "linear": coef[constant + 1 :],
    }
    curve["family"] = curve["family"] or _family(_FAMILY)
    return fields | curve


def _predictor(fields: Fields) -> Fields:
    """Each part had a copy of the inputs."""
    copies = [model.pop("encodings") for model in fields["parts"]]
    return {"inputs": copies[0], "models": fields["parts"]}


def _additive(fields: Fields) -> Fields:
    fields |= {key: dict(fields[key]) for key in ("table", "random_sd", "log_pvalues")}
    variances = {name: np.array([[sd**2]]) for name, sd in fields["random_sd"].items()}
    return fields | {"random_covariance": variances}


#: Each takes a node's fields, which are already in format 4.
_RULES: dict[str, Callable[[Fields], Fields]] = {
    "derived": _derived,
    "family": _family,
    "specification": _specification,
    "additive call": _call,
    "term": lambda fields: renamed(fields, coefficients="contrasts"),
    "fitted": _model,
    "predictor": _predictor,
    "additive": _additive,
    "distance from the null": lambda fields: fields | {"undecided": 0 * fields["least"]},
}


def migrated(tree: Any) -> Any:
    if type(tree) is tuple:
        return [migrated(item) for item in tree]
    if type(tree) is list:
        return values.plain_list(tree)
    cls = type(tree)
    if cls.__module__ == "rpkrr" and cls.__name__ in _KERNELS:  # These were pickled as objects.
        return {"type": cls.__name__} | {key: migrated(item) for key, item in vars(tree).items()}
    if cls is not dict:
        return values.plain(tree)
    tag = tree["tag"]
    fields = {name.lstrip("_"): migrated(item) for name, item in tree["fields"].items()}
    fields = _RULES.get(tag, dict)(_DEFAULTS.get(tag, {}) | fields)
    return {"type": _TYPES[tag]} | fields if tag in _TYPES else fields
