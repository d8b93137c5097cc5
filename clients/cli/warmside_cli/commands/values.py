"""The commands for values."""

import sys
from itertools import islice
from pathlib import Path
from typing import Annotated, Any

import typer

from warmside import Client, Conflict, Counts, InvalidArgument, LockLost, NotFound
from warmside.wire.limits import MAX_VALUE_BYTES
from warmside.wire.values import parse_json
from warmside_cli.commands.connection import connected
from warmside_cli.console import text
from warmside_cli.console.options import Fence, Json
from warmside_cli.console.output import print_count, print_json, print_table, print_value, printable, write_content
from warmside_cli.console.units import format_size, optional_ttl, parse_time

app = typer.Typer()

Key = Annotated[str, typer.Argument(metavar="KEY")]
Prefix = Annotated[str, typer.Argument(metavar="[PREFIX]", show_default=False)]


@app.command()
@connected()
def get(cache: Client, key: Key, as_json: Json = False) -> None:
    """Print a value: bytes as they are, and text or JSON with a line end. A terminal gets control codes escaped."""
    entry = cache.get_entry(key)
    if entry is None:
        raise NotFound(f"{key!r} is not in {cache.namespace}")
    print_json(entry.to_envelope()) if as_json else print_value(entry.value)


@app.command("set", epilog="Put -- before a KEY or VALUE that starts with a dash.")
@connected()
def set_value(
    cache: Client,
    key: Key,
    value: Annotated[str | None, typer.Argument(metavar="[VALUE]", help="Text, or - for standard input.")] = None,
    file: Annotated[Path | None, typer.Option(metavar="PATH", help="Take the value from a file.")] = None,
    kind: Annotated[
        str | None,
        typer.Option("--type", metavar="text|json|bytes", help="Default: text for VALUE, bytes for a file or -."),
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="Of a file of text or JSON. Default: UTF-8.")
    ] = None,
    ttl: Annotated[str | None, typer.Option(metavar="TIME|forever", help="Default: the namespace's.")] = None,
    expires_at: Annotated[str | None, typer.Option(metavar="MOMENT", help="Like 2030-01-31T09:00:00Z.")] = None,
    tags: Annotated[list[str] | None, typer.Option("--tag", metavar="TAG", help="May be repeated.")] = None,
    no_tags: Annotated[bool, typer.Option("--no-tags", help="With --if-version: remove the entry's tags.")] = False,
    if_absent: Annotated[bool, typer.Option("--if-absent", help="Only if the key has no value.")] = False,
    if_version: Annotated[
        int | None, typer.Option(metavar="N", help="Only at this version. The expiry and tags stay, unless given.")
    ] = None,
    fence: Fence = None,
    as_json: Json = False,
) -> None:
    """Store a value."""
    if if_absent and if_version is not None:
        raise InvalidArgument("give --if-absent or --if-version, not both")
    if tags and no_tags:
        raise InvalidArgument("give --tag or --no-tags, not both")
    content = _content(value, file, kind, encoding)
    options: dict[str, Any] = {
        "ttl": optional_ttl(ttl),
        "expires_at": None if expires_at is None else parse_time(expires_at, "--expires-at"),
        "fence": fence,
    }
    if tags or no_tags:
        options["tags"] = tags or ()
    try:
        if if_absent or if_version is not None:
            version = cache.compare_and_set(key, content, if_version or 0, **options)
        else:
            version = cache.set(key, content, **options)
    except LockLost:
        raise
    except Conflict as conflict:
        if as_json:
            print_json({"key": key, "stored": False})
        print(f"warmside: not stored: {conflict}", file=sys.stderr)
        raise typer.Exit(1) from None
    if as_json:
        print_json({"key": key, "stored": True, "version": version})


@app.command("del")
@connected()
def delete(
    cache: Client,
    keys: Annotated[list[str], typer.Argument(metavar="KEY...")],
    fence: Fence = None,
    as_json: Json = False,
) -> None:
    """Remove keys. A key that is already absent is not an error."""
    print_count("deleted", cache.delete_many(keys, fence=fence), as_json)


@app.command()
@connected()
def ls(
    cache: Client,
    prefix: Prefix = "",
    limit: Annotated[int | None, typer.Option(min=0, max=sys.maxsize, metavar="N", help="At most this many.")] = None,
    as_json: Json = False,
) -> None:
    """List keys."""
    keys = islice(cache.iter_keys(prefix), limit)
    if as_json:
        print_json(list(keys))
        return
    for key in keys:
        write_content([printable(key).encode() + b"\n"])


