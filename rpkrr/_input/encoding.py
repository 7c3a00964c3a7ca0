"""How each column of an argument becomes float64, the same way at fit and at prediction."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rpkrr._input.columns import Columns, Labels, to_labels
from rpkrr._runtime import limits
from rpkrr._runtime.types import Array
from rpkrr._storage import Stored

_NUMBER_LIKE = re.compile(r"\s*[-+−(]?[$€£]?\s*[\d.,' ]*\d[\d.,' ]*([eE][-+]?\d+)?\s*[%$€£)]?\s*")
_SECOND = np.timedelta64(1, "s")


@dataclass(frozen=True)
class Code(Stored, tag="code"):
    """One column's kind: number, datetime, timedelta, text, category, or empty.

    Times are read in seconds. `origin` is subtracted first, in integers, because float64
    cannot tell neighbouring timestamps near 1e18 apart. Labels become positions in `levels`.
    """

    kind: str
    origin: int = 0
    levels: tuple[Any, ...] = ()

    @property
    def labelled(self) -> bool:
        return self.kind in ("text", "category")


@dataclass(frozen=True)
class Encoding(Stored, tag="encoding"):
    argument: str
    codes: tuple[Code, ...]
    names: tuple[str, ...] | None
    flat: bool

    @property
    def labels(self) -> tuple[str, ...]:
        """A name for each column, for results and plots."""
        if self.names:
            return self.names
        if self.flat:
            return (self.argument,)
        return tuple(f"{self.argument}[{j}]" for j in range(len(self.codes)))

    @property
    def origins(self) -> Array:
        return np.array([code.origin for code in self.codes], float)

    def where(self, j: int) -> str:
        """Name column j in an error."""
        if self.names:
            return f"{self.argument} column {self.names[j]!r}"
        return self.argument if self.flat else f"{self.argument} column {j}"


def _first_value(column: Array) -> Any:
    for start in range(0, len(column), 1024):
        values = np.ma.compressed(column[start : start + 1024])
        values = values[values == values]
        if len(values):
            return values[0]
    return None


def _describe_column(column: Array) -> Code:
    plain_floats = column.dtype.kind == "f" and len(column) and column[0] == column[0]
    first: Any = 0.0 if plain_floats else _first_value(column)
    if first is None:
        return Code("empty")
    if column.dtype.kind == "M":
        return Code("datetime", int(np.datetime64(first, "s").astype(np.int64)))
    if column.dtype.kind == "m":
        return Code("timedelta")
    large = column.dtype.kind in "iu" and abs(int(first)) > 2**52
    return Code("number", int(first) if large else 0)


def describe(columns: Columns, argument: str) -> Encoding:
    """Describe an argument, or one partition of it."""
    codes = []
    for piece in columns.pieces:
        if not isinstance(piece, Labels):
            codes += [_describe_column(column) for column in piece.T]
        elif piece.levels:
            levels = () if argument == "groups" else piece.levels[: limits.NULL_TERMS + 1]
            codes.append(Code("category" if piece.declared else "text", 0, levels))
        else:
            codes.append(Code("empty"))
    return Encoding(argument, tuple(codes), columns.names, columns.flat)


def _check_labels(code: Code, argument: str, where: str) -> None:
    if argument == "groups":
        return
    texts = [level for level in code.levels if isinstance(level, str)]
    numeric = [text for text in texts if _NUMBER_LIKE.fullmatch(text)]
    count = len(numeric) + sum(isinstance(level, int | float) for level in code.levels)
    if code.kind == "text" and 2 * count >= len(code.levels):
        hint = ", or to a categorical type if they are labels" if argument == "covariates" else ""
        example = (numeric or texts or code.levels)[0]
        raise TypeError(
            f"{where} holds numbers as text, such as {example!r}; convert it to numbers{hint}"
        )
    if argument != "covariates":
        kind = "categories" if code.kind == "category" else "text or other objects"
        raise TypeError(
            f"{where} holds {kind}, such as {code.levels[0]!r}, not numbers; only covariates "
            "and groups may be categorical"
        )
    if len(code.levels) > limits.NULL_TERMS:
        raise ValueError(
            f"{where} has more categories than the limit of {limits.NULL_TERMS:,}; merge rare "
            'ones, or pass it as groups with errors="cluster"'
        )


def settle(parts: Sequence[Encoding], shiftable: bool) -> Encoding:
    """Merge the partitions' descriptions and refuse what the argument cannot hold.

    An origin is kept only if `shiftable`: if the model can absorb it.
    """
    first = parts[0]
    codes = []
    for j in range(len(first.codes)):
        found = [part.codes[j] for part in parts if part.codes[j].kind != "empty"]
        code = next((one for one in found if one.labelled), found[0] if found else Code("number"))
        if code.labelled:
            levels = {level for one in found for level in one.levels}
            ordered = sorted(levels, key=lambda v: (0, v) if type(v) is int else (1, str(v)))
            code = replace(code, levels=tuple(ordered))
            _check_labels(code, first.argument, first.where(j))
        codes.append(code if shiftable else replace(code, origin=0))
    return replace(first, codes=tuple(codes))


def match(given: Encoding, fitted: Encoding) -> None:
    """Refuse to predict on columns other than those that were fitted."""
    name = fitted.argument
    if len(given.codes) != len(fitted.codes):
        raise ValueError(
            f"{name} has {len(given.codes)} columns, but the fit has {len(fitted.codes)}"
        )
    if given.names and fitted.names and given.names != fitted.names:
        raise ValueError(
            f"{name} has columns {list(given.names)}, but the fit has {list(fitted.names)}"
        )
    for j, (new, old) in enumerate(zip(given.codes, fitted.codes, strict=True)):
        if not old.labelled and new.kind not in (old.kind, "empty"):
            raise TypeError(f"{given.where(j)} holds {new.kind} values, but the fit {old.kind}s")


def _numbers(matrix: Array, origins: list[int]) -> Array:
    if isinstance(matrix, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(matrix), np.nan, _numbers(matrix.data, origins))
    kind = matrix.dtype.kind
    if kind == "M":
        matrix = (matrix - np.array(origins, "M8[s]")) / _SECOND
    elif kind == "m":
        matrix = matrix / _SECOND
    elif any(origins) and kind in "iu" and matrix.itemsize == 8:
        # In halves, so that no difference overflows.
        high, low = np.array([divmod(origin, 2**32) for origin in origins], float).T
        matrix = ((matrix >> 32) - high) * 2.0**32 + ((matrix & 0xFFFFFFFF) - low)
    elif any(origins):
        matrix = matrix - np.array(origins, float)
    matrix = np.ascontiguousarray(matrix, np.float64)
    return matrix if matrix.flags.aligned else matrix.copy()


def _key(level: Any) -> int:
    """A number for a group's label that is the same in every process."""
    return int.from_bytes(hashlib.blake2b(repr(level).encode(), digest_size=6).digest())


