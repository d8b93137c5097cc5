"""A file that is being played, under one of the fleet's slots."""

from __future__ import annotations

import weakref
from contextlib import suppress

from warmside._async.connection import AsyncConnection
from warmside._async.stream_call import AsyncStreamCall
from warmside._async.streaming import AsyncOpenEnded
from warmside.errors import Conflict, Unavailable
from warmside.media_results import FileInfo
from warmside.v1.files_pb2 import StreamRequest, StreamResponse
from warmside.v1.slots_pb2 import ReleaseSlotRequest, RenewSlotRequest
from warmside.wire.methods import slots as rpc


class AsyncStream:
    """A file that is being played. It holds a slot until it is closed, or until this process dies.

    It outlasts a restart of the sidecar that takes less than `--slot-grace`.

    Attributes:
        url: Serves this version of the file on any sidecar, for as long as the slot lives.
        path: The verified copy on this host's SSD, which stays until the stream is closed. None if the file is not all
            there, and for a folder's stream.
        info: The file's `FileInfo`.
    """

    def __init__(
        self, connection: AsyncConnection, call: AsyncOpenEnded[StreamRequest, StreamResponse], grant: StreamResponse
    ) -> None:
        self.url: str = grant.url
        self.path: str | None = grant.local_path or None
        self.info = FileInfo.from_proto(grant.status)
        self._connection = connection
        self._call = AsyncStreamCall(connection, call, grant)
        weakref.finalize(self, self._call.close)
        self._holder = call.request.holder
        self._slot, self._hold = grant.slot.id, grant.hold

    async def renew(self) -> None:
        """Keep the slot alive while you read `path`. Reads of `url` do that themselves.

        Raises:
            Conflict: The slot has been freed.
            Unavailable: The cache could not be reached in time.
        """
        response = await self._connection.read(rpc.RENEW_SLOT, RenewSlotRequest(holder=self._holder))
        if response.slot.id != self._slot:
            raise Conflict("the stream's slot has been freed")

    async def wait_until_ended(self) -> str:
        """Wait until the slot is freed, this host is disconnected, its sidecar stays away, or the stream is closed.

        Returns:
            The reason, as a sentence.
        """
        return await self._call.ending()

    async def close(self) -> None:
        """Release the slot."""
        if not self._call.closed:
            self._call.close()
            # The sidecar also releases it, but later, so the caller's next step could find the slot taken.
            with suppress(Unavailable):
                request = ReleaseSlotRequest(holder=self._holder, hold=self._hold)
                await self._connection.once(rpc.RELEASE_SLOT, request, self._connection.timeout)

    async def __aenter__(self) -> AsyncStream:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()
