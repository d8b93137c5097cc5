# Generated from _async/upload.py by `make generate`. Do not edit.
"""One upload, with a few pieces in flight at a time."""

import hashlib
import os
from collections.abc import Generator, Iterable, Iterable
from contextlib import closing, suppress
from io import BufferedReader
from typing import IO, Any

from warmside import _blocking_io as io
from warmside._sync.connection import Connection
from warmside._sync.retries import Backoff, retry
from warmside.errors import InvalidArgument, Unavailable
from warmside.v1 import objects_pb2 as pb
from warmside.wire.clock import now
from warmside.wire.limits import MIB, utf8
from warmside.wire.methods import objects as rpc
from warmside.wire.status import RpcError

Content = bytes | bytearray | memoryview | str | os.PathLike[str] | IO[bytes] | Iterable[bytes] | Iterable[bytes]

_PIECE_BYTES = MIB
_MAX_PIECES_IN_FLIGHT = 4
_GATHER_SECONDS = 1.0
_PUBLISHED_BYTES_PER_SECOND = 5e6
"""The last answer may take longer, because the origin may have to sync, copy or compare the whole file."""
_REPEATABLE = (bytes, bytearray, memoryview, str, os.PathLike)


def upload(connection: Connection, first: pb.PutObjectRequest, content: Content) -> pb.Object:
    if not (isinstance(content, (*_REPEATABLE, Iterable, Iterable)) or hasattr(content, "read")):
        raise InvalidArgument(f"an object is bytes, text, a Path, a file or pieces, not {type(content).__name__}")
    sender = _AsyncSender(connection)
    repeatable = isinstance(content, _REPEATABLE)
    backoff = Backoff(now() + connection.timeout, as_long_as=lambda: repeatable or not sender.has_read)
    return retry(lambda: sender.run(first, content), backoff)


class _AsyncSender:
    def __init__(self, connection: Connection) -> None:
        self.has_read = False
        self._connection = connection
        self._unanswered = 0
        self._may_publish = False

    def run(self, first: pb.PutObjectRequest, content: Content) -> pb.Object:
        self._unanswered, self._may_publish = 0, False
        digest, size, timeout = hashlib.sha256(), 0, self._connection.origin_timeout
        call = self._connection.open(rpc.PUT_OBJECT, None, now() + self._connection.timeout)
        try:
            # Send the header first, so that its errors show before the source is read.
            self._send(call, first, 0, timeout)
            self.has_read = True
            with closing(_pieces(content)) as pieces:
                for piece in pieces:
                    digest.update(piece)
                    size += len(piece)
                    self._send(call, pb.PutObjectRequest(data=piece), _MAX_PIECES_IN_FLIGHT, timeout)
            last = pb.PutObjectRequest(last=True, sha256="" if first.sha256 else digest.hexdigest())
            self._may_publish = True
            return (self._send(call, last, 0, timeout + size / _PUBLISHED_BYTES_PER_SECOND)).object
        finally:
            call.cancel()

    def _send(
        self,
        call: io.Stream[pb.PutObjectRequest, pb.PutObjectResponse],
        message: pb.PutObjectRequest,
        in_flight: int,
        timeout: float,
    ) -> pb.PutObjectResponse:
        try:
            call.send(message, timeout)
        except RpcError as error:
            raise self._connection.translate(error, writing=self._may_publish) from None
        self._unanswered += 1
        latest = pb.PutObjectResponse()
        while self._unanswered > in_flight:
            if (answer := self._connection.receive(call, timeout, writing=self._may_publish)) is None:
                raise Unavailable("the upload ended before its last piece")
            latest, self._unanswered = answer, self._unanswered - 1
        return latest


def _pieces(content: Content) -> Generator[bytes, None, None]:
    """Cut the source into equal pieces. A slow source gets smaller ones, because the server drops an idle upload."""
    gathered, due = bytearray(), now() + _GATHER_SECONDS
    with closing(_chunks(content)) as chunks:
        for chunk in chunks:
            rest = _bytes_of(chunk)
            while len(gathered) + len(rest) >= _PIECE_BYTES:
                taken = _PIECE_BYTES - len(gathered)
                yield b"".join((gathered, rest[:taken]))
                gathered, rest = bytearray(), rest[taken:]
            gathered += rest
            if now() >= due:
                yield bytes(gathered)
                gathered, due = bytearray(), now() + _GATHER_SECONDS
    if gathered:
        yield bytes(gathered)


def _chunks(content: Any) -> Generator[object, None, None]:
    if isinstance(content, (bytes, bytearray, memoryview, str)):
        yield utf8(content, "text") if isinstance(content, str) else content
    elif isinstance(content, os.PathLike):
        with io.open_file(content, "rb") as file:
            while chunk := file.read(_PIECE_BYTES):
                yield chunk
    elif hasattr(content, "read"):
        read = content.read1 if isinstance(content, BufferedReader) else content.read
        while (chunk := io.blocking(read, _PIECE_BYTES)) != b"":
            yield chunk
    else:
        for chunk in io.each(content):
            yield chunk


def _bytes_of(chunk: Any) -> memoryview:
    with suppress(TypeError):
        return memoryview(chunk).cast("B") if chunk != b"" else memoryview(b"")
    raise InvalidArgument(f"an upload's pieces are bytes, not {type(chunk).__name__}; open a file in binary mode")
