"""Computes an object's digests: of the whole, and of each block."""

import asyncio
import hashlib

from warmside.errors import InvalidArgument
from warmside.wire.limits import BLOCK_BYTES
from warmside_server.origin.adapter import Buffer
from warmside_server.origin.guarded import Origin

_READ_BYTES = 8 * BLOCK_BYTES
_ETAG_DIGITS = 32


class Digests:
    def __init__(self) -> None:
        self.size = 0
        self._whole = {"SHA-256": hashlib.sha256(), "MD5": hashlib.md5(usedforsecurity=False)}
        self._block = hashlib.sha256()
        self._blocks = bytearray()

    @property
    def sha256(self) -> str:
        return self._whole["SHA-256"].hexdigest()

    @property
    def etag(self) -> str:
        return self.sha256[:_ETAG_DIGITS]

    @property
    def md5(self) -> str:
        return self._whole["MD5"].hexdigest()

    @property
    def of_blocks(self) -> bytes:
        return bytes(self._blocks) + (self._block.digest() if self.size % BLOCK_BYTES else b"")

    def update(self, data: Buffer) -> None:
        for digest in self._whole.values():
            digest.update(data)
        rest = memoryview(data)
        while piece := rest[: BLOCK_BYTES - self.size % BLOCK_BYTES]:
            self._block.update(piece)
            self.size, rest = self.size + len(piece), rest[len(piece) :]
            if not self.size % BLOCK_BYTES:
                self._blocks += self._block.digest()
                self._block = hashlib.sha256()

    def check(self, algorithm: str, expected: str) -> None:
        if (found := self._whole[algorithm].hexdigest()) != expected:
            raise InvalidArgument(f"the upload's {algorithm} is {found}, and not {expected}; nothing was stored")


async def digests_of_file(origin: Origin, path: str, size: int) -> Digests:
    digests = Digests()
    for start in range(0, size, _READ_BYTES):
        await asyncio.to_thread(digests.update, await origin.read_any(path, start, min(size, start + _READ_BYTES)))
    return digests
