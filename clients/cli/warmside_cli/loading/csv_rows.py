"""The rows of a CSV file. Only titles and empty rows are left out, and what is ambiguous is a fault."""

import csv
import io
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from warmside import InvalidArgument
from warmside.wire.limits import MAX_VALUE_BYTES
from warmside_cli.loading.rows import Fault, Row, Title
from warmside_cli.loading.templates import folded, listed

_DELIMITERS = ",;\t|"
_MAX_ROWS_ABOVE_THE_HEADER = 20


class _Record(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def names(self) -> list[str]:
        # In files that were joined, each part may start with a BOM.
        return [unicodedata.normalize("NFC", cell.removeprefix("\ufeff").strip()) for cell in self.cells]

    def has(self, columns: Sequence[str]) -> bool:
        return set(map(folded, columns)) <= set(map(folded, self.names))


def csv_rows(
    text: str,
    needed: Sequence[str],
    delimiter: str | None = None,
    *,
    header_line: int | None = None,
    all_rows: bool = False,
) -> Iterator[Row | Fault | Title]:
    """Cells stay text. The header is the row that names all the `needed` columns."""
    if "\0" in text[:4]:
        raise InvalidArgument("the file starts with NUL characters; for UTF-16 with no BOM, give --encoding utf-16-le")
    csv.field_size_limit(MAX_VALUE_BYTES)
    lines = list(io.StringIO(text, newline=""))
    if header_line:
        lines[: header_line - 1] = ["" for _ in lines[: header_line - 1]]
    header, delimiter, earliest_line = _find_header(lines, needed, delimiter or _DELIMITERS, header_line)
    names = header.names
    if repeated := [name for place, name in enumerate(names) if name and name in names[:place]]:
        yield Fault(header.line, f"the header has {repeated[0]!r} twice")
        return
    width = max(place for place, name in enumerate(names, start=1) if name)
    records = list(_records(lines, delimiter))
    body = [record for record in records if isinstance(record, _Record) and record.line > header.line]
    # Empty cells at the end are padding if every row has them. In a single row, they show that its cells have moved.
    shortest = min((len(record.cells) for record in body), default=0)
    for record in records:
        if isinstance(record, Fault):
            yield record
            continue
        line, cells = record
        fits = width <= len(cells) <= max(len(names), shortest) and not any(cells[width:])
        if line < header.line:
            is_title = line <= earliest_line and (not fits or record.filled == 1 < header.filled)
            doubt = f"may be data, but lies above the header; if it is a title, give --header-line {header.line}"
            yield Title(line) if is_title else Fault(line, doubt)
        elif line == header.line:
            continue
        elif record.names == names and header.filled > 1 and not all_rows:
            yield Fault(line, "repeats the header; remove it, or give --all-rows if it is data")
        elif record is body[0] and needed and record.filled > 1 and record.has(needed) and not all_rows:
            yield Fault(line, f"may be the header; give --header-line {line}, or --all-rows if it is data")
        elif not fits:
            yield Fault(line, f"has {len(cells)} cell{'s' * (len(cells) != 1)}, but the header names {width}")
        elif unnamed := [cell for name, cell in zip(names, cells, strict=False) if cell and not name]:
            yield Fault(line, f"{unnamed[0]!r:.80} is in a column that has no name")
        else:
            yield line, {name: cell for name, cell in zip(names, cells, strict=False) if name}


def _records(lines: list[str], delimiter: str) -> Iterator[_Record | Fault]:
    """The records that are not empty. A cell loses the white space around it, unless it is in quotes."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    while True:
        start = reader.line_num
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            yield Fault(start + 1, f"a quoted cell is broken: {error}")
            continue
        if any(map(str.strip, cells)):
            source = "".join(lines[start : reader.line_num])  # The reader does not say which cells had quotes.
            cells = [cell if '"' + cell.replace('"', '""') + '"' in source else cell.strip() for cell in cells]
            yield _Record(start + 1, [cell.replace("\r\n", "\n") for cell in cells])


def _find_header(
    lines: list[str], needed: Sequence[str], delimiters: str, header_line: int | None
) -> tuple[_Record, str, int]:
    """The header, its delimiter, and the earliest line that names the columns, which may be a title."""
    searched = _MAX_ROWS_ABOVE_THE_HEADER + 1 if needed and not header_line else 1
    seen = [
        (record, delimiter)
        for delimiter in delimiters
        for record in islice(_records(lines, delimiter), searched)
        if isinstance(record, _Record) and any(record.names)
    ]
    if candidates := [(record, delimiter) for record, delimiter in seen if record.has(needed)]:
        # A single cell is a header only as a last resort, because it may be a title, or come from a wrong delimiter.
        best = min(candidates, key=lambda each: (each[0].filled == 1, each[0].line, -each[0].filled))
        return *best, min(record.line for record, _ in candidates)
    first = min((record for record, _ in seen), key=lambda each: (each.line, -each.filled), default=_Record(0, []))
    if header_line:
        raise InvalidArgument(f"line {header_line} does not name {listed(needed)}; it has {listed(first.names)}")
    raise InvalidArgument(f"no row names the columns {listed(needed)}; the first has {listed(first.names)}")
