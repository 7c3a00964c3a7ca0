"""A description in one file: a zip archive of its JSON, and of its arrays in NumPy's format.

Nothing is compressed, so nothing that is read can be larger than the file. Nothing is unpickled.
"""

import json
import math
import os
import secrets
import shutil
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

DESCRIPTION = "rpkrr.json"
#: Booleans, integers, floats, times and text.
_PLAIN_KINDS = "biufMmU"


def _without_arrays(value: Any, arrays: list[Any]) -> Any:
    """JSON has no NaN and no infinity, so those are written out too."""
    if isinstance(value, dict):
        if value.get("type") == "object":
            raise TypeError(
                f"this cannot be saved, since it holds {value['value']!r}: a callable, or a label "
                "of a class of its own. Use a named kernel and plain labels, or pickle it"
            )
        return {key: _without_arrays(item, arrays) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_arrays(item, arrays) for item in value]
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"type": "array", "value": len(arrays) - 1}
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    return value


def _write_members(file: IO[bytes], text: str, arrays: list[Any]) -> None:
    """Every member has the same date, so that one result always gives the same bytes."""
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(DESCRIPTION), text)
        for place, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"{place}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def write(path: str | os.PathLike[str], version: int, description: Any) -> None:
    """The path holds the old file or the whole of the new one, whatever happens."""
    arrays: list[Any] = []
    text = json.dumps({"format": version, "result": _without_arrays(description, arrays)})
    target = Path(path).resolve()
    partial = target.with_name(f".rpkrr-{secrets.token_hex(8)}")
    try:
        with partial.open("xb") as file:
            if target.exists():
                shutil.copymode(target, partial)
            _write_members(file, text, arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def _array(archive: zipfile.ZipFile, name: str) -> Any:
    """Its header must promise no more than its member holds."""
    with archive.open(name) as member:
        if np.lib.format.read_magic(member) != (1, 0):
            raise ValueError(f"{name} is of another version")
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        left = archive.getinfo(name).file_size - member.tell()
        # An empty array takes no bytes, so its other sides are bounded apart.
        is_absurd = max(shape, default=0) > 2**31 or not dtype.itemsize
        if dtype.kind not in _PLAIN_KINDS or is_absurd or math.prod(shape) * dtype.itemsize != left:
            raise ValueError(f"{name} is not an array of the size and type that it claims")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def read(file: IO[bytes], require_format: Callable[[Any], None]) -> tuple[int, Any]:
    """The format's number, and the description."""
    size = file.seek(0, os.SEEK_END)
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        if DESCRIPTION not in archive.namelist():
            raise ValueError(f"it has no {DESCRIPTION}")
        if (
            any(one.compress_type for one in members)
            or sum(one.file_size for one in members) > size
        ):
            raise ValueError("its members are compressed, or claim more bytes than it has")
        arrays = {one.filename: None for one in members}

        def with_arrays(entries: dict[str, Any]) -> Any:
            if entries.get("type") == "array":
                name = f"{entries['value']}.npy"
                del arrays[name]  # So that none is read twice.
                return _array(archive, name)
            return float(entries["value"]) if entries.get("type") == "float" else entries

        text = archive.read(DESCRIPTION)
        require_format(json.loads(text)["format"])
        found = json.loads(text, object_hook=with_arrays)
        return found["format"], found["result"]
