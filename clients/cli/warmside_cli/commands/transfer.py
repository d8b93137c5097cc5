"""The commands that fill a namespace from a file, and write one to a file."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Annotated, BinaryIO

import typer

from warmside import Client, Error, InvalidArgument, Item
from warmside.envelopes import format_time
from warmside.wire.limits import MAX_BATCH_KEYS, check_ttl
from warmside_cli.commands.connection import connected
from warmside_cli.console import text
from warmside_cli.console.options import Json
from warmside_cli.console.output import json_line, print_json, printable, progress_bar
from warmside_cli.console.units import format_duration, optional_ttl
from warmside_cli.loading import items, rows
from warmside_cli.loading.csv_rows import csv_rows
from warmside_cli.loading.templates import Template

app = typer.Typer()

_MAX_FAULTS_SHOWN = 20
_JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
_CSV_SUFFIXES = (".csv", ".tsv")


@app.command()
@connected()
def load(
    cache: Client,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="CSV, JSON Lines or JSON, or - for standard input.")],
    key: Annotated[
        str | None, typer.Option(metavar="TEMPLATE", help="Like calendar:{year}. Not for a file from `dump`.")
    ] = None,
    value: Annotated[str | None, typer.Option(metavar="COLUMN", help="Store this, and not the whole row.")] = None,
    group: Annotated[bool, typer.Option("--group", help="Store the rows of each key as a list.")] = False,
    tags: Annotated[list[str] | None, typer.Option("--tag", metavar="TEMPLATE", help="May be repeated.")] = None,
    ttl: Annotated[
        str | None, typer.Option(metavar="TIME|forever", help="Default: the namespace's, or a dump's own.")
    ] = None,
    if_absent: Annotated[bool, typer.Option("--if-absent", help="Leave keys that have a value alone.")] = False,
    only_check: Annotated[bool, typer.Option("--check", help="Check the file, and write nothing.")] = False,
    kind: Annotated[str | None, typer.Option("--format", metavar="csv|json", help="Default: detected.")] = None,
    encoding: Annotated[str | None, typer.Option(metavar="NAME", help="Default: UTF-8. A BOM overrides it.")] = None,
    delimiter: Annotated[str | None, typer.Option(metavar="CHARACTER", help="Default: detected.")] = None,
    quotes: Annotated[
        str | None, typer.Option(metavar="csv|none", help="Whether quotes enclose cells, or are plain text.")
    ] = None,
    header_line: Annotated[
        int | None, typer.Option(min=1, max=sys.maxsize, metavar="N", help="Ignore the lines above this one.")
    ] = None,
    all_rows: Annotated[bool, typer.Option("--all-rows", help="Load rows that look like the header.")] = False,
    as_json: Json = False,
) -> None:
    """Fill a namespace from a file. If any line is invalid, nothing is written."""
    chosen_ttl = optional_ttl(ttl)
    if isinstance(chosen_ttl, float):
        check_ttl(chosen_ttl)
    if key is None and (value or group):
        raise InvalidArgument("--value and --group need --key")
    source = None if str(file) == "-" else file
    name = source or "standard input"
    content = text.decode(text.read_bytes(source), name, encoding, ", or give --encoding")
    policy = cache.namespaces.get(cache.namespace)
    recipe = items.Recipe(
        key=None if key is None else Template(key, "--key"),
        value_column=value,
        tags=[Template(tag, "--tag") for tag in tags or ()],
        ttl=chosen_ttl,
        group=group,
        default_ttl=policy.default_ttl,
        max_ttl=policy.max_ttl,
    )
    found = _rows(content, kind or _guess_format(file, content), recipe, delimiter, quotes, header_line, all_rows)
    checked = items.check(found, recipe)
    for title in checked.titles:
        print(printable(f"{name}, line {title.line}: skipped, as a title"), file=sys.stderr)
    for fault in checked.faults[:_MAX_FAULTS_SHOWN]:
        print(printable(f"{name}, line {fault.line}: {fault.cause}"), file=sys.stderr)
    if count := len(checked.faults):
        raise InvalidArgument(f"nothing was written, because {count:,} line{'s are' if count > 1 else ' is'} invalid")

    lifetimes = min(checked.lifetimes, default=math.inf), max(checked.lifetimes, default=math.inf)
    first, last = map(_time_after, lifetimes)
    stored = 0 if only_check else _write(cache, checked.items, if_absent)
    kept = 0 if only_check else len(checked.items) - stored
    if as_json:
        counts = {"checked": len(checked.items), "loaded": stored, "kept": kept, "expired": checked.expired}
        print_json(counts | {"first_expires_at": first, "last_expires_at": last})
        return
    print(f"checked: {len(checked.items):,}" if only_check else f"loaded: {stored:,}")
    if len(checked.items) > kept:
        if first is None:
            print("they never expire")
        elif key is not None or chosen_ttl is not None:
            origin = "" if chosen_ttl else " (the namespace's default; --ttl chooses another)"
            print(f"they expire in {format_duration(lifetimes[0])}, at {first}{origin}")
        else:
            print(f"they expire as in the dump: the first at {first}, the last {f'at {last}' if last else 'never'}")
    if kept:
        print(f"left as they were: {kept:,}")
    if checked.expired:
        print(f"expired since the dump, and skipped: {checked.expired:,} (--ttl loads them)")


@app.command()
@connected()
def dump(
    cache: Client,
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="Default: standard output.")] = None,
    prefix: Annotated[str, typer.Option(metavar="TEXT", help="Only keys with this prefix.")] = "",
    as_json: Annotated[bool, typer.Option("--json", help="With a FILE, print the count as JSON.")] = False,
) -> None:
    """Write a namespace as JSON Lines, an envelope for each entry, which `load` reads."""
    target, count = None if str(file) == "-" else file, 0
    with _replacing(target) as output:
        for entry in cache.iter_entries(prefix):
            output.write(json_line(entry.to_envelope()))
            count += 1
    if target:
        print_json({"dumped": count}) if as_json else print(f"dumped: {count:,}")


def _time_after(seconds: float) -> str | None:
    return None if seconds == math.inf else format_time(datetime.now(timezone.utc) + timedelta(seconds=seconds))


def _guess_format(file: Path, content: str) -> str:
    suffix = file.suffix.lower()
    looks_like_json = suffix not in _CSV_SUFFIXES and content.lstrip()[:1] in "{["
    return "json" if suffix in _JSON_SUFFIXES or looks_like_json else "csv"


def _rows(
    content: str,
    kind: str,
    recipe: items.Recipe,
    delimiter: str | None,
    quotes: str | None,
    header_line: int | None,
    all_rows: bool,
) -> Iterator[rows.Row | rows.Fault | rows.Title]:
    if kind not in ("csv", "json", "jsonl"):
        raise InvalidArgument(f"--format is csv, json or jsonl, not {kind!r}")
    if kind != "csv":
        if header_line or delimiter or quotes:
            raise InvalidArgument(
                "--header-line, --delimiter and --quotes are for CSV; if this is CSV, give --format csv"
            )
        return rows.json_array(content) if content.lstrip().startswith("[") else rows.json_lines(content)
    if recipe.key is None:
        raise InvalidArgument("a CSV file needs --key, with its columns in braces, like --key 'calendar:{year}'")
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n '):
        raise InvalidArgument(f"--delimiter is one character, or the word tab, not {delimiter!r}")
    if quotes not in (None, "csv", "none"):
        raise InvalidArgument(f"--quotes is csv or none, not {quotes!r}")
    return csv_rows(content, recipe.columns, delimiter, header_line=header_line, all_rows=all_rows, quotes=quotes)


def _write(cache: Client, checked: list[Item], if_absent: bool) -> int:
    stored = 0
    with progress_bar("Loading", len(checked)) as show:
        for start in range(0, len(checked), MAX_BATCH_KEYS):
            batch = checked[start : start + MAX_BATCH_KEYS]
            try:
                stored += sum(cache.set_items(batch, if_absent=if_absent))
            except Error as error:
                raise type(error)(f"stopped after {start:,} of {len(checked):,} entries: {error}") from None
            show(start + len(batch))
    return stored


@contextmanager
def _replacing(path: Path | None) -> Iterator[BinaryIO]:
    """Replace the file only on success, so that a failed dump leaves the previous one."""
    if path is None:
        yield sys.stdout.buffer
    elif path.exists() and not path.is_file():
        with open(path, "wb") as device:
            yield device
    else:
        path = path.resolve()
        draft = path.with_name(f".{path.name}.{os.getpid()}")
        try:
            with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as output:
                yield output
                output.flush()
                os.fsync(output.fileno())
            draft.replace(path)
        except OSError as error:
            raise InvalidArgument(f"cannot write {path}: {error.strerror}") from None
        finally:
            draft.unlink(missing_ok=True)
