"""One SMB 3 connection to one share, for one thread at a time.

Each read opens, reads, checks and closes its file in a single round trip. So no handle outlives a
connection, hides a replaced file, or stands in the way of the NAS's other users.
"""

import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from smbprotocol import open as smb
from smbprotocol.change_notify import ChangeNotifyFlags, CompletionFilter, SMB2ChangeNotifyRequest
from smbprotocol.connection import Dialects
from smbprotocol.exceptions import SMBException, SMBResponseException
from smbprotocol.file_info import FileAttributes, FileInformationClass, InfoType
from smbprotocol.header import NtStatus
from smbprotocol.session import Session
from smbprotocol.tree import TreeConnect

from warmside.errors import InvalidArgument, PermissionDenied
from warmside_server.origin.adapter import MISSED, Buffer, Child, FileStat, Notice
from warmside_server.origin.smb_connection import SmbConnection

_FOREVER_SECONDS = 3600
"""smbprotocol needs a timeout. The real deadline is the caller's, who aborts the session."""
_CREDIT_BYTES = 65536
_CREDITS = 256
_SPARE_CREDITS = 8
_SHARE_ALL = smb.ShareAccess.FILE_SHARE_READ | smb.ShareAccess.FILE_SHARE_WRITE | smb.ShareAccess.FILE_SHARE_DELETE
_READ_ONLY = smb.FilePipePrinterAccessMask.FILE_READ_DATA | smb.FilePipePrinterAccessMask.FILE_READ_ATTRIBUTES
_ALL_INFORMATION = struct.Struct("<16xqq16xq8xQ24xI")
"""FileAllInformation: the times of the last write and change, the size, the file's id, and its name's length."""
_DIRECTORY_INFORMATION = struct.Struct("<I20xq8xq8xII")
"""FileDirectoryInformation: the next offset, the last write, the size, the attributes, and the name's length."""
_NOTIFY_INFORMATION = struct.Struct("<I4xI")
"""FileNotifyInformation: the next offset, and the name's length."""
_WRITES = (
    CompletionFilter.FILE_NOTIFY_CHANGE_FILE_NAME
    | CompletionFilter.FILE_NOTIFY_CHANGE_DIR_NAME
    | CompletionFilter.FILE_NOTIFY_CHANGE_SIZE
    | CompletionFilter.FILE_NOTIFY_CHANGE_LAST_WRITE
)
_ATTRIBUTES = CompletionFilter.FILE_NOTIFY_CHANGE_ATTRIBUTES
"""For a plain write into a file, Samba reports only that it sets the archive bit."""
_FIRST_ERROR_STATUS = 0xC0000000
_TICKS_BEFORE_1970 = 116_444_736 * 10**9


@dataclass(frozen=True)
class Share:
    host: str
    port: int
    name: str
    root: str
    """The root folder within the share, with backslashes."""
    user: str
    password: str = field(repr=False)
    encrypt: bool = False
    guest: bool = False
    """A guest has no key, so nothing is signed."""


def _nanoseconds(ticks: int) -> int:
    return (max(ticks, 0) - _TICKS_BEFORE_1970) * 100


