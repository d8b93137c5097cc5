"""gRPC's messages within a stream of bytes. No I/O.

* A message has a prefix of five bytes: a flag that says whether it is compressed, and its length.
* A length beyond the limit is refused as soon as the prefix is there, so nothing is buffered for it.
* A compressed message is inflated only when it is taken, and only up to the limit.
"""

import io
import zlib
from collections import deque
from collections.abc import Sequence

from warmside.wire.limits import MAX_MESSAGE_BYTES, MIB
from warmside.wire.status import Code, RpcError

PREFIX_BYTES = 5
_COMPRESSED = 1 << 32
_SMALL_PIECE_BYTES = 1024
_MAX_JOINED_BYTES = 2 * MIB
"""A larger message grows in one buffer, because joining its pieces would take twice its size."""
_WINDOW_BITS = {b"gzip": 31, b"deflate": 15}
ENCODINGS = (b"identity", *_WINDOW_BITS)


Message = bytes | tuple[bytes, ...]
"""A message to send. It may be in parts, so that a large value need not be copied into it."""


def size_of(message: Message) -> int:
    return len(message) if isinstance(message, bytes) else sum(map(len, message))


def joined(message: Message) -> bytes:
    return message if isinstance(message, bytes) else b"".join(message)


def prefix_of(message: Message) -> bytes:
    return size_of(message).to_bytes(PREFIX_BYTES, "big")


class _Compressed(bytes):
    __slots__ = ()


class MessageReader:
    """Takes a stream's bytes, however they are split, and returns its messages. Raises RpcError for a bad one."""

    __slots__ = (
        "_buffer",
        "_is_compressed",
        "_pieces",
        "_size",
        "headers",
        "messages",
        "partial_bytes",
        "unread_bytes",
    )

    def __init__(self) -> None:
        self.headers: Sequence[tuple[bytes, bytes]] = ()
        """The headers before the messages. They name any compression."""
        self.messages: deque[bytes] = deque()
        self.unread_bytes = 0
        """The size of the complete messages that have not been taken."""
        self.partial_bytes = 0
        self._pieces: list[bytes] = []
        self._buffer: io.BytesIO | None = None
        self._size: int | None = None
        """The length of the arriving message, or None until its prefix is complete."""
        self._is_compressed = False

    @property
    def is_in_a_message(self) -> bool:
        return self._size is not None or self.partial_bytes > 0

    @property
    def arriving_bytes(self) -> int:
        """The length of the message that has begun to arrive, or 0."""
        return self._size or 0

    @property
    def next_bytes(self) -> int:
        """The length of the message that `take` returns next, or 0 if that is not known yet."""
        return len(self.messages[0]) if self.messages else self._size or 0

    def feed(self, data: bytes) -> None:
        size = len(data)
        if self._size is None:
            if not self.partial_bytes and int.from_bytes(data[:PREFIX_BYTES], "big") == size - PREFIX_BYTES:
                self.messages.append(data[PREFIX_BYTES:])  # Usually a frame is just one message.
                self.unread_bytes += size
                return
        elif self.partial_bytes + size < self._size:
            if self._buffer:
                self._buffer.write(data)
            elif size < _SMALL_PIECE_BYTES and self._pieces and len(self._pieces[-1]) < _SMALL_PIECE_BYTES:
                self._pieces[-1] += data  # An object for each tiny frame would take far more room than its bytes.
            else:
                self._pieces.append(data)
            self.partial_bytes += size
            return
        self._split(data)

    def take(self) -> bytes:
        message = self.messages.popleft()
        self.unread_bytes -= PREFIX_BYTES + len(message)
        return message if type(message) is bytes else self._inflate(message)

    def discard(self) -> None:
        self.messages.clear()
        self._pieces.clear()
        self.unread_bytes = self.partial_bytes = 0
        self._size = self._buffer = None

    @property
    def _encoding(self) -> bytes:
        return dict(self.headers).get(b"grpc-encoding", b"identity")

    def _split(self, data: bytes) -> None:
        start = 0
        while True:
            end = start + (PREFIX_BYTES if self._size is None else self._size) - self.partial_bytes
            if end > len(data):
                break
            self._add(data[start:end])
            whole, start = self._buffer.getvalue() if self._buffer else b"".join(self._pieces), end
            self._pieces.clear()
            self.partial_bytes, self._buffer = 0, None
            if self._size is None:
                self._read_prefix(whole)
            else:
                self.messages.append(_Compressed(whole) if self._is_compressed else whole)
                self.unread_bytes += PREFIX_BYTES + self._size
                self._size = None
        if start < len(data):
            self._add(data[start:])
            self.partial_bytes += len(data) - start

    def _add(self, piece: bytes) -> None:
        (self._buffer.write if self._buffer else self._pieces.append)(piece)

    def _read_prefix(self, prefix: bytes) -> None:
        flag, size = divmod(int.from_bytes(prefix, "big"), _COMPRESSED)
        if flag > 1:
            raise RpcError(Code.INTERNAL, f"a message starts with 0 or 1, not {flag}")
        if flag and self._encoding == b"identity":
            raise RpcError(Code.INTERNAL, "a message is compressed, but its call names no grpc-encoding")
        if flag and self._encoding not in _WINDOW_BITS:
            raise RpcError(Code.UNIMPLEMENTED, f"a grpc-encoding is gzip or deflate, not {self._encoding!r:.40}")
        if size > MAX_MESSAGE_BYTES:
            raise too_large(f"{size:,}")
        self._size, self._is_compressed = size, bool(flag)
        if size > _MAX_JOINED_BYTES:
            self._buffer = io.BytesIO()

    def _inflate(self, message: bytes) -> bytes:
        inflater = zlib.decompressobj(_WINDOW_BITS[self._encoding])
        try:
            inflated = inflater.decompress(message, MAX_MESSAGE_BYTES + 1)
        except zlib.error as error:
            raise RpcError(Code.INTERNAL, f"a compressed message is damaged: {error}") from None
        if len(inflated) > MAX_MESSAGE_BYTES:
            raise too_large("more, once it is inflated")
        if not inflater.eof or inflater.unused_data:
            raise RpcError(Code.INTERNAL, "a compressed message does not end where its data does")
        return inflated


def too_large(size: str) -> RpcError:
    return RpcError(Code.RESOURCE_EXHAUSTED, f"a message has at most {MAX_MESSAGE_BYTES:,} bytes, but this has {size}")
