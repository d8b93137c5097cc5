"""Where a channel connects to, with which credentials, and in which order it tries a name's addresses."""

from __future__ import annotations

import math
import socket
from collections import deque
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from warmside.errors import InvalidArgument
from warmside.wire.address import FAST_SOCKET_NAME, Address, HostPort
from warmside.wire.clock import now
from warmside.wire.credentials import Credentials
from warmside.wire.status import Code, Metadata, RpcError
from warmside.wire.transport import headers
from warmside.wire.transport.headers import Header
from warmside.wire.transport.keepalive import SILENCE_SECONDS

if TYPE_CHECKING:
    import ssl

RECONNECT_SECONDS = 0.05
_FIRST_ATTEMPT_SECONDS = 0.25
_RECENT_SECONDS = 1.0


class Target(NamedTuple):
    family: int
    address: Any


class Endpoint:
    def __init__(
        self, address: Address, credentials: Credentials, metadata: Metadata = (), ip: str | None = None
    ) -> None:
        """With an `ip`, every connection goes there. Raises InvalidArgument if a file of the credentials is bad."""
        self.server = None if address.run_dir else HostPort.parse(address.name)
        folder = address.run_dir
        self.sockets = [Target(socket.AF_UNIX, str(folder.absolute() / FAST_SOCKET_NAME))] if folder else []
        self.last_target: Target | None = None
        if self.server:
            credentials, ip = credentials.toward(self.server, ip)
        self.dialled = self.server and HostPort(ip or self.server.host, self.server.port)
        """The host and port to connect to. The server's own name still serves for TLS."""
        self._credentials = credentials
        self._metadata = metadata
        self._reloaded_at = -math.inf
        self._load()

    def headers_for(self, path: str, seconds: float) -> Sequence[Header]:
        if (fixed := self._headers.get(path)) is None:
            metadata = [*self._metadata, *([("authorization", f"Bearer {self._token}")] if self._token else [])]
            authority = str(self.server).encode("idna").decode() if self.server else "localhost"
            fixed = self._headers[path] = headers.of_request("https" if self.tls else "http", authority, path, metadata)
        return fixed if seconds == math.inf else (*fixed, headers.of_timeout(seconds))

    def follow_files(self) -> bool:
        """Reload the token and the certificates if they have changed, and return whether they had."""
        if self._credentials.state() != self._files_read:
            try:
                self._load()
            except InvalidArgument as error:  # The files were valid at the start, so one is being replaced.
                raise RpcError(Code.UNAVAILABLE, str(error), sent=False) from None
            self._reloaded_at = now()
        return now() < self._reloaded_at + _RECENT_SECONDS

    def targets_in(self, found: Sequence[tuple[Any, ...]]) -> list[Target]:
        """The targets in getaddrinfo's rows. The address that worked last time comes first."""
        targets = dict.fromkeys(Target(row[0], row[4]) for row in found)
        return sorted(targets, key=lambda target: target != self.last_target)

    def _load(self) -> None:
        files_read, token = self._credentials.state(), self._credentials.current_token()
        self.tls: ssl.SSLContext | None = self._credentials.ssl_context()
        self._files_read, self._token = files_read, token
        self._headers: dict[str, tuple[Header, ...]] = {}


class Attempts:
    """Yields each target with its deadline. After a timeout it tries the next one, and later retries with more time."""

    def __init__(self, targets: Sequence[Target], deadline: float) -> None:
        self._waiting = deque((target, _FIRST_ATTEMPT_SECONDS) for target in targets)
        self._deadline = deadline
        self.error = unreachable(TimeoutError())

    def __iter__(self) -> Attempts:
        return self

    def __next__(self) -> tuple[Target, float]:
        if not self._waiting or now() >= self._deadline:
            raise StopIteration
        self._current = target, seconds = self._waiting.popleft()
        return target, min(self._deadline, now() + min(seconds if self._waiting else math.inf, SILENCE_SECONDS))

    def note_failure(self, error: Exception) -> None:
        self.error = unreachable(error)
        if isinstance(error, TimeoutError):
            target, seconds = self._current
            self._waiting.append((target, 4 * seconds))


def unreachable(error: Exception) -> RpcError:
    if isinstance(error, TimeoutError):
        cause = "it did not answer in time"
    elif refusal := getattr(error, "verify_message", None):
        cause = f"TLS verification failed: {refusal}"
    else:
        cause = getattr(error, "strerror", None) or str(error) or "it closed the connection"
    return RpcError(Code.UNAVAILABLE, f"cannot connect: {cause}", sent=False)


def timed_out(*, sent: bool = True) -> RpcError:
    return RpcError(Code.DEADLINE_EXCEEDED, "it did not answer in time", sent=sent)


def cancelled(*, sent: bool = True) -> RpcError:
    return RpcError(Code.CANCELLED, "the call was cut short", sent=sent)


def connection_lost(error: BaseException | None, *, sent: bool = True) -> RpcError:
    cause = getattr(error, "strerror", None) or error
    return RpcError(Code.UNAVAILABLE, f"the connection was lost{f': {cause}' if cause else ''}", sent=sent)
