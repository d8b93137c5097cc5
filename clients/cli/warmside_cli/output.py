"""Prints for people and for programs. Users' text never reaches a terminal as control codes."""

import dataclasses
import json
import sys
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from warmside.envelopes import format_time


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def print_json(data: Any) -> None:
    write_bytes(json.dumps(data, ensure_ascii=False, default=_plain).encode() + b"\n")
    sys.stdout.flush()


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    cells = [[printable(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def write_bytes(data: bytes) -> None:
    sys.stdout.buffer.write(data)


def _plain(value: Any) -> Any:
    if isinstance(value, datetime):
        return format_time(value)
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
