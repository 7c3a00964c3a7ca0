"""The pickled form of results and fits.

A pickle holds a format version and a tree of tagged field dictionaries, so it names no class
and no module but this one. Classes may move freely. To change a stored class's fields, raise
FORMAT, give the class a method that converts the older fields, and add an example under
tests/stored/.
"""

import dataclasses
from typing import Any, ClassVar

FORMAT = 4

_CLASSES: dict[str, type["Stored"]] = {}


class Stored:
    """Base of the dataclasses that pickle by tag: `class Fit(Stored, tag="fit")`."""

    _tag: ClassVar[str]

    def __init_subclass__(cls, tag: str | None = None) -> None:
        super().__init_subclass__()
        if tag is not None:
            cls._tag = tag
            _CLASSES[tag] = cls

    @classmethod
    def _from_format_1(cls, fields: dict[str, Any]) -> dict[str, Any]:
        """Format 2's fields from those that format 1 held, which are already unpacked."""
        return fields

    @classmethod
    def _from_format_2(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return fields

    @classmethod
    def _from_format_3(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return fields

    def __reduce__(self) -> tuple[Any, ...]:
        return load, (FORMAT, _pack(self))


def renamed(fields: dict[str, Any], **names: str) -> dict[str, Any]:
    """For migrations: `renamed(fields, old="new")`."""
    return {names.get(name, name): value for name, value in fields.items()}


def _pack(value: Any) -> Any:
    if isinstance(value, Stored) and dataclasses.is_dataclass(value):
        fields = {f.name: _pack(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"tag": value._tag, "fields": fields}
    return tuple(map(_pack, value)) if type(value) is tuple else value


def _unpack(value: Any, version: int) -> Any:
    if type(value) is tuple:
        return tuple(_unpack(item, version) for item in value)
    if type(value) is not dict:
        return value
    cls = _CLASSES[value["tag"]]
    fields = {name: _unpack(item, version) for name, item in value["fields"].items()}
    for older in range(version, FORMAT):
        fields = getattr(cls, f"_from_format_{older}")(fields)
    return cls(**fields)


def load(version: int, tree: Any) -> Any:
    """Rebuild a stored object. Every pickle names this function, so it must stay here."""
    if version > FORMAT:
        raise ValueError(
            f"this object was stored in format {version}, and this release reads formats up to "
            f"{FORMAT}; upgrade rpkrr"
        )
    return _unpack(tree, version)