@app.command()
@connected()
def invalidate(
    cache: Client,
    tags: Annotated[list[str] | None, typer.Argument(metavar="TAG...")] = None,
    more_tags: Annotated[list[str] | None, typer.Option("--tag", metavar="TAG", help="The same, as in set.")] = None,
    prefix: Annotated[str | None, typer.Option(metavar="TEXT", help="The keys that start with this.")] = None,
    as_json: Json = False,
) -> None:
    """Remove every entry that has one of the tags, or the prefix."""
    named = (*(tags or ()), *(more_tags or ()))
    if not named and prefix is None:
        raise InvalidArgument("name a tag to invalidate, or give --prefix")
    cache.invalidate(tags=named, prefix=prefix)
    if as_json:
        print_json({"invalidated": named} | ({"prefix": prefix} if prefix else {}))


@app.command()
@connected()
def clear(cache: Client, as_json: Json = False) -> None:
    """Empty a namespace, and reset its statistics."""
    print_count("cleared", cache.clear(), as_json)


@app.command()
@connected()
def stats(cache: Client, as_json: Json = False) -> None:
    """Show a namespace's hits and misses on this host."""
    counted = cache.stats()
    if as_json:
        print_json(counted)
        return
    rows = [_stats_row(name, counts) for name, counts in counted.tiers.items()]
    rows.append([*_stats_row("overall", counted)[:4], "", ""])
    print_table(("tier", "hits", "misses", "hit rate", "entries", "room used on this host"), rows)
    if counted.computations or counted.computations_saved:
        print(
            f"\ncomputations: {counted.computations:,} run, {counted.computations_saved:,} saved; "
            f"seconds saved: {counted.seconds_saved:,.1f}; cost saved: {counted.cost_saved:,.10g}"
        )


@app.command()
@connected(namespace="durable")
def hits(
    cache: Client,
    key: Annotated[str | None, typer.Argument(metavar="[KEY]")] = None,
    limit: Annotated[int, typer.Option(metavar="N", help="The length of the list.")] = 10,
    as_json: Json = False,
) -> None:
    """Show how often a durable entry was read, or the most used ones."""
    if key is not None:
        print_count("hits", cache.hit_count(key), as_json)
    elif as_json:
        print_json(cache.most_used(limit))
    else:
        print_table(("hits", "key"), [(count.hits, count.key) for count in cache.most_used(limit)])


@app.command()
@connected()
def watch(cache: Client, prefix: Prefix = "", as_json: Json = False) -> None:
    """Print changes as they happen, one on a line."""
    with cache.watch(prefix) as events:
        print(f"watching {cache.namespace}", file=sys.stderr)
        for event in events:
            if as_json:
                print_json(event)
            else:
                print(event.kind, printable(event.key or event.tag or ""), flush=True)


def _content(value: str | None, file: Path | None, kind: str | None, encoding: str | None) -> Any:
    if kind not in (None, "text", "json", "bytes"):
        raise InvalidArgument(f"--type is text, json or bytes, not {kind!r}")
    if (value is None) == (file is None):
        raise InvalidArgument("give a VALUE or --file, and not both")
    if encoding and (kind not in ("text", "json") or value not in (None, "-")):
        raise InvalidArgument("--encoding is for --file or -, with --type text or json")
    if value is not None and value != "-":
        content = value.encode(errors="surrogateescape") if kind == "bytes" else value
    else:
        # Text may shrink to a quarter when it is decoded. A larger file is refused without reading it.
        data = text.read_bytes(file, 4 * MAX_VALUE_BYTES)
        name = file or "standard input"
        content = text.decode(data, name, encoding, ", or give --encoding") if kind in ("text", "json") else data
    return parse_json(content) if kind == "json" and isinstance(content, str) else content


def _stats_row(name: str, counts: Counts) -> list[str]:
    room = f"{format_size(counts.used_bytes)} of {format_size(counts.max_bytes)}" if counts.max_bytes else ""
    rate = f"{counts.hit_rate_percent:.1f}%"
    return [name, f"{counts.hits:,}", f"{counts.misses:,}", rate, f"{counts.cache_size:,}", room]
