# Generated from _async/slots.py by `make generate`. Do not edit.
"""The client's calls for plain slots, which need no file and no open connection."""

from __future__ import annotations

import secrets
from collections.abc import Callable

import warmside
from warmside._arguments import Seconds, waiting_seconds
from warmside._sync.connection import Connection
from warmside._sync.streaming import consume
from warmside.errors import Unavailable
from warmside.v1 import slots_pb2 as pb
from warmside.wire.clock import now
from warmside.wire.limits import check_key
from warmside.wire.methods import slots as rpc
from warmside.wire.status import may_have_applied

_DEADLINE_GRAIN_SECONDS = 0.05


class Slots:
    _connection: Connection

    def acquire_slot(
        self,
        user: str,
        *,
        holder: str | None = None,
        wait: Seconds = 0,
        on_queued: Callable[[int], object] | None = None,
    ) -> warmside.Slot:
        """Take one of the fleet's slots, or else a place in the queue, which later becomes a slot.

        Args:
            user: The viewer.
            holder: A holder never has two slots. The default is `user`.
            wait: How long to wait for the grant. After that, it returns still queued.
            on_queued: Called with each new position in the queue.

        Returns:
            The holder's state: `granted`, or a `position`.

        Raises:
            LimitReached: The queue is full.
            Unavailable: Postgres could not be reached in time.
        """
        request = pb.AcquireSlotRequest(user=check_key(user, "user"), holder=check_key(holder or user, "holder"))
        request.request_id, seconds, slot = secrets.token_hex(16), waiting_seconds(wait), None
        try:
            slot = warmside.Slot.from_proto((self._connection.repeat(rpc.ACQUIRE_SLOT, request)).slot)
            if slot.position and seconds:
                return self._wait_in_queue(request.holder, slot, seconds, on_queued)
            return slot
        except BaseException as error:
            if slot is not None or may_have_applied(error):
                withdrawal = pb.ReleaseSlotRequest(holder=request.holder, withdrawn_id=request.request_id)
                self._connection.clean_up(rpc.RELEASE_SLOT, withdrawal, error)
            raise

    def renew_slot(self, holder: str) -> warmside.Slot:
        """Keep an idle slot or place from expiring.

        Args:
            holder: The holder of `acquire_slot`.

        Returns:
            The holder's state. With neither `granted` nor a `position`, it has no slot and no place.

        Raises:
            Unavailable: Postgres could not be reached in time.
        """
        request = pb.RenewSlotRequest(holder=check_key(holder, "holder"))
        return warmside.Slot.from_proto((self._connection.read(rpc.RENEW_SLOT, request)).slot)

    def release_slot(self, holder: str) -> bool:
        """Release a slot or a place in the queue.

        Args:
            holder: The holder of `acquire_slot`.

        Returns:
            Whether the holder had one.

        Raises:
            OutcomeUnknown: The write got no answer, and may have been applied.
        """
        request = pb.ReleaseSlotRequest(holder=check_key(holder, "holder"))
        return (self._connection.write(rpc.RELEASE_SLOT, request)).released

    def _wait_in_queue(
        self, holder: str, slot: warmside.Slot, seconds: float, on_queued: Callable[[int], object] | None
    ) -> warmside.Slot:
        def take(response: pb.AwaitSlotResponse) -> None:
            nonlocal slot
            slot = warmside.Slot.from_proto(response.slot)
            if slot.position and on_queued:
                on_queued(slot.position)

        time_is_up = now() + seconds
        try:
            consume(self._connection, rpc.AWAIT_SLOT, pb.AwaitSlotRequest(holder=holder), take, seconds)
        except Unavailable:
            if now() < time_is_up - _DEADLINE_GRAIN_SECONDS:
                raise
        return slot