class SmbSession:
    def __init__(self, share: Share) -> None:
        self._share = share
        self._connection = SmbConnection(share.host, share.port, signed=not share.guest)
        self._tree: Any = None

    @property
    def is_connected(self) -> bool:
        return self._tree is not None

    @property
    def max_write_bytes(self) -> int:
        return int(self._connection.max_write_size)

    def max_transfer_bytes(self) -> int:
        """The bytes that the connection has credits for."""
        window = self._connection.sequence_window
        return int(max(1, window["high"] - window["low"] - _SPARE_CREDITS) * _CREDIT_BYTES)

    def full_name(self, path: str) -> str:
        return "\\".join(filter(None, [self._share.root, *path.split("/")]))

    def connect(self) -> None:
        share, connection = self._share, self._connection
        connection.connect(timeout=_FOREVER_SECONDS)
        if connection.dialect < Dialects.SMB_3_0_0:
            raise InvalidArgument(f"the NAS at {share.host} does not speak SMB 3")
        if share.guest and connection.require_signing:
            raise InvalidArgument(f"the NAS at {share.host} requires signing, which a guest cannot do: give a user")
        self._session = Session(connection, share.user, share.password, require_encryption=share.encrypt)
        try:
            self._session.connect()
        except SMBException:
            if self._session.session_id is None:  # smbprotocol's mark of a login that was turned into a guest's.
                raise InvalidArgument(
                    f"the NAS at {share.host} does not know the user or the password, and offers only ?guest=true"
                ) from None
            raise
        connection.echo(self._session.session_id, _FOREVER_SECONDS, _CREDITS)
        tree = TreeConnect(self._session, rf"\\{share.host}\{share.name}")
        tree.connect(require_secure_negotiate=not share.guest)
        self._tree = tree

    def abort(self) -> None:
        self._connection.abort()

    def close(self) -> None:
        self._connection.release()

    def read(self, path: str, start: int, end: int) -> tuple[Buffer, FileStat]:
        """Read a range and the file's stat. An empty range reads only the stat."""
        maximum = min(self._connection.max_read_size, self.max_transfer_bytes())
        data, file_stat = self._read_once(path, start, min(end - start, maximum))
        while len(data) < min(end, file_stat.size) - start:  # Reads can be short.
            more, latest = self._read_once(path, start + len(data), min(end - start - len(data), maximum))
            if not more or latest != file_stat:
                return data, latest
            data = b"".join((data, more))
        return data, file_stat

    def check_root(self) -> None:
        folder, create = self.opening("", is_folder=True)
        self.exchange([create, query_request(folder), close_request(folder)])

    def echo(self) -> None:
        self._connection.echo(self._session.session_id, _FOREVER_SECONDS)

    def has_writer(self, path: str) -> bool:
        """Only an open that refuses writers can tell. That could fail a writer's own open, so it is the last resort."""
        file, create = self.opening(path)
        create["requested_oplock_level"] = smb.RequestedOplockLevel.SMB2_OPLOCK_LEVEL_BATCH
        if self.exchange([create, close_request(file)])[0][2] == smb.RequestedOplockLevel.SMB2_OPLOCK_LEVEL_BATCH:
            return False  # Nobody else has it open.
        file, create = self.opening(path)
        create["share_access"] = _SHARE_ALL & ~smb.ShareAccess.FILE_SHARE_WRITE
        try:
            self.exchange([create, close_request(file)])
        except SMBResponseException as error:
            if error.status != NtStatus.STATUS_SHARING_VIOLATION:
                raise
            return True
        return False

    def changes(self, *, writes: bool) -> Iterator[list[Notice]]:
        """Watch the whole tree. Each step blocks until something changes, except the first, which yields MISSED."""
        watch = SMB2ChangeNotifyRequest()
        watch["flags"], watch["completion_filter"] = (
            ChangeNotifyFlags.SMB2_WATCH_TREE,
            _WRITES if writes else _ATTRIBUTES,
        )
        watch["output_buffer_length"] = _CREDIT_BYTES
        watch["file_id"] = self.exchange([self.opening("", is_folder=True)[1]])[0][64:80]
        changed = [MISSED]
        while True:
            request = self._connection.send(watch, self._session.session_id, self._tree.tree_connect_id)
            if changed == [MISSED]:  # A NAS that will not watch must fail now, and not count as watching.
                self.echo()
                if request.response and request.response["status"].get_value() >= _FIRST_ERROR_STATUS:
                    raise SMBResponseException(request.response)
            yield changed
            try:
                body = self._connection.receive(request)["data"].get_value()
                changed = [Notice(path, writes) for path in _changed_paths(body)] or [MISSED]  # Too many give none.
            except SMBResponseException as error:
                if error.status != NtStatus.STATUS_NOTIFY_ENUM_DIR:
                    raise
                changed = [MISSED]

    def real_folder(self, path: str) -> str:
        with self.listing(path) as (real_path, _):
            return real_path or path

    @contextmanager
    def listing(self, path: str) -> Iterator[tuple[str, Iterator[Child]]]:
        """Yield the folder's real path, and its children, which are fetched a page at a time."""
        folder, create = self.opening(path, is_folder=True)
        folder.file_id = self.exchange([create])[0][64:80]
        try:
            real_path = self.file_stat(path, self.exchange([query_request(folder)])[0]).real_path
            query = folder.query_directory("*", FileInformationClass.FILE_DIRECTORY_INFORMATION, send=False)[0]
            pages = iter(lambda: self.exchange([query], NtStatus.STATUS_NO_MORE_FILES)[0], b"")
            children: Iterator[Child] = (child for page in pages for child in _children(page[8:]))
            if first := next(children, None):
                real_path = self._folder_of_child(path, first.name, first.is_folder) or real_path
                children = chain([first], children)
            yield real_path, children
        finally:
            self.exchange([close_request(folder)])

    def _folder_of_child(self, path: str, name: str, is_folder: bool) -> str | None:
        """Asks a child, because Samba reports a link by its own name, but parent folders by their real names."""
        attributes_only = smb.FilePipePrinterAccessMask.FILE_READ_ATTRIBUTES  # It does not wait for an oplock.
        child, create = self.opening(f"{path}/{name}".lstrip("/"), is_folder=is_folder, access=attributes_only)
        with suppress(SMBResponseException):
            information = self.exchange([create, query_request(child), close_request(child)])[1]
            return self.file_stat(path, information).real_folder
        return None

    def _read_once(self, path: str, start: int, length: int) -> tuple[Buffer, FileStat]:
        file, create = self.opening(path, is_folder=False)
        reads = [file.read(start, length, send=False)[0]] if length else []
        *bodies, information, _ = self.exchange(
            [create, *reads, query_request(file), close_request(file)], NtStatus.STATUS_END_OF_FILE
        )
        data: Buffer = b""
        if reads and (body := bodies[1]):
            offset, size = struct.unpack_from("<2xBxI", body)
            data = memoryview(body)[offset - 64 : offset - 64 + size]
        return data, self.file_stat(path, information)

    def opening(
        self,
        path: str,
        *,
        is_folder: bool = False,
        access: int = _READ_ONLY,
        disposition: int = smb.CreateDisposition.FILE_OPEN,
    ) -> tuple[Any, Any]:
        handle = smb.Open(self._tree, self.full_name(path))
        kind = smb.CreateOptions.FILE_DIRECTORY_FILE if is_folder else smb.CreateOptions.FILE_NON_DIRECTORY_FILE
        terms = access, 0, _SHARE_ALL, disposition, kind
        return handle, handle.create(smb.ImpersonationLevel.Impersonation, *terms, send=False)[0]

    def exchange(self, messages: list[Any], harmless: int | None = None) -> list[bytes]:
        """Send one compound request, and return the bodies of its responses. A `harmless` failure has an empty body."""
        requests = self._connection.send_compound(
            messages, self._session.session_id, self._tree.tree_connect_id, related=True
        )
        bodies, failures = [], []
        for request in requests:
            try:
                bodies.append(self._connection.receive(request, resolve_symlinks=False)["data"].get_value())
            except SMBResponseException as failure:
                bodies.append(b"")
                failures += [failure] * (failure.status != harmless)
        if failures:
            raise failures[0]
        return bodies

    def file_stat(self, path: str, body: bytes) -> FileStat:
        written, changed, size, file_id, name_bytes = _ALL_INFORMATION.unpack_from(body, 8)
        real_name = body[8 + _ALL_INFORMATION.size :][:name_bytes].decode("utf-16-le", "replace").strip("\\")
        root = self._share.root.lower()
        if real_name and root and not f"{real_name.lower()}\\".startswith(f"{root}\\"):
            raise PermissionDenied(f"{path!r} leads out of the origin")
        real_path = real_name[len(root) :].strip("\\").replace("\\", "/")
        return FileStat(
            size, _nanoseconds(written), _nanoseconds(changed), file_id, "", real_path, real_path.rpartition("/")[0]
        )


