"""Reads the files that a command is given."""

import json
from pathlib import Path

from warmside import InvalidArgument
from warmside.wire.paths import local_path

_ENCODINGS_WITH_A_BOM = ("utf-8-sig", "utf-16", "utf-32")


def read_bytes(path: Path | None, maximum: int | None = None) -> bytes:
    """A file or, with no path, standard input."""
    name = path or "standard input"
    try:
        with open(path or 0, "rb", closefd=bool(path)) as file:
            data = file.read(-1 if maximum is None else maximum + 1)
    except OSError as error:
        raise InvalidArgument(f"cannot read {name}: {error.strerror}") from None
    if maximum is not None and len(data) > maximum:
        raise InvalidArgument(f"{name} is too large: a value has at most 16 MiB")
    return data


def read_setting(path: Path) -> str:
    """Read a file that a setting names. No shell has expanded a ~ in a variable or a settings file."""
    return decode(read_bytes(local_path(path)), path)


def decode(data: bytes, name: object, encoding: str | None = None, hint: str = "") -> str:
    """Decode by the BOM, or else by `encoding`, or else as UTF-8."""
    marked = json.detect_encoding(data)
    chosen = marked if marked in _ENCODINGS_WITH_A_BOM else encoding or "utf-8"
    try:
        return data.decode(chosen)
    except LookupError:
        raise InvalidArgument(f"{chosen!r} is not an encoding; try one like cp1252 or shift_jis") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InvalidArgument(
            f"{name}, line {line}: this is not {chosen.upper()} text; save it as UTF-8{hint}"
        ) from None
