"""Lists folders a page at a time, without the files that file servers and desktops keep for themselves."""

import asyncio
import math
import re
import struct
from collections.abc import AsyncGenerator
from contextlib import aclosing

from warmside.errors import InvalidArgument
from warmside.v1 import files_pb2 as pb
from warmside.wire.clock import now
from warmside.wire.limits import check_path
from warmside_common.admission import Bound
from warmside_common.files.recent_changes import RecentChanges
from warmside_server.access.rights import caller
from warmside_server.origin.adapter import Child, child_path, is_own
from warmside_server.origin.guarded import Origin
from warmside_server.origin.scans import key_of

_MAX_PAGES = 1024
_RECORDS_IN_A_TURN = 256
_DETAILS = struct.Struct("<?QqI")
"""Whether it is a folder, its size, and the seconds and nanoseconds of its time. Any problem follows as text."""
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


Entry = pb.FolderEntry | pb.SkippedEntry


class Listings:
    def __init__(self, origin: Origin, changes: RecentChanges, fresh_seconds: float) -> None:
        self._origin = origin
        self._changes = changes
        self._fresh_seconds = fresh_seconds
        self._changes_seen, self._changed_by = changes.count, -math.inf
        self._pages = Bound(_MAX_PAGES, "listings")
        self._turn = asyncio.Lock()

    async def page(self, request: pb.ListFilesRequest) -> pb.ListFilesResponse:
        with self._pages:
            if not (rights := caller.get()).has_path(""):
                target = await self._origin.link_target(request.folder)
                may_list = rights.has_path(target) or target == request.folder
                rights.need(may_list, f"to read the target of the symbolic link in {request.folder!r:.200}")
            sees_all, response, last_name = rights.has_path(request.folder), pb.ListFilesResponse(), ""
            async with aclosing(self._entries(request)) as entries:
                async for name, entry in entries:
                    if not (sees_all or rights.may_list(entry.path)):
                        continue
                    # An escaped name may equal a real one. A page that ended between the two would lose the second.
                    if len(response.entries) + len(response.skipped) >= request.page_size and name != last_name:
                        response.next_page_token = last_name
                        break
                    if isinstance(entry, pb.FolderEntry):
                        response.entries.append(entry)
                    else:
                        response.skipped.append(entry)
                    last_name = name
            return response

    async def _entries(self, request: pb.ListFilesRequest) -> AsyncGenerator[tuple[str, Entry], None]:
        """Later pages reuse the first page's listing, so that a large folder is not read again for each page."""
        after, fresh_since = request.page_token.encode(), self._fresh_since()
        listing = await self._origin.listing(request.folder, _record_of, after, -math.inf if after else fresh_since)
        while True:
            for start in range(listing.place_after(after), len(listing.records), _RECORDS_IN_A_TURN):
                async with self._turn:  # A scan wakes all its callers at once, and heartbeats must get between them.
                    await asyncio.sleep(0)
                for record in listing.records[start : start + _RECORDS_IN_A_TURN]:
                    name = key_of(record).decode()
                    if entry := _entry_of(listing.folder, name, record, system_files=request.system_files):
                        yield name, entry
            if listing.reaches_end:
                return
            after = key_of(listing.records[-1])
            listing = await self._origin.listing(listing.folder, _record_of, after, fresh_since)

    def _fresh_since(self) -> float:
        """The earliest start of a scan that is fresh enough for a call that comes now."""
        if self._changes_seen != self._changes.count:
            self._changes_seen, self._changed_by = self._changes.count, now()
        return max(self._changed_by, now() - self._fresh_seconds)


def _record_of(child: Child) -> bytes:
    size = 0 if child.is_folder else child.size
    details = _DETAILS.pack(child.is_folder, size, *divmod(child.modified_ns, 10**9))
    return b"%s\0%s%s" % (child.name.replace("\0", "\\x00").encode(), details, child.problem.encode())


def _entry_of(folder: str, name: str, record: bytes, *, system_files: bool) -> Entry | None:
    """A recycle bin is reported, because it holds people's files."""
    path, start = child_path(folder, name), record.index(0) + 1
    if is_own(path):
        return None
    if problem := record[start + _DETAILS.size :].decode() or _problem_with(path):
        return pb.SkippedEntry(path=path, reason=problem)
    if not system_files and _RECYCLE_BIN.fullmatch(name):
        return pb.SkippedEntry(path=path, reason="it is a recycle bin")
    if not system_files and _SYSTEM_FILE.fullmatch(name):
        return None
    is_folder, size, seconds, nanos = _DETAILS.unpack_from(record, start)
    entry = pb.FolderEntry(path=path, is_folder=is_folder, size=size)
    entry.modify_time.seconds, entry.modify_time.nanos = seconds, nanos
    return entry


def _problem_with(path: str) -> str:
    try:
        check_path(path)
    except InvalidArgument as error:
        return str(error)
    return ""
