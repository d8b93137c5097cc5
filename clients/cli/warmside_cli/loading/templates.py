"""Templates over a row's columns, such as `calendar:{year}`."""

import json
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

from warmside import InvalidArgument

_PART = re.compile(r"\{\{|\}\}|\{([^{}]+)\}|[{}]")


def folded(name: str) -> str:
    """Column names match whatever their case, their Unicode form and the spaces around them."""
    return unicodedata.normalize("NFC", name).strip().casefold()


def column(row: Mapping[str, Any], name: str) -> str:
    """The row's own spelling of a column's name."""
    found = [name] if name in row else [own for own in row if folded(own) == folded(name)]
    if not found:
        nests = any(isinstance(value, (dict, list)) for value in row.values())
        hint = "; if the rows are inside this object, make the file an array of them" if nests else ""
        raise InvalidArgument(f"there is no {name!r}; there are only {listed(row)}{hint}")
    if len(found) > 1:
        raise InvalidArgument(f"{name!r} could be any of {listed(found)}; spell it as the file does")
    return found[0]


def listed(names: Iterable[str]) -> str:
    return f"{', '.join(map(repr, names)):.200}" or "nothing"


class Template:
    """Unlike str.format, it allows dots and brackets in a column's name."""

    def __init__(self, text: str, flag: str) -> None:
        self._text = text
        parts = list(_PART.finditer(text))
        if any(len(part[0]) == 1 for part in parts):
            raise InvalidArgument(f"{flag} has a lone brace in {text!r}; write {{{{ or }}}} for a real one")
        self.columns = [part[1] for part in parts if part[1]]

    def fill(self, row: Mapping[str, Any]) -> str:
        return _PART.sub(lambda part: _as_text(row, part[1]) if part[1] else part[0][0], self._text)


def _as_text(row: Mapping[str, Any], name: str) -> str:
    value = row[column(row, name)]
    if isinstance(value, (dict, list)):
        raise InvalidArgument(f"{name!r} holds more than one value, and cannot be part of a key or a tag")
    if value is None or not str(value).strip():
        raise InvalidArgument(f"{name!r} is empty")
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return unicodedata.normalize("NFC", value.strip()) if isinstance(value, str) else json.dumps(value)