class Reader:
    """Converts any rows of one argument, with NaN for missing values."""

    def __init__(self, columns: Columns, encoding: Encoding) -> None:
        self._pieces: list[tuple[Array, Array | list[int]]] = []
        j = 0
        for piece in columns.pieces:
            width = 1 if isinstance(piece, Labels) else piece.shape[1]
            codes = encoding.codes[j : j + width]
            if isinstance(piece, Labels):
                self._add_labels(piece, encoding, j)
            elif not any(code.labelled for code in codes):
                self._pieces.append((piece, [code.origin for code in codes]))
            else:  # Categories that were fitted as such, now given as plain numbers.
                for c, code in enumerate(codes):
                    if code.labelled:
                        labels = to_labels(piece[:, c].tolist(), encoding.argument)
                        self._add_labels(labels, encoding, j + c)
                    else:
                        self._pieces.append((piece[:, c : c + 1], [code.origin]))
            j += width

    def _add_labels(self, labels: Labels, encoding: Encoding, j: int) -> None:
        if encoding.argument == "groups":
            values = [_key(level) for level in labels.levels]
        else:
            known = {level: i for i, level in enumerate(encoding.codes[j].levels)}
            for level in labels.levels:
                if level not in known:
                    raise ValueError(f"{encoding.where(j)} has {level!r}, which the fit never saw")
            values = [known[level] for level in labels.levels]
        self._pieces.append((labels.codes[:, None], np.array([*values, np.nan])))

    def read(self, rows: slice | Array) -> Array:
        """The result may be a view of the caller's array, and must not be written to."""
        parts = [
            _numbers(values[rows], rule) if isinstance(rule, list) else rule[values[rows]]
            for values, rule in self._pieces
        ]
        return parts[0] if len(parts) == 1 else np.hstack(parts)
