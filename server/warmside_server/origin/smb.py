"""A NAS as the origin, over SMB 3."""

import asyncio
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import TypeVar
from urllib.parse import parse_qsl, unquote, urlsplit

from smbprotocol.exceptions import SMBAuthenticationError, SMBResponseException
from smbprotocol.header import NtStatus

from warmside.errors import (
    Conflict,
    Error,
    InvalidArgument,
    LimitReached,
    NotFound,
    PathUnavailable,
    PermissionDenied,
    Unavailable,
)
from warmside_server.origin import smb_writes
from warmside_server.origin.adapter import (
    MAX_OBJECT_BYTES,
    Buffer,
    Child,
    FileDraft,
    FileStat,
    Notices,
    check_name_lengths,
)
from warmside_server.origin.smb_pool import SmbPool
from warmside_server.origin.smb_session import Share, SmbSession

T = TypeVar("T")

_KEEPALIVE_SECONDS = 5.0
_SILENCE_SECONDS = 20.0
_MISSING = {
    NtStatus.STATUS_OBJECT_NAME_NOT_FOUND,
    NtStatus.STATUS_OBJECT_PATH_NOT_FOUND,
    NtStatus.STATUS_OBJECT_NAME_INVALID,
    NtStatus.STATUS_NO_SUCH_FILE,
    NtStatus.STATUS_FILE_IS_A_DIRECTORY,
    NtStatus.STATUS_NOT_A_DIRECTORY,
    NtStatus.STATUS_DELETE_PENDING,
}
_FORBIDDEN = {
    NtStatus.STATUS_ACCESS_DENIED,
    NtStatus.STATUS_STOPPED_ON_SYMLINK,
    NtStatus.STATUS_CANNOT_DELETE,
    0xC00000A2,  # STATUS_MEDIA_WRITE_PROTECTED.
}
_FULL = {0xC000007F, 0xC0000044}  # STATUS_DISK_FULL and STATUS_QUOTA_EXCEEDED.
_INVALID_NAME = re.compile(r'[\x00-\x1f\\:*?"<>|]|[. ](/|$)')
_LOCKED = {NtStatus.STATUS_SHARING_VIOLATION, 0xC0000054}  # The second is STATUS_FILE_LOCK_CONFLICT.
_WRONG_SETTINGS = {
    NtStatus.STATUS_LOGON_FAILURE: "refuses the user or the password",
    NtStatus.STATUS_BAD_NETWORK_NAME: "has no such share",
    NtStatus.STATUS_ACCESS_DENIED: "refuses this user, or wants ?encrypt=true",
}
_URL_HELP = "--origin takes a URL like smb://user@host:445/share/folder, perhaps with ?encrypt=true or ?guest=true"


def parse_share(url: str, password: str | None) -> Share:
    try:
        parts = urlsplit(url)
        options, port = dict(parse_qsl(parts.query, strict_parsing=True)), parts.port or 445
    except ValueError:
        raise InvalidArgument(_URL_HELP) from None
    names = [unquote(name) for name in parts.path.split("/") if name]
    switches = [options.pop(name, "false") for name in ("encrypt", "guest")]
    if not (parts.hostname and names) or options or parts.fragment or ".." in names or {*switches} - {"true", "false"}:
        raise InvalidArgument(_URL_HELP)
    encrypt, guest = (switch == "true" for switch in switches)
    user, password = unquote(parts.username or "").replace(";", "\\"), password or unquote(parts.password or "")
    if guest and (password or encrypt):
        raise InvalidArgument("with ?guest=true there is no password and no encryption")
    if not (guest or (user and password)):
        raise InvalidArgument(
            "the NAS needs a user and a password: give smb://user@host and --origin-password-file, or add ?guest=true"
        )
    return Share(parts.hostname, port, names[0], "\\".join(names[1:]), user or "guest", password, encrypt, guest)


