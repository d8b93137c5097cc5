"""The rows of a CSV, a JSON Lines or a JSON file, with the lines on which they start."""

import csv
import io
import json
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

from warmside import InvalidArgument
from warmside.wire.limits import MAX_VALUE_BYTES
from warmside.wire.values import parse_json
from warmside_cli.loading.non_data_rows import find_non_data_rows
from warmside_cli.loading.templates import folded, listed

_DELIMITERS = ",;\t|"
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[ \t]*(?=[\r\n])', re.IGNORECASE)
_MAX_ROWS_ABOVE_THE_HEADER = 20
_START_OF_A_MEMBER = re.compile(r"[^\s,]")
_END_OF_FILE_MARKS = "\x1a\0"


@dataclass(frozen=True)
class Fault:
    line: int
    cause: str


@dataclass(frozen=True)
class Skipped:
    """A row that is not data."""

    line: int
    what: str


Row = tuple[int, dict[str, Any]]


def json_lines(text: str) -> Iterator[Row | Fault]:
    # Not splitlines(), because it also splits at characters that JSON strings may contain.
    for number, line in enumerate(re.split(r"\r\n|\n|\r", text.rstrip(_END_OF_FILE_MARKS)), start=1):
        if line := line.strip().removeprefix("\ufeff"):  # Concatenated files have a BOM in each part.
            yield _json_row(number, line)


def json_array(text: str) -> Iterator[Row | Fault]:
    text = re.sub(r"\r\n?", "\n", text.rstrip(_END_OF_FILE_MARKS))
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


def csv_rows(
    text: str, needed: Sequence[str], delimiter: str | None, *, all_rows: bool = False
) -> Iterator[Row | Fault | Skipped]:
    """Cells stay text. The header is the first row that has all the `needed` columns."""
    csv.field_size_limit(MAX_VALUE_BYTES)
    text = text.rstrip(_END_OF_FILE_MARKS)
    if declared := _DECLARED_DELIMITER.match(text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    header_line, header, delimiter = _find_header(text, needed, delimiter or _DELIMITERS)
    names = [name for name in header if name]
    if repeated := [name for place, name in enumerate(names) if name in names[:place]]:
        yield Fault(header_line, f"the header has {repeated[0]!r} twice")
        return
    width = max(place for place, name in enumerate(header, start=1) if name)
    records = list(_records(text, delimiter))
    body = [
        each for each in records if not isinstance(each, Fault) and each[0] > header_line and _names(each[1]) != header
    ]
    key_columns = {place for place, name in enumerate(header) if folded(name) in map(folded, needed)}
    non_data = {} if all_rows else find_non_data_rows(body, key_columns)
    for record in records:
        if isinstance(record, Fault):
            yield record
            continue
        line, cells = record
        if line == header_line:
            continue
        if line < header_line or (len(names) > 1 and _names(cells) == header):  # Joined files repeat the header.
            yield Skipped(line, "a title or a second header")
            continue
        if line in non_data:
            yield Skipped(line, f"{non_data[line]} (--all-rows loads it)")
            continue
        unnamed = [cell for name, cell in zip([*header, *[""] * len(cells)], cells, strict=False) if cell and not name]
        if len(cells) < width or (unnamed and len(cells) > width):
            yield Fault(line, f"has {len(cells)} cell{'s' * (len(cells) != 1)}, but the header names {width}")
        elif unnamed:
            yield Fault(line, f"{unnamed[0]!r:.80} is in a column that has no name")
        else:
            yield line, {name: cell for name, cell in zip(header, cells, strict=False) if name}


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]] | Fault]:
    """The non-empty records, with their cells stripped. A quoted cell may span lines."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True)
    while True:
        line = reader.line_num + 1
        try:
            cells = [cell.strip().replace("\r\n", "\n") for cell in next(reader)]
        except StopIteration:
            return
        except csv.Error as error:
            yield Fault(line, f"a quoted cell is broken: {error}")
        else:
            if any(cells):
                yield line, cells


def _names(cells: list[str]) -> list[str]:
    return [unicodedata.normalize("NFC", cell.removeprefix("\ufeff").strip()) for cell in cells]


def _find_header(text: str, needed: Sequence[str], delimiters: str) -> tuple[int, list[str], str]:
    wanted = set(map(folded, needed))
    candidates, first_rows = [], []
    for delimiter in delimiters:
        records = (record for record in _records(text, delimiter) if not isinstance(record, Fault))
        for place, (line, cells) in enumerate(islice(records, _MAX_ROWS_ABOVE_THE_HEADER if wanted else 1)):
            if place == 0:
                first_rows.append(_names(cells))
            if wanted <= set(map(folded, cells)):
                candidates.append((line, _names(cells), delimiter))
            if sum(map(bool, cells)) > 1 and wanted <= set(map(folded, cells)):
                break
    with suppress(ValueError):
        # Choose the widest row, so that a title or a wrong delimiter's single column is not taken for the header.
        return min(candidates, key=lambda candidate: (-sum(map(bool, candidate[1])), candidate[0]))
    first = max(first_rows, key=len, default=[])
    raise InvalidArgument(f"no row names the columns {listed(needed)}; the first has {listed(first)}")
