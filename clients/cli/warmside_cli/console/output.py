"""Prints for people and for programs. Control codes in users' text are escaped."""

import codecs
import dataclasses
import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import Any

from warmside.envelopes import format_time, sign

# Control codes, Unicode's line ends, and the codes that reorder text. Tabs, LF and CRLF are harmless.
_CONTROL = re.compile(r"[\0-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]|\r(?!\n)")


def printable(text: str) -> str:
    """The text as one line, with an escape for each character that cannot be seen."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def json_line(data: Any) -> bytes:
    """JSON that is one line for any reader, and is safe on a terminal."""
    document = json.dumps(data, ensure_ascii=False, default=_plain)
    return _CONTROL.sub(lambda found: f"\\u{ord(found[0]):04x}", document).encode(errors="backslashreplace") + b"\n"


def write_content(pieces: Iterable[bytes]) -> None:
    """Write users' bytes exactly, except to a terminal, which gets them as text with control codes escaped."""
    if not sys.stdout.isatty():
        sys.stdout.buffer.writelines(pieces)
        return
    for text in codecs.iterdecode(pieces, "utf-8", "backslashreplace"):
        sys.stdout.write(_CONTROL.sub(lambda found: printable(found[0]), text))


def print_json(data: Any) -> None:
    write_content([json_line(data)])
    sys.stdout.flush()


def print_value(value: Any) -> None:
    """Bytes as they are, and text or JSON with a line end."""
    if not isinstance(value, (bytes, str)):
        value = json.dumps(sign(value)["payload"], ensure_ascii=False)
    write_content([value if isinstance(value, bytes) else value.encode() + b"\n"])


def print_count(what: str, count: int, as_json: bool) -> None:
    print_json({what: count}) if as_json else print(f"{what}: {count}")


def print_fields(result: Any, as_json: bool) -> None:
    fields = result if isinstance(result, dict) else _plain(result)
    shown = [(name, format_time(value) if isinstance(value, datetime) else value) for name, value in fields.items()]
    print_json(fields) if as_json else print_table(("", ""), [row for row in shown if row[1] is not None])


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    cells = [[printable(str(cell)) for cell in row] for row in (header, *rows) if any(row)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


@contextmanager
def progress_bar(title: str, total: int, *, in_bytes: bool = False) -> Iterator[Callable[[int], None]]:
    """A function that shows how much is done, on standard error if that is a terminal."""
    from rich.console import Console
    from rich.progress import DownloadColumn, MofNCompleteColumn, Progress

    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), DownloadColumn(binary_units=True) if in_bytes else MofNCompleteColumn())
    with Progress(*columns, console=console, disable=not console.is_terminal) as progress:
        task = progress.add_task(title, total=total)
        yield lambda done: progress.update(task, completed=done)


def _plain(value: Any) -> Any:
    if isinstance(value, datetime):
        return format_time(value)
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
