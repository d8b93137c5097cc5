# Generated from _async/files.py by `make generate`. Do not edit.
"""Files from the origin, and their copies on the hosts' SSDs."""

import logging
from collections.abc import Iterator, Callable
from pathlib import PurePath
from typing import Literal

from xxhash import xxh3_64_intdigest

from warmside import _blocking_io as io
from warmside._arguments import Seconds, duration, seconds_of, waiting_seconds, whole_number
from warmside._sync.connection import Connection
from warmside._sync.file import File
from warmside._sync.stream_handle import Stream
from warmside._sync.streaming import OpenEnded, consume
from warmside._sync.upload import Content, upload
from warmside._local.local_copy import LocalAccess
from warmside.errors import Conflict, NotFound, PathUnavailable, PermissionDenied, Unavailable
from warmside.media_results import FileInfo, FileStats, FolderEntry, FolderPage, Holding, ObjectInfo, SkippedEntry
from warmside.v1 import files_pb2 as pb
from warmside.v1 import objects_pb2
from warmside.wire.durations import from_seconds
from warmside.wire.limits import (
    MAX_BATCH_KEYS,
    MAX_TTL_SECONDS,
    check_digest,
    check_folder,
    check_key,
    check_path,
    check_range,
    utf8,
)
from warmside.wire.methods import files as rpc
from warmside.wire.methods import objects as objects_rpc

log = logging.getLogger("warmside")

_ORDER_SECONDS = 6 * 3600

Path = str | PurePath


