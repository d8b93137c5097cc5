"""What a reader finds in a file, and the readers of JSON Lines and of a JSON array."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from warmside import InvalidArgument
from warmside.wire.values import parse_json

_START_OF_A_MEMBER = re.compile(r"[^\s,]")


@dataclass(frozen=True)
class Fault:
    line: int
    cause: str


@dataclass(frozen=True)
class Title:
    line: int


Row = tuple[int, dict[str, Any]]
"""The line on which a row starts, and its cells by name."""


def json_lines(text: str) -> Iterator[Row | Fault]:
    with suppress(json.JSONDecodeError, RecursionError):
        start = len(text) - len(text.lstrip())
        if "\n" in text[start : json.JSONDecoder(parse_int=len).raw_decode(text, start)[1]]:
            cause = "starts an object that spans lines; give an array of objects, or one object on each line"
            yield Fault(1 + text.count("\n", 0, start), cause)
            return
    # Not splitlines(), because it also splits at characters that JSON strings may contain.
    for number, line in enumerate(re.split(r"\r\n|\n|\r", text), start=1):
        if line := line.strip().removeprefix("\ufeff"):  # Concatenated files have a BOM in each part.
            yield _json_row(number, line)


def json_array(text: str) -> Iterator[Row | Fault]:
    text = re.sub(r"\r\n?", "\n", text)
    decoder, line, counted = json.JSONDecoder(parse_int=len), 1, 0  # It only finds where each member ends.
    try:
        members = decoder.decode(text)
    except (json.JSONDecodeError, RecursionError) as error:
        yield Fault(getattr(error, "lineno", 1), f"is not valid JSON: {getattr(error, 'msg', 'it is nested too deep')}")
        return
    end = text.index("[") + 1
    for _ in members:
        start = next(_START_OF_A_MEMBER.finditer(text, end)).start()
        end = decoder.raw_decode(text, start)[1]
        line, counted = line + text.count("\n", counted, start), start
        yield _json_row(line, text[start:end])


def _json_row(line: int, document: str) -> Row | Fault:
    try:
        row = parse_json(document)
    except InvalidArgument as error:
        return Fault(line, re.sub(r"^the value |line 1 (?=column)| \(char \d+\)", "", str(error)))
    return (line, row) if isinstance(row, dict) else Fault(line, "is not a JSON object")
