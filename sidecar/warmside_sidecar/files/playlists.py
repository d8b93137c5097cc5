"""Reads which files an HLS or DASH playlist plays, and in which order. No I/O."""

import posixpath
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from urllib.parse import unquote, urlsplit
from xml.etree import ElementTree

from warmside.wire import paths

ANY_NUMBER = "\0"
"""Stands for a segment's number or time in a DASH template. No path has it."""
_MAX_LINK_LENGTH = 4096
_HLS_URI = re.compile(r'[:,]URI="([^"]*)"')
_IS_LIVE = re.compile(rb"""\stype\s*=\s*["']dynamic""")
_DASH_FIELD = re.compile(r"\$(\w*)(?:%0(\d)d)?\$")
_DASH_LEVELS = ("Period", "AdaptationSet", "Representation")


def is_playlist(path: str) -> bool:
    return path.lower().endswith((".m3u8", ".mpd"))


def tracks_of(path: str, content: bytes) -> list[list[str]]:
    """Each track has paths in the order of play. An HLS master playlist has one track, of other playlists."""
    if path.lower().endswith(".mpd"):
        with suppress(ElementTree.ParseError, ValueError, LookupError):
            return [_resolve_all(base, links) for base, links in _dash_links(ElementTree.fromstring(content), path, {})]
        return []
    return [[link for link in _resolve_all(path, _hls_links(content)) if ANY_NUMBER not in link]]


def is_live(content: bytes) -> bool:
    """Whether the playlist may still grow."""
    return bool(_IS_LIVE.search(content, 0, _MAX_LINK_LENGTH)) or (
        b"#EXTINF" in content and b"#EXT-X-ENDLIST" not in content
    )


def fill_numbers(template: str, existing: Iterable[str]) -> list[str]:
    """The existing paths that fit a template, in the order of their numbers."""
    pattern = re.compile("([0-9]{1,20})".join(map(re.escape, paths.folded(template).split(ANY_NUMBER))))
    matches = ((pattern.fullmatch(paths.folded(path)), path) for path in existing)
    return [path for _, path in sorted(([*map(int, match.groups())], path) for match, path in matches if match)]


def _hls_links(content: bytes) -> Iterator[str]:
    for line in map(str.strip, content.decode("utf-8-sig", "replace").splitlines()):
        if line.startswith("#EXT"):
            yield from _HLS_URI.findall(line[:_MAX_LINK_LENGTH])
        elif line and not line.startswith("#"):
            yield line


def _dash_links(
    node: ElementTree.Element, base: str, template: dict[str, str], depth: int = 0
) -> Iterator[tuple[str, list[str]]]:
    """For each representation, its base and its links. Both the base and the template are inherited."""
    if (link := node.findtext("{*}BaseURL")) is not None:
        if (resolved := _resolve(base, link.strip())) is None:
            return
        base = resolved
    if (own := node.find("{*}SegmentTemplate")) is not None:
        template = template | own.attrib
    if depth < len(_DASH_LEVELS):
        for child in node.findall(f"{{*}}{_DASH_LEVELS[depth]}"):
            yield from _dash_links(child, base, template, depth + 1)
        return
    listed = (each.get("sourceURL") or each.get("media") for each in node.findall("{*}SegmentList/*"))
    filled = [_fill_fields(template[name], node) for name in ("initialization", "media") if name in template]
    yield base, [*filter(None, listed)] or filled or [""]


def _fill_fields(template: str, representation: ElementTree.Element) -> str:
    fields = {
        "": "$",
        "RepresentationID": representation.get("id", ""),
        "Bandwidth": representation.get("bandwidth", ""),
    }
    return _DASH_FIELD.sub(
        lambda field: fields[field[1]].zfill(int(field[2] or 0)) if field[1] in fields else "%00", template
    )


def _resolve_all(base: str, links: Iterable[str]) -> list[str]:
    resolved = (_resolve(base, link) for link in links)
    return list(dict.fromkeys(path for path in resolved if path and not path.endswith("/")))


def _resolve(base: str, link: str) -> str | None:
    """As a player does. None for a link to another site, or one that is not relative."""
    try:
        parts = urlsplit(link)
    except ValueError:
        return None
    if parts.scheme or link.startswith("/") or len(link) > _MAX_LINK_LENGTH or link.count("%00") > 2:
        return None
    if not parts.path:
        return base
    path = posixpath.normpath(posixpath.join(posixpath.dirname(base), unquote(parts.path)))
    return None if f"{path}/".startswith(("../", "/")) else path + "/" * parts.path.endswith("/")