class Files:
    """Files at the origin, and their copies on the hosts' SSDs: `cache.files`.

    A call for one path can also raise `PathUnavailable`, or `Conflict` if another program has locked the file.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._local_access = LocalAccess()

    def stat(self, path: Path) -> FileInfo:
        """Get a file's size, version and views. This does not count as a view.

        Args:
            path: The file's path, relative to the origin.

        Returns:
            The file's metadata.

        Raises:
            NotFound: There is no such file.
            Unavailable: The origin or the cache could not be reached in time.
        """
        return FileInfo.from_proto(self._stat(path, pb.VIEW_UNSPECIFIED))

    def record_view(self, path: Path) -> FileInfo:
        """Count a view, as `open`, `url` and `stream` do.

        Args:
            path: The file's path, relative to the origin.

        Returns:
            The file's metadata.

        Raises:
            NotFound: There is no such file.
            Unavailable: The origin or the cache could not be reached in time.
        """
        return FileInfo.from_proto(self._stat(path, pb.VIEW_RECORD))

    def list_folder(
        self,
        folder: Path = "",
        *,
        page_size: int = MAX_BATCH_KEYS,
        page_token: str | None = None,
        system_files: bool = False,
    ) -> FolderPage:
        """List one page of a folder, by name.

        Args:
            folder: The folder's path. The default is the origin's root.
            page_size: The most items on a page, up to 1,000.
            page_token: The `next_page_token` of the previous page.
            system_files: Also list what file servers and desktops keep for themselves, such as `@eaDir` and `._*`.

        Returns:
            The page.

        Raises:
            NotFound: There is no such folder.
            Unavailable: The origin or the cache could not be reached in time.
        """
        page_size = whole_number(page_size, "page_size", MAX_BATCH_KEYS)
        utf8(page_token or "", "a page token")
        request = pb.ListFilesRequest(folder=check_folder(folder), page_size=page_size, page_token=page_token or "")
        request.system_files = system_files
        page = self._connection.read(rpc.LIST_FILES, request, self._connection.origin_timeout)
        skipped = [SkippedEntry(entry.path, entry.reason) for entry in page.skipped]
        return FolderPage(list(map(FolderEntry.from_proto, page.entries)), page.next_page_token or None, skipped)

    def iter_folder(
        self,
        folder: Path = "",
        *,
        recursive: bool = False,
        system_files: bool = False,
        on_skipped: Callable[[SkippedEntry], object] | None = None,
    ) -> Iterator[FolderEntry]:
        """Iterate over a folder, and fetch it a page at a time.

        Args:
            folder: The folder's path. The default is the origin's root.
            recursive: Also list the folders in it. One that cannot be read is skipped.
            system_files: Also list what file servers and desktops keep for themselves, such as `@eaDir` and `._*`.
            on_skipped: Called for each recycle bin, and each name that cannot be read. The default logs a warning.

        Yields:
            Each file and folder.

        Raises:
            NotFound: There is no such folder.
            Unavailable: The origin or the cache could not be reached in time.
        """
        token, report = None, on_skipped or _log_skipped
        while True:
            page = self.list_folder(folder, page_token=token, system_files=system_files)
            for skipped in page.skipped:
                report(skipped)
            for entry in page.entries:
                yield entry
                if recursive and entry.is_folder:
                    below = self.iter_folder(entry.path, recursive=True, system_files=system_files, on_skipped=report)
                    try:
                        for inner in below:
                            yield inner
                    except (Conflict, NotFound, PathUnavailable, PermissionDenied) as error:
                        report(SkippedEntry(entry.path, str(error)))
            if not (token := page.next_page_token):
                return

    @io.opener
    def open(self, path: Path, *, count_view: bool = True) -> File:
        """Open a file for reading, and count a view.

        Args:
            path: The file's path, relative to the origin.
            count_view: If false, this does not make the file any hotter.

        Returns:
            A seekable binary file.

        Raises:
            NotFound: There is no such file.
            Unavailable: The origin or the cache could not be reached in time.
        """
        view = pb.VIEW_OPEN if count_view else pb.VIEW_UNSPECIFIED
        request = pb.StatRequest(path=check_path(path), view=view, with_content=True)
        opened = self._connection.read(rpc.STAT, request, self._connection.origin_timeout)
        content = opened.content if xxh3_64_intdigest(opened.content) == opened.checksum else b""
        return File(self._connection, opened.status, content, self._local_access)

    def url(
        self,
        path: Path,
        expires: Seconds | None = None,
        *,
        folder: bool = False,
        count_view: bool = True,
        download_as: str | None = None,
    ) -> str:
        """Make a signed URL for a player, and count a view.

        Args:
            path: The file's path, relative to the origin.
            expires: How long the URL works. A player needs it until the film's end. The default is 15 minutes, or
                6 hours with `folder`.
            folder: The URL also opens everything in the file's folder, as an HLS or DASH playlist needs.
            count_view: Pass false for a link that may never be used, as in a list of titles.
            download_as: Browsers save the file under this name, and do not show it.

        Returns:
            A URL that any sidecar serves, with ranges.

        Raises:
            NotFound: There is no such file.
            Unavailable: The origin or the cache could not be reached in time.
            InvalidArgument: The client is connected to a server that has no `--public-url`.
        """
        request = pb.SignUrlRequest(path=check_path(path), folder=folder, skip_view=not count_view)
        if expires is not None:
            request.lifetime.CopyFrom(duration(expires, "URL's lifetime"))
        if download_as is not None:
            request.download_as = check_key(download_as, "download's name")
        return (self._connection.read(rpc.SIGN_URL, request, self._connection.origin_timeout)).url

    @io.opener
    def stream(
        self,
        path: Path,
        user: str,
        wait: Seconds = 0,
        *,
        holder: str | None = None,
        on_queued: Callable[[int], object] | None = None,
        folder: bool = False,
    ) -> Stream:
        """Take one of the fleet's slots for playing a file, and count a view.

        Args:
            path: The file's path, relative to the origin.
            user: The viewer.
            wait: How long to wait in the queue for a slot.
            holder: Streams with the same holder share a slot. The default is `user`.
            on_queued: Called with each new position in the queue.
            folder: The URL also opens everything in the file's folder, as an HLS or DASH playlist needs.

        Returns:
            The stream, which holds the slot until it is closed.

        Raises:
            LimitReached: No slot became free within `wait`.
            NotFound: There is no such file.
            Unavailable: The origin or the cache could not be reached in time.
            InvalidArgument: The client is connected to a server, and not to a sidecar.
        """
        request = pb.StreamRequest(path=check_path(path), user=check_key(user, "user"), folder=folder)
        request.holder = check_key(holder or user, "holder")
        request.wait.CopyFrom(from_seconds(waiting_seconds(wait)))
        call = OpenEnded(self._connection, rpc.STREAM, request)
        try:
            return Stream(self._connection, call, self._wait_for_grant(call, on_queued))
        except BaseException:
            call.close()
            raise

    def _wait_for_grant(
        self, call: OpenEnded[pb.StreamRequest, pb.StreamResponse], on_queued: Callable[[int], object] | None
    ) -> pb.StreamResponse:
        response, position = call.start(self._connection.origin_timeout), 0
        while not response.url:
            if on_queued and response.slot.position not in (0, position):
                on_queued(position := response.slot.position)
            if (following := call.next(self._connection.timeout)) is None:
                raise Unavailable("the stream ended before its grant")
            response = following
        return response

    def put(
        self,
        path: Path,
        data: Content,
        *,
        content_type: str | None = None,
        retention: Seconds | Literal["forever"] | None = None,
        sha256: str | None = None,
        md5: str | None = None,
    ) -> ObjectInfo:
        """Store an immutable object at the origin.

        Args:
            path: The file's path, relative to the origin.
            data: Bytes, text, a local `Path`, a binary file, or an iterable of bytes.
            content_type: The default follows from the path's extension.
            retention: How long to keep it. By default, or with `"forever"`, it stays until it is deleted.
            sha256: The expected SHA-256, in hex.
            md5: The expected MD5, in hex.

        Returns:
            The stored object.

        Raises:
            Conflict: The path already has other bytes.
            InvalidArgument: The data does not have the expected digest.
            OutcomeUnknown: The write got no answer, and may have been applied.
        """
        first = objects_pb2.PutObjectRequest(
            sha256=check_digest(sha256 or "", "SHA-256"), md5=check_digest(md5 or "", "MD5")
        )
        first.header.path = check_path(path)
        first.header.content_type = check_key(content_type or "", "content type", allow_empty=True)
        if retention is not None and retention != "forever":
            first.header.keep_for.CopyFrom(duration(retention, "retention"))
        return ObjectInfo.from_proto(upload(self._connection, first, data))

    def delete(self, path: Path) -> bool:
        """Remove an object, and every host's copy.

        Args:
            path: The file's path, relative to the origin.

        Returns:
            Whether it existed.

        Raises:
            PermissionDenied: Warmside did not store this file.
            OutcomeUnknown: The write got no answer, and may have been applied.
        """
        request = objects_pb2.DeleteObjectRequest(path=check_path(path))
        return (
            self._connection.write(objects_rpc.DELETE_OBJECT, request, self._connection.origin_timeout)
        ).deleted

    def describe(self, path: Path) -> ObjectInfo:
        """Read an object's entry in the index.

        Args:
            path: The file's path, relative to the origin.

        Returns:
            The object.

        Raises:
            NotFound: There is no such object.
            Unavailable: Postgres could not be reached in time.
        """
        request = objects_pb2.GetObjectRequest(path=check_path(path))
        return ObjectInfo.from_proto((self._connection.read(objects_rpc.GET_OBJECT, request)).object)

    def rotate_url_key(self, grace: Seconds = 86400) -> int:
        """Make a new signing key for the fleet's URLs.

        Args:
            grace: The longest time that older URLs keep working.

        Returns:
            The new key's number.

        Raises:
            OutcomeUnknown: The write got no answer, and may have been applied.
        """
        request = objects_pb2.RotateUrlKeyRequest()
        seconds = check_range(seconds_of(grace, "grace time"), "a grace time", MAX_TTL_SECONDS)
        request.grace.CopyFrom(from_seconds(seconds))
        return (self._connection.write(objects_rpc.ROTATE_URL_KEY, request)).key_id

    def warm(
        self,
        path: Path,
        *,
        pin: bool = False,
        all_hosts: bool = False,
        progress: Callable[[Holding], object] | None = None,
        timeout: float = _ORDER_SECONDS,
    ) -> list[Holding]:
        """Copy a whole file to the SSD, and wait until it is there.

        Args:
            path: The file's path, relative to the origin.
            pin: Never evict it to make room.
            all_hosts: Copy it to every host, and not only to this one.
            progress: Called as each copy grows.
            timeout: The deadline, in seconds.

        Returns:
            The copies. With `all_hosts`, a host that failed has an `error`.

        Raises:
            LimitReached: The file does not fit on this host's SSD.
            NotFound: There is no such file.
            Unavailable: The origin or the cache could not be reached in time.
            Conflict: The file was changed or evicted during the copy.
        """
        request = pb.OrderRequest(action=pb.ACTION_WARM, path=check_path(path), pin=pin, all_hosts=all_hosts)
        return self._order(request, timeout, progress)

    def evict(self, path: Path, *, all_hosts: bool = True, timeout: float = _ORDER_SECONDS) -> list[Holding]:
        """Remove copies from the SSDs, even pinned ones. The originals stay.

        Args:
            path: A file or a folder.
            all_hosts: If false, only this host.
            timeout: The deadline, in seconds.

        Returns:
            The copies that were removed.

        Raises:
            Unavailable: The cache could not be reached in time.
        """
        request = pb.OrderRequest(action=pb.ACTION_EVICT, path=check_folder(path), all_hosts=all_hosts)
        return self._order(request, timeout)

    def locate(self, path: Path = "", *, all_hosts: bool = True) -> list[Holding]:
        """List the copies on the SSDs.

        Args:
            path: A file or a folder. The default is everything.
            all_hosts: If false, only this host.

        Returns:
            The copies, by path and host.

        Raises:
            Unavailable: The cache could not be reached in time.
        """
        return self._order(
            pb.OrderRequest(path=check_folder(path), all_hosts=all_hosts), self._connection.timeout
        )

    def stats(self) -> FileStats:
        """Get this host's file statistics, the fleet's slots, and the origin's state.

        Returns:
            The statistics.

        Raises:
            Unavailable: The cache could not be reached in time.
        """
        return FileStats.from_proto(self._connection.read(rpc.GET_FILE_STATS, pb.GetFileStatsRequest()))

    def _stat(self, path: Path, view: pb.View.ValueType) -> pb.FileStatus:
        request = pb.StatRequest(path=check_path(path), view=view)
        return (self._connection.read(rpc.STAT, request, self._connection.origin_timeout)).status

    def _order(
        self, request: pb.OrderRequest, timeout: float, progress: Callable[[Holding], object] | None = None
    ) -> list[Holding]:
        latest: dict[tuple[str, str], Holding] = {}

        def take(response: pb.OrderResponse) -> None:
            for holding in map(Holding.from_proto, response.holdings):
                latest[holding.path, holding.host] = holding
                if progress:
                    progress(holding)

        consume(self._connection, rpc.ORDER, request, take, timeout)
        return [latest[place] for place in sorted(latest)]


def _log_skipped(entry: SkippedEntry) -> None:
    log.warning("the listing skips %r: %s", entry.path, entry.reason)
