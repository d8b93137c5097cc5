"""Reads text files however they were saved."""

import codecs
from pathlib import Path

from warmside import InvalidArgument

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, most: int | None = None) -> bytes:
    """At most one byte more than `most`, which tells that there is too much."""
    try:
        with open(path, "rb") as file:
            return file.read(-1 if most is None else most + 1)
    except OSError as error:
        raise InvalidArgument(f"cannot read {path}: {error.strerror}") from None


def decode(data: bytes, name: object, encoding: str | None = None) -> str:
    """Unicode in any form is recognised, and so is Korean in CP949. Other code pages must be named."""
    chosen = next((marked for mark, marked in _MARKS if data.startswith(mark)), None) or encoding or _guess(data)
    try:
        return data.decode(chosen)
    except LookupError:
        raise InvalidArgument(f"{chosen!r} is not an encoding; try one like cp1252 or shift_jis") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InvalidArgument(f"{name}, line {line}: this is not {chosen.upper()} text; save it as UTF-8") from None


def _guess(data: bytes) -> str:
    head = data[:1000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) * 8 > len(head):
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.decode()
    except UnicodeDecodeError:
        if _is_korean(data):
            return "cp949"
    return "utf-8"


def _is_korean(data: bytes) -> bool:
    """Much in other code pages is valid CP949 too, but comes out as Hanja or as rare syllables."""
    try:
        letters = [letter for letter in data.decode("cp949") if not letter.isascii() and letter.isalpha()]
    except UnicodeDecodeError:
        return False
    common = sum("가" <= letter <= "힣" and len(letter.encode("euc-kr")) == 2 for letter in letters)
    return common > 0 and common >= 0.9 * len(letters)
