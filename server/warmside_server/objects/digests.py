"""An object's digests: taken as it is uploaded, and checked whenever a part of it is read from the origin."""

import asyncio
import hashlib

from warmside.errors import Conflict, Damaged, InvalidArgument, NotFound
from warmside.v1.files_pb2 import FileInfo
from warmside.wire.limits import BLOCK_BYTES
from warmside_server.origin.adapter import Buffer
from warmside_server.origin.guarded import Origin
from warmside_server.postgres.objects import ObjectIndex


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


class CheckedOrigin:
    """Reads whole blocks: of a plain file at its version, and of an object by its digests."""

    def __init__(self, origin: Origin, index: ObjectIndex) -> None:
        self._origin = origin
        self._index = index

    async def read(self, file: FileInfo, blocks: range) -> Buffer:
        start, end = blocks.start * BLOCK_BYTES, min(file.size, blocks.stop * BLOCK_BYTES)
        if not file.sha256:
            return await self._origin.read(file, start, end)
        try:
            data, _ = await self._origin.read_any(file.path, start, end)
        except NotFound:
            data = b""
        expected = await self._index.digests(file, blocks)
        if expected is None or not data:
            raise Conflict(f"{file.path!r} was removed while it was being read")
        if await asyncio.to_thread(_block_digests, memoryview(data)) != expected:
            raise Damaged(f"{file.path!r} has changed at the origin: it no longer has the SHA-256 in the index")
        return data


def _block_digests(data: memoryview) -> bytes:
    return b"".join(hashlib.sha256(data[at : at + BLOCK_BYTES]).digest() for at in range(0, len(data), BLOCK_BYTES))
