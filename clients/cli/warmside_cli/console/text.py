"""Reads text files however they were saved."""

import codecs
import sys
from pathlib import Path

from warmside import InvalidArgument
from warmside.wire.paths import local_path
from warmside_common.korean import is_korean

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
    """Unicode in any form is recognised, and so is Korean in CP949. Other code pages must be named."""
    chosen = next((marked for mark, marked in _MARKS if data.startswith(mark)), None) or encoding or _guess(data)
    if chosen == "cp949" and not encoding:  # Chinese in GBK can look just the same.
        print(f"{name} is not Unicode, and is read as Korean (CP949)", file=sys.stderr)
    try:
        return data.decode(chosen)
    except LookupError:
        raise InvalidArgument(f"{chosen!r} is not an encoding; try one like cp1252 or shift_jis") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InvalidArgument(
            f"{name}, line {line}: this is not {chosen.upper()} text; save it as UTF-8{hint}"
        ) from None


def _guess(data: bytes) -> str:
    head = data[:1000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) * 8 > len(head) and min(even, odd) * 4 < max(even, odd) and len(head) > 2:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.decode()
    except UnicodeDecodeError:
        if is_korean(data):
            return "cp949"
    return "utf-8"
