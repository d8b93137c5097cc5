"""Lists folders a page at a time, without the files that file servers and desktops keep for themselves."""

import re
from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

from cachetools import TTLCache

from warmside.v1 import files_pb2 as pb
from warmside.wire.clock import now
from warmside_common.files.recent_changes import RecentChanges
from warmside_server.access.rights import caller
from warmside_server.origin.adapter import Listing
from warmside_server.origin.guarded import Origin

_KEPT_LISTINGS = 16
_KEPT_SECONDS = 600
_RECYCLE_BIN = re.compile(r"#recycle|@recycle|\.recycle|\$recycle\.bin|\.trashes|\.trash(-\d+)?", re.IGNORECASE)
_SYSTEM_FILE = re.compile(
    r"""
    @eaDir | @tmp | @sharebin | \#snapshot | \.@__thumb | \.@__qini | @Recently-Snapshot | ~snapshot
    | \.snapshots? | \.zfs | \._.* | \.DS_Store | \.Apple(Double|DB|Desktop) | \.Spotlight-V100
    | \.fseventsd | \.TemporaryItems | __MACOSX | Icon[\r\uf00d] | \.smbdelete\w+ | lost\+found | \.nfs[0-9a-f]{16,}
    | Thumbs\.db | desktop\.ini | System\ Volume\ Information | ~\$.*
    """,
    re.IGNORECASE | re.VERBOSE,
)


class _Kept(NamedTuple):
    made: float
    changes_seen: int
    entries: Listing


class Listings:
    def __init__(self, origin: Origin, changes: RecentChanges, fresh_seconds: float) -> None:
        self._origin = origin
        self._changes = changes
        self._fresh_seconds = fresh_seconds
        self._kept: TTLCache[tuple[str, bool], _Kept] = TTLCache(_KEPT_LISTINGS, _KEPT_SECONDS, now)

    async def page(self, request: pb.ListFilesRequest) -> pb.ListFilesResponse:
        if not (rights := caller.get()).has_path(""):
            target = await self._origin.link_target(request.folder)
            may_list = rights.has_path(target) or target == request.folder
            rights.need(may_list, f"to read the target of the symbolic link in {request.folder!r:.200}")
        entries = await self._listing(request)
        if not rights.has_path(request.folder):
            entries = [entry for entry in entries if rights.may_list(entry.path)]
        start = bisect_right(entries, request.page_token, key=_name)
        page = entries[start : start + request.page_size]
        return pb.ListFilesResponse(
            entries=[entry for entry in page if isinstance(entry, pb.FolderEntry)],
            skipped=[entry for entry in page if isinstance(entry, pb.SkippedEntry)],
            next_page_token=_name(page[-1]) if start + request.page_size < len(entries) else "",
        )

    async def _listing(self, request: pb.ListFilesRequest) -> Listing:
        """Later pages reuse the first page's listing, so that a large folder is not read again for each page."""
        key, made, changes_seen = (request.folder, request.system_files), now(), self._changes.count
        kept = self._kept.get(key)
        if kept and (
            request.page_token or (made - kept.made < self._fresh_seconds and kept.changes_seen == changes_seen)
        ):
            return kept.entries
        found = await self._origin.entries(request.folder)
        entries = sorted(found if request.system_files else _without_system_files(found), key=_name)
        self._kept[key] = _Kept(made, changes_seen, entries)
        return entries


def _name(entry: pb.FolderEntry | pb.SkippedEntry) -> str:
    """A skipped entry may end in a slash, which its name keeps."""
    return entry.path[entry.path.rfind("/", 0, -1) + 1 :]


def _without_system_files(entries: Sequence[pb.FolderEntry | pb.SkippedEntry]) -> Listing:
    """A recycle bin is reported, because it holds people's files."""
    return [
        pb.SkippedEntry(path=entry.path, reason="it is a recycle bin")
        if _RECYCLE_BIN.fullmatch(_name(entry))
        else entry
        for entry in entries
        if isinstance(entry, pb.SkippedEntry) or not _SYSTEM_FILE.fullmatch(_name(entry))
    ]
