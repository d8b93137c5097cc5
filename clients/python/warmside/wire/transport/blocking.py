"""The light channel on blocking sockets.

Each call has its own connection, and does its own reading and writing. So a call needs no thread, a fork finds no
shared state in use, and gevent's patches are enough to run it in greenlets.
"""

from __future__ import annotations

import math
import os
import queue
import socket
import threading
import time
import weakref
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Generic

from warmside.wire.address import HostPort
from warmside.wire.clock import now
from warmside.wire.method import Duplex, Request, Response, Streaming, Unary
from warmside.wire.status import RpcError
from warmside.wire.transport import forks
from warmside.wire.transport.endpoint import (
    Attempts,
    Endpoint,
    Target,
    cancelled,
    connection_lost,
    timed_out,
    unreachable,
)
from warmside.wire.transport.http2 import Call, decode, only_response
from warmside.wire.transport.keepalive import PING_SECONDS
from warmside.wire.transport.sockets import BlockingConnection

_MAX_IDLE_CONNECTIONS = 64
_IDLE_PING_SECONDS = 0.5
"""How long an idle connection has for its answer. A new one costs little more than that on any network."""
_EARLY_SECONDS = 0.1


class Channel:
    """A thread-safe pool of connections. Methods raise RpcError, and take deadlines on the clock of `now`."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._connections: weakref.WeakSet[BlockingConnection] = weakref.WeakSet()
        self.after_fork()
        forks.watch(self)

    def after_fork(self) -> None:
        """The child closes its copies of the sockets, or they would keep the claims of a dead parent alive."""
        for connection in list(self._connections):
            connection.close()
        self._idle: list[BlockingConnection] = []
        self._lock = threading.Lock()
        self._pinged: weakref.WeakSet[Stream[Any, Any]] = weakref.WeakSet()
        self._is_pinging = False

    def close(self) -> None:
        """End all calls. A later one connects again."""
        forks.notice_fork()
        with self._lock:
            connections = list(self._connections)
        for connection in connections:
            connection.interrupt()
        while idle := self._take_idle():
            idle.close()

    def unary(self, method: Unary[Request, Response], request: Request, deadline: float) -> Response:
        connection, call = self._start(method.path, method.encode(request), deadline, deadline)
        try:
            connection.receive_until(lambda: call.has_ended, deadline)
        except BaseException as error:
            raise _abandon(connection, call, error, deadline) from None
        self.release(connection)
        return only_response(method, call)

    def stream(
        self,
        method: Streaming[Request, Response] | Duplex[Request, Response],
        request: Request | None,
        *,
        connect_by: float,
        deadline: float = math.inf,
    ) -> Stream[Request, Response]:
        """A duplex call starts without a request."""
        message = None if request is None else method.encode(request)
        connection, call = self._start(method.path, message, connect_by, deadline)
        stream = Stream(self, connection, call, method, deadline)
        if self._endpoint.server:
            self._keep_alive(stream)
        return stream

    def connect(self, deadline: float) -> None:
        """Make sure that a connection is waiting for the next call."""
        forks.notice_fork()
        self.release(self._take_usable(deadline, thoroughly=True) or self._dial(deadline))

    def release(self, connection: BlockingConnection) -> None:
        if connection.http2.takes_calls and len(self._idle) < _MAX_IDLE_CONNECTIONS:
            connection.put_off_ping()
            self._idle.append(connection)
        else:
            connection.close()

    def _start(
        self, path: str, message: bytes | None, connect_by: float, deadline: float
    ) -> tuple[BlockingConnection, Call]:
        forks.notice_fork()
        while True:
            idle = self._take_usable(connect_by)
            connection, call = idle or self._dial(connect_by), Call()
            if (seconds := deadline - now()) <= 0:
                self.release(connection)
                raise timed_out(sent=False)
            try:
                connection.http2.start(call, self._endpoint.headers_for(path, seconds), message)
                if not call.error:
                    connection.flush(connect_by)
                    return connection, call
            except ConnectionError as error:
                call.fail(connection_lost(error, sent=False))  # The end of the request did not go out.
            except BaseException as error:
                raise _abandon(connection, call, error, connect_by) from None
            connection.close()
            if call.error and not idle:
                raise call.error

    def _take_idle(self) -> BlockingConnection | None:
        try:
            return self._idle.pop()
        except IndexError:
            return None

    def _take_usable(self, deadline: float, *, thoroughly: bool = False) -> BlockingConnection | None:
        """All idle connections share one wait for their pings, because a firewall forgets them together."""
        answer_by = min(now() + _IDLE_PING_SECONDS, (now() + deadline) / 2) if self._endpoint.server else math.inf
        while idle := self._take_idle():
            if idle.is_usable(answer_by, thoroughly):
                return idle
            idle.close()
        return None

    def _dial(self, deadline: float) -> BlockingConnection:
        endpoint = self._endpoint
        endpoint.follow_files()
        attempts = Attempts(self._targets(deadline), deadline)
        for target, until in attempts:
            try:
                connection = BlockingConnection(target)
            except OSError as error:
                attempts.note_failure(error)
                continue
            with self._lock:
                self._connections.add(connection)
            try:
                connection.connect(endpoint, until)
            except OSError as error:
                connection.close()
                attempts.note_failure(error)
            else:
                endpoint.last_target = target
                return connection
        raise attempts.error

    def _targets(self, deadline: float) -> list[Target]:
        if not (server := self._endpoint.dialled):
            return self._endpoint.sockets
        try:
            return self._endpoint.targets_in(_look_up(server, deadline))
        except (OSError, UnicodeError) as error:
            raise unreachable(error) from None

    def _keep_alive(self, stream: Stream[Any, Any]) -> None:
        """Send and answer pings for a stream while nobody reads it, as with one that holds a claim."""
        with self._lock:
            self._pinged.add(stream)
            if not self._is_pinging:
                threading.Thread(target=self._ping_streams, name="warmside", daemon=True).start()
                self._is_pinging = True

    def _ping_streams(self) -> None:
        pid = os.getpid()
        while True:
            time.sleep(PING_SECONDS / 4)
            if os.getpid() != pid:  # A greenlet lives on in a forked child.
                return
            with self._lock:
                self._pinged = weakref.WeakSet(stream for stream in self._pinged if stream.poll())
                if not self._pinged:
                    self._is_pinging = False
                    return


class Stream(Generic[Request, Response]):
    """A streaming call. One thread at a time reads and sends, and any may cancel."""

    def __init__(
        self,
        channel: Channel,
        connection: BlockingConnection,
        call: Call,
        method: Streaming[Request, Response] | Duplex[Request, Response],
        deadline: float,
    ) -> None:
        self._channel = channel
        self._connection = connection
        self._call = call
        self._method = method
        self._deadline = deadline
        self._in_use = threading.Lock()
        self._owned = [connection]
        """The thread that pops the connection disposes of it. A pop is atomic, so only one thread does."""

    def read(self, timeout: float = math.inf) -> Response | None:
        """The next response, or None after the last. A timeout ends the call."""
        call, deadline = self._call, min(self._deadline, now() + timeout)
        self._notice_fork()
        with self._in_use:
            try:
                self._connection.receive_until(lambda: call.messages or call.has_ended, deadline)
                was_paused = call.is_paused and self._owned
                message = self._connection.http2.take(call) if call.messages else None
                if was_paused:
                    self._connection.flush(deadline)
            except BaseException as error:
                raise self._fail(error, deadline) from None
            if call.has_ended and self._disown():
                self._channel.release(self._connection)
        if message is not None:
            return decode(self._method, message)
        if call.error:
            raise call.error
        return None

    def send(self, request: Request, timeout: float = math.inf) -> None:
        """Returns once the other end has room for it. If the call has ended, `read` tells why."""
        connection, call, deadline = self._connection, self._call, min(self._deadline, now() + timeout)
        self._notice_fork()
        with self._in_use:
            try:
                if call.is_sending and not call.has_ended:
                    connection.http2.send(call, self._method.encode(request))
                    connection.flush(deadline)
                connection.receive_until(lambda: call.has_ended or not connection.http2.unsent_bytes(call), deadline)
            except BaseException as error:
                raise self._fail(error, deadline) from None

    def end_requests(self) -> None:
        with self._in_use:
            if not self._call.has_ended:
                try:
                    self._connection.http2.end_requests(self._call)
                    self._connection.flush(self._deadline)
                except BaseException as error:
                    raise self._fail(error, self._deadline) from None

    def cancel(self) -> None:
        self._notice_fork()
        if not self._disown():
            return
        connection, call = self._connection, self._call
        if not self._in_use.acquire(blocking=False):
            connection.interrupt()
            return
        try:
            call.fail(cancelled())
            if connection.reset(call):
                self._channel.release(connection)
            else:
                connection.close()
        finally:
            self._in_use.release()

    def poll(self) -> bool:
        """Process the received bytes, unless a reader does. Return whether the call is still open."""
        if self._in_use.acquire(blocking=False):
            try:
                if self._owned and not self._call.has_ended:
                    self._connection.poll()
                    self._connection.keep_alive()
            except OSError as error:
                self._fail(error, now())
            finally:
                self._in_use.release()
        return bool(self._owned)

    def _notice_fork(self) -> None:
        forks.notice_fork()
        if self._connection.is_closed and self._disown():
            self._in_use = threading.Lock()  # A thread of the parent may hold the old one.
            self._call.discard()
            self._call.fail(cancelled())

    def _disown(self) -> bool:
        with suppress(IndexError):
            return bool(self._owned.pop())
        return False

    def _fail(self, error: BaseException, deadline: float) -> BaseException:
        was_cancelled = not self._disown()
        if was_cancelled and self._call.has_ended:  # The connection is back in the pool.
            return error
        failure = _abandon(self._connection, self._call, error, deadline)
        if was_cancelled and isinstance(failure, RpcError):
            failure = cancelled()
        self._call.discard()
        self._call.has_ended, self._call.error = True, failure if isinstance(failure, RpcError) else cancelled()
        return failure


def _abandon(connection: BlockingConnection, call: Call, error: BaseException, deadline: float) -> BaseException:
    """Close a connection whose state is unknown, and return the error to raise."""
    connection.reset(call)  # A stalled sidecar reads this reset right after the request, and does not begin the call.
    connection.close()
    if isinstance(error, TimeoutError) and error.errno is None:
        # An early timeout comes from the caller's own signal handler, and not from the socket.
        return timed_out() if now() > deadline - _EARLY_SECONDS else error
    return connection_lost(error) if isinstance(error, OSError) else error


def _look_up(server: HostPort, deadline: float) -> Sequence[tuple[Any, ...]]:
    """The rows of getaddrinfo. It has no timeout of its own, so a name is looked up on a thread."""
    with suppress(socket.gaierror):
        return socket.getaddrinfo(server.host, server.port, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
    outcome: queue.Queue[Sequence[tuple[Any, ...]] | Exception] = queue.Queue()

    def work() -> None:
        try:
            outcome.put(socket.getaddrinfo(server.host, server.port, type=socket.SOCK_STREAM))
        except Exception as error:
            outcome.put(error)

    threading.Thread(target=work, name="warmside", daemon=True).start()
    try:
        found = outcome.get(timeout=max(0, deadline - now()))
    except queue.Empty:
        raise socket.gaierror(f"the name {server.host} was not resolved in time") from None
    if isinstance(found, Exception):
        raise found
    return found
