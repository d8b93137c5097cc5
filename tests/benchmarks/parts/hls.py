"""An HLS title from SSD for many viewers, beside nginx."""

import os
import random
from functools import partial
from itertools import chain, cycle, islice
from urllib.parse import urljoin, urlsplit

from xxhash import xxh3_64_digest

from tests.benchmarks.media import MIB, SERVER
from tests.benchmarks.parts.ssd import by_wrk, checked, in_turns, request_head, start_nginx
from tests.benchmarks.report import Score, table
from tests.support.web import fetch

VIEWERS = 100
SEGMENTS = [f"segment-{number}.ts" for number in range(256)]
SEGMENT_BYTES = MIB
PLAYLIST = "title/index.m3u8"

PLAYERS = """local folders, turn = {{{folders}}}, 0
request = function()
    local viewer, step = turn % #folders, math.floor(turn / #folders)
    local place = math.floor(viewer * {count} / #folders)
    turn = turn + 1
    return wrk.format(nil, folders[viewer + 1] .. "segment-" .. (place + step) % {count} .. ".ts")
end"""


def run(fleet):
    digests = make_title(fleet)
    cache = fleet.sidecar(fleet.server(**SERVER)).client()
    for path in [PLAYLIST, *(f"title/{name}" for name in SEGMENTS)]:
        cache.files.warm(path)
    # Links that expire at different times have different signatures.
    ours = [cache.files.url(PLAYLIST, expires=3600 + 10 * viewer, folder=True) for viewer in range(VIEWERS)]
    theirs = [[url] * VIEWERS for url in start_nginx(fleet, PLAYLIST)]
    for link in chain(ours, *theirs):
        assert fetch(link).body == (fleet.origin / PLAYLIST).read_bytes()

    rows = []
    for name, load in {"wrk": partial(play_by_wrk, fleet), "checked": partial(play_checked, digests)}.items():
        ratio, cells = in_turns(3, load, ours, theirs)
        rows.append((f"{VIEWERS} viewers, {name}", *cells))
        yield Score(f"An HLS title on SSD against nginx, {VIEWERS} viewers, {name}", ratio, at_least=1.0)
    assert cache.files.stats().bytes_from_origin == 0
    yield table(("Segments of 1 MiB: rate; p50, p99", "Warmside", "nginx", "Ratio of rates"), rows)


def make_title(fleet):
    """The digest of each segment."""
    playlist, digests = fleet.origin / PLAYLIST, []
    playlist.parent.mkdir()
    for name in SEGMENTS:
        content = random.Random(name).randbytes(SEGMENT_BYTES)
        playlist.with_name(name).write_bytes(content)
        digests.append(xxh3_64_digest(content))
    entries = "".join(f"#EXTINF:2,\n{name}\n" for name in SEGMENTS)
    playlist.write_text(f"#EXTM3U\n#EXT-X-TARGETDURATION:2\n{entries}#EXT-X-ENDLIST\n")
    os.sync()  # Or they would be written back while something is timed.
    return digests


def play_by_wrk(fleet, links):
    folders = ", ".join(f'"{urlsplit(urljoin(link, ".")).path}"' for link in links)
    return by_wrk(fleet, links[0], PLAYERS.format(folders=folders, count=len(SEGMENTS)), SEGMENT_BYTES, VIEWERS)


def play_checked(digests, links):
    def player(viewer, link):
        place = viewer * len(SEGMENTS) // VIEWERS
        for name, digest in islice(cycle(zip(SEGMENTS, digests, strict=True)), place, None):
            yield request_head(urljoin(link, name)) + b"\r\n", digest

    players = [player(viewer, link) for viewer, link in enumerate(links)]
    return checked(links[0], players, SEGMENT_BYTES, b"HTTP/1.1 200", seconds=1)
