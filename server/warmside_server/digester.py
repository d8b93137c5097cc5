"""Computes digests in a child process, because parsing JSON holds the GIL and would stop the server's event loop.

Both directions of its pipes carry frames of one byte, a length and a payload. A request has the value's kind in that
byte. An answer has 0 and the digest, or 1 and the reason why the value is refused.
"""

import signal
import struct
import subprocess
import sys
from contextlib import suppress
from typing import IO

from warmside.errors import InvalidArgument, Unavailable
from warmside.v1.entry_pb2 import Value
from warmside.wire import values

_HEAD = struct.Struct("<BI")


class Digester:
    """It blocks, and serves one thread. The child starts when it is needed, and ends when its input does."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None

    def digest(self, value: Value) -> str:
        kind, payload = values.split(value)
        if self._child and self._child.poll() is not None:
            self.close()
        try:
            child = self._child = self._child or subprocess.Popen(
                [sys.executable, "-P", "-m", __name__], stdin=subprocess.PIPE, stdout=subprocess.PIPE
            )
            assert child.stdin
            assert child.stdout
            _write_frame(child.stdin, kind, payload)
            is_refused, answer = _read_frame(child.stdout)
        except (OSError, EOFError) as error:
            self.close()
            raise Unavailable(f"the server's process for large JSON values has failed: {error}") from None
        if is_refused:
            raise InvalidArgument(answer.decode())
        return answer.decode()

    def interrupt(self) -> None:
        """Make a `digest` in another thread fail now."""
        if child := self._child:
            child.kill()

    def close(self) -> None:
        child, self._child = self._child, None
        if child:
            with suppress(OSError), child:
                child.kill()


def _write_frame(pipe: IO[bytes], kind: int, payload: bytes) -> None:
    pipe.write(_HEAD.pack(kind, len(payload)))
    pipe.write(payload)
    pipe.flush()


def _read_frame(pipe: IO[bytes]) -> tuple[int, bytes]:
    if len(head := pipe.read(_HEAD.size)) == _HEAD.size:
        kind, size = _HEAD.unpack(head)
        if len(payload := pipe.read(size)) == size:
            return kind, payload
    raise EOFError("it has ended")


def _serve() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # They may go to the whole group, and the server still drains.
        signal.signal(number, signal.SIG_IGN)
    with suppress(EOFError, BrokenPipeError):
        while True:
            try:
                is_refused, answer = False, values.digest(values.join(*_read_frame(sys.stdin.buffer)))
            except InvalidArgument as error:
                is_refused, answer = True, str(error)
            _write_frame(sys.stdout.buffer, is_refused, answer.encode(errors="replace"))


if __name__ == "__main__":
    _serve()
