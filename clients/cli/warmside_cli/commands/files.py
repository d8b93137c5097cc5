"""The commands for files."""

import sys
from typing import Annotated

import typer

from warmside import (
    Client,
    Conflict,
    Error,
    Holding,
    LimitReached,
    NotFound,
    PathUnavailable,
    PermissionDenied,
    SkippedEntry,
)
from warmside.envelopes import format_time
from warmside.wire.limits import MIB, check_folder
from warmside_cli.commands.connection import connected
from warmside_cli.console.options import Json
from warmside_cli.console.output import print_fields, print_json, print_table, printable, progress_bar, write_content
from warmside_cli.console.units import format_size, optional_duration

app = typer.Typer()
"""The commands that stand at the top level. Those of `group` follow `warmside files`."""
group = typer.Typer(help="Ask about files and their copies, and store objects.", rich_markup_mode=None)

FilePath = Annotated[str, typer.Argument(metavar="PATH", help="Relative to the origin.")]
Place = Annotated[str, typer.Argument(metavar="PATH", help="A file or a folder, or . for everything.")]
SystemFiles = Annotated[bool, typer.Option("--system-files", help="Also @eaDir, #recycle, ._* and their like.")]


@app.command()
@connected(namespace=None)
def cat(
    cache: Client,
    path: FilePath,
    offset: Annotated[int, typer.Option(min=0, metavar="N", help="The first byte.")] = 0,
    length: Annotated[int | None, typer.Option(min=0, metavar="N", help="At most this many bytes.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print facts about the file, and not its bytes.")] = False,
) -> None:
    """Write a file from the origin to standard output."""
    if as_json:
        print_json(cache.files.stat(path))
        return
    with cache.files.open(path) as file:
        if file.stale:
            print("warmside: the origin cannot be asked, so this is the copy on the SSD", file=sys.stderr)
        file.seek(offset)
        end = file.size if length is None else offset + length
        write_content(iter(lambda: file.read(max(0, min(end - file.tell(), 4 * MIB))), b""))


@app.command()
@connected(namespace=None)
def warm(
    cache: Client,
    path: Place,
    all_hosts: Annotated[bool, typer.Option("--all", help="On every host, and not just this one.")] = False,
    pin: Annotated[bool, typer.Option("--pin", help="Keep it until `evict`.")] = False,
    system_files: SystemFiles = False,
    as_json: Json = False,
) -> None:
    """Copy a file, or all below a folder, to the SSD."""
    sizes = _files_at(cache, path, system_files)
    failures: list[Holding] = []
    with progress_bar("Warming", sum(sizes.values()), in_bytes=True) as show:
        done = 0
        for file, size in sizes.items():
            by_host: dict[str, int] = {}

            def note(holding: Holding, done: int = done, by_host: dict[str, int] = by_host) -> None:
                by_host[holding.host] = holding.cached_bytes
                show(done + sum(by_host.values()) // len(by_host))

            try:
                holdings = cache.files.warm(file, pin=pin, all_hosts=all_hosts, progress=note)
            except (Conflict, LimitReached, NotFound, PathUnavailable, PermissionDenied) as error:
                holdings = [Holding("this host", file, size, 0, False, str(error))]
            failures += [holding for holding in holdings if holding.error]
            show(done := done + size)
    # Ask again, because later files may have evicted earlier ones.
    holdings = cache.files.locate(path, all_hosts=all_hosts)
    _report([*holdings, *failures], as_json)
    if len({holding.path for holding in holdings}) < len(sizes):
        raise Error("not all of it has stayed: it is more than the SSD holds")


@app.command()
@connected(namespace=None)
def evict(
    cache: Client,
    path: Place,
    here: Annotated[bool, typer.Option("--here", help="On this host, and not on all.")] = False,
    as_json: Json = False,
) -> None:
    """Remove copies from the SSDs, and list what they were. The originals stay."""
    _report(cache.files.evict(path, all_hosts=not here), as_json)


@group.command()
@connected(namespace=None)
def where(cache: Client, path: Place = ".", as_json: Json = False) -> None:
    """List what is cached on which host."""
    _report(cache.files.locate(path), as_json)


@group.command()
@connected(namespace=None)
def ls(
    cache: Client,
    folder: Annotated[str, typer.Argument(metavar="[FOLDER]", show_default=False)] = "",
    recursive: Annotated[bool, typer.Option("--recursive", "-r", help="Also the folders below.")] = False,
    system_files: SystemFiles = False,
    as_json: Json = False,
) -> None:
    """List a folder at the origin."""
    entries = list(
        cache.files.iter_folder(folder, recursive=recursive, system_files=system_files, on_skipped=_note_skipped)
    )
    if as_json:
        print_json(entries)
        return
    rows = [
        (
            "" if entry.is_folder else format_size(entry.size),
            format_time(entry.modified_at),
            entry.path + "/" * entry.is_folder,
        )
        for entry in entries
    ]
    print_table(("size", "modified", "path"), rows)


@group.command()
@connected(namespace=None)
def stat(cache: Client, path: FilePath, as_json: Json = False) -> None:
    """Show a file's size, version and views, and whether it is hot and on this host's SSD."""
    print_fields(cache.files.stat(path), as_json)


@group.command()
@connected(namespace=None)
def url(
    cache: Client,
    path: FilePath,
    expires: Annotated[
        str | None, typer.Option(metavar="TIME", help="How long it works. Default: 15m, or 6h with --folder.")
    ] = None,
    folder: Annotated[bool, typer.Option("--folder", help="Also open the file's folder, for HLS and DASH.")] = False,
    download_as: Annotated[str | None, typer.Option(metavar="NAME", help="Make browsers save it.")] = None,
    no_view: Annotated[bool, typer.Option("--no-view", help="Do not count a view.")] = False,
    as_json: Json = False,
) -> None:
    """Print a signed URL."""
    seconds = optional_duration(expires, "--expires")
    signed = cache.files.url(path, seconds, folder=folder, count_view=not no_view, download_as=download_as)
    print_json({"url": signed}) if as_json else print(signed)


@group.command()
@connected(namespace=None)
def stats(cache: Client, as_json: Json = False) -> None:
    """Show hit rates, the SSD, the slots and the state of the origin."""
    print_fields(cache.files.stats(), as_json)


def _files_at(cache: Client, path: str, system_files: bool) -> dict[str, int]:
    try:
        if check_folder(path) == path != "":
            return {path: cache.files.stat(path).size}
    except NotFound:
        pass
    entries = cache.files.iter_folder(path, recursive=True, system_files=system_files, on_skipped=_note_skipped)
    return {entry.path: entry.size for entry in entries if not entry.is_folder}


def _note_skipped(entry: SkippedEntry) -> None:
    print(printable(f"warmside: skipped {entry.path}: {entry.reason}"), file=sys.stderr)


def _report(holdings: list[Holding], as_json: bool) -> None:
    if as_json:
        print_json(holdings)
    else:
        print_table(("host", "cached", "path"), [(held.host, _state(held), held.path) for held in holdings])
    if failed := [holding for holding in holdings if holding.error]:
        raise Error(f"{failed[0].host}: {failed[0].error}")


def _state(holding: Holding) -> str:
    if holding.error:
        return "failed"
    share = "" if holding.cached_bytes == holding.size else f"{100 * holding.cached_bytes // holding.size}% of "
    return share + format_size(holding.size) + ", pinned" * holding.pinned
