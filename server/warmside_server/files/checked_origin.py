"""Reads blocks from the origin, and checks that they belong to the pinned version."""

import asyncio
import hashlib

from warmside.errors import Conflict, Damaged, NotFound
from warmside.v1.files_pb2 import FileInfo
from warmside.wire.limits import BLOCK_BYTES
from warmside_server.origin.adapter import Buffer
from warmside_server.origin.guarded import Origin
from warmside_server.stores.postgres.objects import ObjectIndex


class CheckedOrigin:
    """Reads whole blocks. It checks a plain file by its version, and an object by its digests."""

    def __init__(self, origin: Origin, index: ObjectIndex) -> None:
        self._origin = origin
        self._index = index

    async def read(self, file: FileInfo, blocks: range) -> Buffer:
        start, end = blocks.start * BLOCK_BYTES, min(file.size, blocks.stop * BLOCK_BYTES)
        if not file.sha256:
            return await self._origin.read(file, start, end)
        try:
            data = await self._origin.read_any(file.path, start, end)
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
