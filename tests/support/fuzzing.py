"""Turns any bytes into a conversation with each end of the light transport, and checks what must always hold."""

import asyncio
import io
import logging
from contextlib import suppress

from tests.support import frames
from tests.support import interop as rpc
from warmside.wire.limits import MAX_MESSAGE_BYTES
from warmside.wire.status import RpcError
from warmside.wire.transport.framing import MessageReader
from warmside.wire.transport.http2 import Call, ClientConnection, ProtocolError, only_response
from warmside_common.rpc.light_connection import CallerConnection, Shared

_PATHS = [method.path for method in (rpc.ECHO, rpc.TIME_LEFT, rpc.TOTAL, rpc.PING_PONG, rpc.DEAF)] + ["/no/such"]
_NAMES = [b"grpc-timeout", b"grpc-encoding", b"grpc-status", b"grpc-message", b"x-bin", b"content-type", b":status"]


class _Choices:
    def __init__(self, data):
        self._read, self.left = io.BytesIO(data).read, len(data)

    def take(self, size):
        self.left -= size
        return self._read(size)

    def below(self, limit):
        return (self.take(1) or b"\0")[0] % limit

    def some_bytes(self, limit=40):
        return self.take(self.below(limit))

    def field(self):
        value = (b"gzip", b"deflate", b"0", b"1n", b"200", None)[self.below(6)]
        return _NAMES[self.below(len(_NAMES))], value or self.some_bytes(12)


def _frames_from(data, opening):
    """Mostly sound frames, because random bytes would end the connection before they reach a call."""
    choices = _Choices(data)
    while choices.left > 0:
        kind, stream, end = choices.below(9), 1 + 2 * choices.below(4), choices.below(2)
        if kind < 2:
            fields = opening(choices) | dict(choices.field() for _ in range(choices.below(3)))
            yield frames.headers_frame(stream, fields.items(), end & choices.below(2))
        elif kind < 4:
            yield frames.frame(frames.DATA, end, stream, frames.message(choices.some_bytes(), choices.below(8) // 7))
        elif kind == 4:
            yield frames.frame(frames.DATA, end, stream, choices.some_bytes())
        elif kind == 5:
            yield frames.headers_frame(stream, [choices.field(), choices.field()], frames.END_STREAM)
        elif kind == 6:
            yield frames.frame(frames.RST_STREAM, 0, stream, choices.below(14).to_bytes(4, "big"))
        elif kind == 7:
            yield frames.frame(choices.below(10), choices.below(256), stream * end, choices.some_bytes())
        else:
            yield choices.some_bytes(4)


def check_reader(data):
    """However the bytes are split, the reader agrees with a parser that sees them whole."""
    step, body = 1 + sum(data[:1]), data[1:]
    expected, rest, is_bad = [], body, False
    while len(rest) >= 5 and not is_bad:
        size = int.from_bytes(rest[1:5], "big")
        if not (is_bad := rest[0] != 0 or size > MAX_MESSAGE_BYTES):
            if len(rest) < 5 + size:
                break
            expected.append(rest[5 : 5 + size])
            rest = rest[5 + size :]
    reader, has_failed = MessageReader(), False
    try:
        for start in range(0, len(body), step):
            reader.feed(body[start : start + step])
    except RpcError:
        has_failed = True
    assert ([reader.take() for _ in expected], has_failed) == (expected, is_bad)
    assert (len(reader.messages), reader.unread_bytes) == (0, 0)
    assert is_bad or reader.is_in_a_message == bool(rest)


def check_client(data):
    """Whatever a peer sends, a call ends with a response or a status."""
    connection, calls = ClientConnection(), [Call() for _ in range(4)]
    for call, request in zip(calls, (b"", b"request", None, None), strict=True):
        connection.start(call, frames.request_fields(rpc.ECHO.path), request)
    with suppress(ProtocolError):
        for piece in (frames.frame(frames.SETTINGS, 0, 0), *_frames_from(data, lambda choices: {b":status": b"200"})):
            connection.data_to_send()
            connection.receive(piece)
            connection.changes()
    for call in calls:
        assert call.has_ended or call.id in connection.calls, "a call was forgotten, and its caller would hang"
        if call.has_ended:
            with suppress(RpcError):
                assert type(only_response(rpc.ECHO, call)) is bytes


class _Transport(asyncio.Transport):
    closed = False

    def write(self, data):
        assert not self.closed

    def close(self):
        self.closed = True

    abort = close

    def is_closing(self):
        return self.closed

    def pause_reading(self):
        pass

    resume_reading = pause_reading


class _Complaints(logging.Handler):
    def __init__(self):
        super().__init__(logging.ERROR)
        self.records = []
        self.emit = self.records.append


async def check_listener(data):
    """Whatever a caller sends, nothing is logged as a bug, and nothing is left behind when it has gone."""

    def opening(choices):
        return dict(frames.request_fields(_PATHS[choices.below(len(_PATHS))]))

    router, complaints, transport = rpc.new_router(), _Complaints(), _Transport()
    shared = Shared(router)
    connection = CallerConnection(shared)
    logging.root.addHandler(complaints)
    try:
        connection.connection_made(transport)
        for piece in (frames.PREFACE, frames.frame(frames.SETTINGS, 0, 0), *_frames_from(data, opening)):
            if not transport.closed:
                connection.data_received(piece)
            if len(piece) % 2:
                await asyncio.sleep(0)
        connection.connection_lost(None)
        for _ in range(10):
            await asyncio.sleep(0)
    finally:
        logging.root.removeHandler(complaints)
    assert not complaints.records, complaints.format(complaints.records[0])
    assert all(room.take_now(size) for room in (router.requests, router.responses) for size in (2 << 20, 64 << 20))
    assert (len(shared.tasks), shared.calls_at_work, router.routes[rpc.ECHO.path].bound.taken) == (0, 0, 0)
