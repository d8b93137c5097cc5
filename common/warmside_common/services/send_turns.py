"""Large messages take turns, because the transport keeps a copy of each until its reader has taken it."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager


class SendTurns:
    """Turns come in order, for `room` bytes at a time. A larger message goes alone.

    A turn ends after `seconds` at the latest, so that a reader who has stopped does not hold up the others.
    """

    def __init__(self, room: int, seconds: float) -> None:
        self._room = room
        self._seconds = seconds
        self._waiting: dict[asyncio.Event, int] = {}
        self._sending: dict[asyncio.Event, tuple[int, asyncio.TimerHandle]] = {}

    @contextmanager
    def queued(self, size: int) -> Iterator[asyncio.Event]:
        """Yields an event that is set when the turn has come."""
        self._waiting[turn := asyncio.Event()] = size
        self._begin_next()
        try:
            yield turn
        finally:
            self._end(turn)

    def _end(self, turn: asyncio.Event) -> None:
        self._waiting.pop(turn, None)
        if sending := self._sending.pop(turn, None):
            self._room += sending[0]
            sending[1].cancel()
        self._begin_next()

    def _begin_next(self) -> None:
        while self._waiting:
            turn, size = next(iter(self._waiting.items()))
            if self._sending and size > self._room:
                return
            del self._waiting[turn]
            self._room -= size
            self._sending[turn] = size, asyncio.get_running_loop().call_later(self._seconds, self._end, turn)
            turn.set()
