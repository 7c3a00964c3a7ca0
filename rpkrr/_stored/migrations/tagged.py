"""Formats 1 to 3: trees of tuples and of nodes, which are {"tag": …, "fields": {…}}.

A field that had a default may be absent.
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

Fields: TypeAlias = dict[str, Any]


def node(tag: str, **fields: Any) -> Fields:
    return {"tag": tag, "fields": fields}


def renamed(fields: Fields, /, **names: str) -> Fields:
    """`renamed(fields, old="new")`."""
    return {names.get(name, name): value for name, value in fields.items()}


def rewritten(tree: Any, rules: Mapping[str, Callable[[Fields], Fields]]) -> Any:
    """A copy in which each node's fields have been through its tag's rule, the innermost first."""
    if type(tree) is tuple:
        return tuple(rewritten(item, rules) for item in tree)
    if type(tree) is not dict:
        return tree
    fields = {name: rewritten(item, rules) for name, item in tree["fields"].items()}
    return {"tag": tree["tag"], "fields": rules.get(tree["tag"], dict)(fields)}


def curves(fit: Fields) -> list[Fields]:
    """The fields of each curve of a fit, from format 2 on."""
    return [part["fields"]["curve"]["fields"] for part in fit["_predictor"]["fields"]["parts"]]


def encoding(fit: Fields, argument: str) -> Fields:
    encodings = (one["fields"] for one in curves(fit)[0]["encodings"])
    return next(one for one in encodings if one["argument"] == argument)


def column_names(fit: Fields, argument: str) -> tuple[str, ...]:
    columns = encoding(fit, argument)
    name = columns.get("alias") or argument
    if columns["names"]:
        return columns["names"]
    if columns["flat"]:
        return (name,)
    return tuple(f"{name}[{j}]" for j in range(len(columns["codes"])))
