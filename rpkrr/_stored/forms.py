"""A form says once how something is stored, and serves both to write and to read it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from rpkrr._stored import values


@dataclass(frozen=True)
class Form:
    """None is stored as None, in every form."""

    writer: Callable[[Any], Any]
    reader: Callable[[Any], Any]
    attribute: str | None = None

    def write(self, value: Any) -> Any:
        return None if value is None else self.writer(value)

    def read(self, stored: Any) -> Any:
        return None if stored is None else self.reader(stored)

    def at(self, attribute: str) -> "Form":
        """For an entry of a `record` whose attribute has another name than its key."""
        return replace(self, attribute=attribute)


VALUE = Form(values.plain, values.original)
LIST = Form(values.plain_list, values.original_list)


def each(form: Form) -> Form:
    """A tuple, as a list."""
    return Form(
        lambda items: [form.write(item) for item in items],
        lambda stored: tuple(form.read(item) for item in stored),
    )


def by_name(form: Form) -> Form:
    """A tuple of (name, item) pairs, as a dict."""
    return Form(
        lambda pairs: {str(name): form.write(item) for name, item in pairs},
        lambda stored: tuple((name, form.read(item)) for name, item in stored.items()),
    )


def record(make: Callable[..., Any], keys: str = "", /, **forms: Form) -> Form:
    """An object, as a dict of its attributes, from which `make` builds it again.

    The `keys`, between spaces, are those of single values. The others have their own `forms`.
    """
    forms = dict.fromkeys(keys.split(), VALUE) | forms
    entries = [(key, form.attribute or key, form) for key, form in forms.items()]
    return Form(
        lambda value: {key: form.write(getattr(value, name)) for key, name, form in entries},
        lambda stored: make(**{name: form.read(stored[key]) for key, name, form in entries}),
    )


class Choice:
    """An object of one of several classes, as a dict whose "type" says which."""

    def __init__(self) -> None:
        self.types: dict[type, str] = {}
        self._forms: dict[str, Form] = {}
        self.form = Form(self.write, self.read)

    def add(self, name: str, cls: type, keys: str = "", /, **forms: Form) -> None:
        """Store a class as a `record`."""
        self.add_form(name, cls, record(cls, keys, **forms))

    def add_form(self, name: str, cls: type, form: Form) -> None:
        self.types[cls] = name
        self._forms[name] = form

    def write(self, value: object) -> dict[str, Any]:
        if type(value) not in self.types:
            raise TypeError(f"{type(value).__name__} has no stored form")
        name = self.types[type(value)]
        return {"type": name} | self._forms[name].write(value)

    def read(self, stored: dict[str, Any]) -> Any:
        return self._forms[stored["type"]].read(stored)
