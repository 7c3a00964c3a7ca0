"""A fit's arguments as SQL over the table's own columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from rpkrr._input.encoding import Encoding
from rpkrr._results.sql.dialects import Dialect, UnwritableError, Value
from rpkrr._results.sql.transforms import Source, Transform


@dataclass(frozen=True)
class Columns:
    """Each argument of the `inputs` reads the table's columns of these `names`.

    `flags` are the places of the numbers that may have been booleans. `used` gathers the columns.
    """

    dialect: Dialect
    inputs: Mapping[str, Encoding]
    names: Mapping[str, Sequence[str]]
    flags: set[tuple[str, int]]
    used: dict[str, None] = field(default_factory=dict)

    def _quoted(self, argument: str, j: int) -> str:
        if not self.names.get(argument):
            raise UnwritableError(f"has no column's name, since {argument} was given as an array")
        found = self.dialect.column(self.names[argument][j])
        self.used[found] = None
        return found

    def _derived(self, argument: str, j: int) -> Value:
        encoding = self.inputs[argument]
        assert encoding.recipe is not None
        derived, sources = encoding.recipe.derived[j - encoding.recipe.kept], []
        for place, k in enumerate(derived.columns):
            code = encoding.codes[k] if encoding.recipe.kept else None
            known = (code.kind, code.levels) if code else ()
            sources.append(Source(self._quoted(argument, k), derived.type_of(place), *known))
        return Transform(self.dialect, sources).of(derived.code or "")

    def number(self, argument: str, j: int) -> Value:
        """Column j, as the fit reads it."""
        encoding, dialect = self.inputs[argument], self.dialect
        if encoding.recipe and j >= encoding.recipe.kept:
            return self._derived(argument, j)
        code, column = encoding.codes[j], self._quoted(argument, j)
        if code.kind == "datetime":
            return dialect.seconds(column, code.origin)
        if code.kind == "timedelta":
            return dialect.duration(column)
        if (argument, j) in self.flags:
            return dialect.flag_as_float(column)
        return dialect.as_float(f"{column} - ({code.origin})" if code.origin else column)

    def lookup(self, argument: str, j: int, values: Sequence[Value]) -> str:
        """The value of each of a factor's levels. Any further one is that of a new level."""
        encoding, places = self.inputs[argument], [j]
        if encoding.recipe and j >= encoding.recipe.kept:
            places = list(encoding.recipe.derived[j - encoding.recipe.kept].columns)
        levels, columns = encoding.codes[j].levels, [self._quoted(argument, k) for k in places]
        new = values[-1] if len(values) > len(levels) else None
        return self.dialect.lookup(columns, levels, values[: len(levels)], new)