class SmbAdapter:
    ignores_case = True
    may_be_unmounted = True
    max_object_bytes = MAX_OBJECT_BYTES
    versions_follow_content = False
    misses_notices = False

    def __init__(self, url: str, password: str | None) -> None:
        self._share = parse_share(url, password)
        self.name = f"smb://{self._share.host}/{self._share.name}/{self._share.root}"
        self._name = f"the NAS at {self._share.host}:{self._share.port}"
        self._pool = SmbPool(self._share)
        logging.getLogger("smbprotocol").setLevel(logging.CRITICAL)  # It reports every request, and each failure twice.

    async def aclose(self) -> None:
        self._pool.close()

    async def stat(self, path: str) -> FileStat:
        return (await self.read(path, 0, 0))[1]

    async def read(self, path: str, start: int, end: int) -> tuple[Buffer, FileStat]:
        return await self._run(path, lambda session: session.read(path, start, end))

    async def scan(self, folder: str, consume: Callable[[Iterator[Child]], T]) -> T:
        def scan_with(session: SmbSession) -> T:
            with session.listing(folder) as (_, children):
                return consume(children)

        return await self._run(folder, scan_with)

    async def real_folder(self, folder: str) -> str:
        return await self._run(folder, lambda session: session.real_folder(folder))

    async def has_writer(self, path: str) -> bool:
        return await self._run(path, lambda session: session.has_writer(path))

    def watches(self) -> Sequence[Callable[[], Notices]]:
        """Two, because a notice does not say which kind of change it is about."""
        return [partial(self._notices, writes=writes) for writes in (True, False)]

    async def _notices(self, *, writes: bool) -> Notices:
        async with self._pool.dedicated() as run:
            async with asyncio.timeout(_SILENCE_SECONDS):
                changes = await run(partial(self._guarded, "", partial(SmbSession.changes, writes=writes)))
            while True:
                coming = run(partial(self._guarded, "", lambda _: next(changes)))
                try:
                    while not (await asyncio.wait([coming], timeout=_KEEPALIVE_SECONDS))[0]:
                        async with asyncio.timeout(_SILENCE_SECONDS):
                            await run(partial(self._guarded, "", SmbSession.echo))
                finally:
                    if not coming.cancel():
                        coming.exception()  # Otherwise asyncio logs it, if the echo failed first.
                yield coming.result()

    async def probe(self) -> None:
        await self._run("", SmbSession.check_root)

    def check_name(self, path: str) -> None:
        check_name_lengths(path)
        if _INVALID_NAME.search(path):
            raise InvalidArgument(f'an SMB name has none of \\:*?"<>|, and ends in no dot or space, but got {path!r}')

    def draft(self, path: str) -> FileDraft:
        async def write_at(offset: int, data: bytes, sync: bool) -> None:
            await self._run(path, partial(smb_writes.write_at, path=path, offset=offset, data=data, sync=sync))

        return FileDraft(write_at)

    async def publish(self, draft: str, path: str, size: int) -> None:
        try:
            await self._run(path, partial(smb_writes.move, source=draft, target=path))
        except NotFound:
            raise Conflict(f"a file or a folder is in the way of {path!r}") from None

    async def remove(self, path: str) -> None:
        with suppress(NotFound):
            await self._run(path, partial(smb_writes.remove, path=path))

    async def remove_folder(self, folder: str) -> None:
        await self._run(folder, partial(smb_writes.remove, path=folder, is_folder=True))

    async def _run(self, path: str, work: Callable[[SmbSession], T]) -> T:
        if "\\" in path or ":" in path:  # In SMB, a backslash separates folders, and a colon names a hidden stream.
            raise NotFound(f"there is no file {path!r}: SMB has no names with \\ or :")
        return await self._pool.run(partial(self._guarded, path, work))

    def _guarded(self, path: str, work: Callable[[SmbSession], T], session: SmbSession) -> T:
        try:
            if not session.is_connected:
                session.connect()
            return work(session)
        except Error:
            raise
        except SMBResponseException as error:
            raise self._classify(session, path, error) from None
        except SMBAuthenticationError:
            raise InvalidArgument(f"{self._name} {_WRONG_SETTINGS[NtStatus.STATUS_LOGON_FAILURE]}") from None
        except Exception as error:  # A lost connection shows as ValueError, TypeError, OSError and more.
            raise Unavailable(f"{self._name} is unavailable: {error}") from None

    def _classify(self, session: SmbSession, path: str, error: SMBResponseException) -> Error:
        failure = Unavailable(f"{self._name} failed with status {error.status:#x}")
        if not session.is_connected:
            cause = _WRONG_SETTINGS.get(error.status)
            return InvalidArgument(f"{self._name} {cause}") if cause else failure
        if error.status in _FORBIDDEN:
            return PermissionDenied(f"the server may not use {path!r}")
        if error.status in _FULL:
            return LimitReached(f"{self._name} has no room")
        if error.status == NtStatus.STATUS_OBJECT_NAME_COLLISION:
            return Conflict(f"a file or a folder is in the way of {path!r}")
        if error.status in _LOCKED:
            return Conflict(f"{path!r} is locked by another program")
        if error.status == NtStatus.STATUS_PATH_NOT_COVERED:
            return PathUnavailable(f"{path!r} is behind a DFS link, which Warmside does not follow")
        if error.status in _MISSING:
            try:
                session.check_root()  # A volume that is not mounted must not look like deleted files.
            except Exception:
                return Unavailable(f"the origin's folder is not on {self._name}")
            return NotFound(f"there is no file {path!r}")
        return failure