def query_request(handle: Any) -> Any:
    query = smb.SMB2QueryInfoRequest()
    query["info_type"] = InfoType.SMB2_0_INFO_FILE
    query["file_info_class"] = FileInformationClass.FILE_ALL_INFORMATION
    query["output_buffer_length"] = 16384
    query["file_id"] = handle.file_id
    return query


def close_request(handle: Any) -> Any:
    return handle.close(send=False)[0]


def _changed_paths(body: bytes) -> Iterator[str]:
    offset, size = struct.unpack_from("<2xHI", body)
    at, following = offset - 64, size
    while following:
        following, name_bytes = _NOTIFY_INFORMATION.unpack_from(body, at)
        start = at + _NOTIFY_INFORMATION.size
        yield body[start : start + name_bytes].decode("utf-16-le", "replace").replace("\\", "/")
        at += following


def _children(page: bytes) -> Iterator[Child]:
    at, following = 0, 1
    while following:
        following, written, size, attributes, name_bytes = _DIRECTORY_INFORMATION.unpack_from(page, at)
        start = at + _DIRECTORY_INFORMATION.size
        name = page[start : start + name_bytes].decode("utf-16-le", "replace")
        if name not in (".", ".."):
            yield Child(name, bool(attributes & FileAttributes.FILE_ATTRIBUTE_DIRECTORY), size, _nanoseconds(written))
        at += following
