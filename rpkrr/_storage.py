"""The pickled form of results and fits.

A pickle holds a format version and a tree of tagged field dictionaries, so it names no class
and no module but this one. Classes may move freely. To change a stored class's fields, raise
FORMAT, convert older trees in `load`, and add an example under tests/stored/.
"""

import dataclasses
from typing import Any, ClassVar

FORMAT = 1

_CLASSES: dict[str, type] = {}


class Stored:
    """Base of the dataclasses that pickle by tag: `class Fit(Stored, tag="fit")`."""

    _tag: ClassVar[str]

    def __init_subclass__(cls, tag: str | None = None) -> None:
        super().__init_subclass__()
        if tag is not None:
            cls._tag = tag
            _CLASSES[tag] = cls

    def __reduce__(self) -> tuple[Any, ...]:
        return load, (FORMAT, _pack(self))


def _pack(value: Any) -> Any:
    if isinstance(value, Stored) and dataclasses.is_dataclass(value):
        fields = {f.name: _pack(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"tag": value._tag, "fields": fields}
    return tuple(map(_pack, value)) if type(value) is tuple else value


def _unpack(value: Any) -> Any:
    if type(value) is dict:
        return _CLASSES[value["tag"]](**{k: _unpack(v) for k, v in value["fields"].items()})
    return tuple(map(_unpack, value)) if type(value) is tuple else value


def load(version: int, tree: Any) -> Any:
    """Rebuild a stored object. Every pickle names this function, so it must stay here."""
    if version > FORMAT:
        raise ValueError(
            f"this object was stored in format {version}, and this release reads formats up to "
            f"{FORMAT}; upgrade rpkrr"
        )
    return _unpack(tree)
