"""The rows of a CSV file. Only titles and empty rows are left out, and what is ambiguous is a fault."""

import csv
import io
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Literal, NamedTuple

from warmside import InvalidArgument
from warmside.wire.limits import MAX_VALUE_BYTES
from warmside_cli.loading.rows import Fault, Row, Title
from warmside_cli.loading.templates import folded, listed

_DELIMITERS = ",;\t|"
_MAX_ROWS_ABOVE_THE_HEADER = 20
_FIRST_COLUMN = "column 1"
"""Its name if the header gives it none, as pandas and R do for their index."""


class _Record(NamedTuple):
    line: int
    cells: list[str]
    source: Sequence[str] = ()
    """The lines that it spans."""

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def names(self) -> list[str]:
        # In files that were joined, each part may start with a BOM.
        return [unicodedata.normalize("NFC", cell.removeprefix("\ufeff").strip()) for cell in self.cells]

    def has(self, columns: Sequence[str]) -> bool:
        return set(map(folded, columns)) <= set(map(folded, [self.names[0] or _FIRST_COLUMN, *self.names]))


def csv_rows(
    text: str,
    needed: Sequence[str],
    delimiter: str | None = None,
    *,
    header_line: int | None = None,
    all_rows: bool = False,
    quotes: str | None = None,
) -> Iterator[Row | Fault | Title]:
    """Cells stay text. The header is the row that names all the `needed` columns.

    `quotes` is "csv" or "none". By default they are read as in CSV, but a quoted cell that may hide rows is a fault.
    """
    if "\0" in text[:4]:
        raise InvalidArgument("the file starts with NUL characters; for UTF-16 with no BOM, give --encoding utf-16-le")
    csv.field_size_limit(MAX_VALUE_BYTES)
    lines = list(io.StringIO(text, newline=""))
    if header_line:
        lines[: header_line - 1] = ["" for _ in lines[: header_line - 1]]
    header, delimiter, earliest_line = _find_header(lines, needed, delimiter or _DELIMITERS, header_line, quotes)
    records = list(_records(lines, delimiter, quotes))
    body = [record for record in records if isinstance(record, _Record) and record.line > header.line]
    names = header.names
    if not names[0] and any(record.cells[0] for record in body):
        names[0] = _FIRST_COLUMN
    if repeated := [name for place, name in enumerate(names) if name and name in names[:place]]:
        yield Fault(header.line, f"the header has {repeated[0]!r} twice")
        return
    width = max(place for place, name in enumerate(names, start=1) if name)
    # Empty cells at the end are padding if every row has them. In a single row, they show that its cells have moved.
    shortest = min((len(record.cells) for record in body), default=0)
    may_be_title = not needed and not header_line
    for record in records:
        if isinstance(record, Fault):
            yield record
            continue
        line, cells, source = record
        fits = width <= len(cells) <= max(len(names), shortest) and not any(cells[width:])
        if not quotes and _may_hide_rows(source, delimiter, width):
            yield Fault(
                line,
                f"has a quote that ends on line {line + len(source) - 1}, and the lines up to there could be rows; "
                "give --quotes none if they are, or --quotes csv if they are one cell",
            )
        elif line < header.line:
            is_title = line <= earliest_line and (not fits or record.filled == 1 < header.filled)
            doubt = f"may be data, but lies above the header; if it is a title, give --header-line {header.line}"
            yield Title(line) if is_title else Fault(line, doubt)
        elif line == header.line:
            continue
        elif record.names == header.names and header.filled > 1 and not all_rows:
            yield Fault(line, "repeats the header; remove it, or give --all-rows if it is data")
        elif record is body[0] and needed and record.filled > 1 and record.has(needed) and not all_rows:
            yield Fault(line, f"may be the header; give --header-line {line}, or --all-rows if it is data")
        elif not fits:
            cause = f"has {len(cells)} cell{'s' * (len(cells) != 1)}, but the header names {width}"
            if may_be_title and (record is body[0] or header.filled == 1):
                cause += f"; if this is the header, and the lines above are titles, give --header-line {line}"
            may_be_title = False
            yield Fault(line, cause)
        elif unnamed := [cell for name, cell in zip(names, cells, strict=False) if cell and not name]:
            yield Fault(line, f"{unnamed[0]!r:.80} is in a column that has no name; name it on line {header.line}")
        else:
            yield line, {name: cell for name, cell in zip(names, cells, strict=False) if name}


def _may_hide_rows(source: Sequence[str], delimiter: str, width: int) -> bool:
    """Whether two stray quotes may have joined rows into this record.

    One line with enough delimiters proves little, because an address or a sentence has commas too. So it takes two
    after the first line, or else the last line, if the first is a whole row without it.
    """

    def is_row(line: str) -> bool:
        # The line's other cells may be in quotes that are not stray.
        readings = line.strip("\r\n").split(delimiter), next(csv.reader([line], delimiter=delimiter))
        return any(any(cells) and len(cells) >= width and not any(cells[width:]) for cells in readings)

    first, *swallowed = source
    rows = list(map(is_row, swallowed))
    return sum(rows) > 1 or (any(rows[-1:]) and len(first.split(delimiter)) >= width)


def _records(lines: list[str], delimiter: str, quotes: str | None) -> Iterator[_Record | Fault]:
    """The records that are not empty. A cell loses the white space around it, unless it is in quotes."""
    quoting: Literal[0, 3] = csv.QUOTE_NONE if quotes == "none" else csv.QUOTE_MINIMAL
    reader = csv.reader(lines, delimiter=delimiter, quoting=quoting, skipinitialspace=True, strict=True)
    while True:
        start = reader.line_num
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            yield Fault(
                start + 1, f"a quoted cell is broken: {error}; if quotes are plain text here, give --quotes none"
            )
            continue
        if any(map(str.strip, cells)):
            source = lines[start : reader.line_num]
            text = "" if quotes == "none" else "".join(source)  # The reader does not say which cells had quotes.
            cells = [cell if '"' + cell.replace('"', '""') + '"' in text else cell.strip() for cell in cells]
            yield _Record(start + 1, [cell.replace("\r\n", "\n") for cell in cells], source)


def _find_header(
    lines: list[str], needed: Sequence[str], delimiters: str, header_line: int | None, quotes: str | None
) -> tuple[_Record, str, int]:
    """The header, its delimiter, and the earliest line that names the columns, which may be a title."""
    searched = _MAX_ROWS_ABOVE_THE_HEADER + 1 if needed and not header_line else 1
    seen = [
        (record, delimiter)
        for delimiter in delimiters
        for record in islice(_records(lines, delimiter, quotes), searched)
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
