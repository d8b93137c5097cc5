"""How many bytes of this host's copies one read may load."""

from warmside.wire.limits import MAX_BATCH_BYTES
from warmside_common.room import SMALL_BYTES, Turn, room_for


class Allowance:
    def __init__(self, turn: Turn | None) -> None:
        """A read for several callers has no turn, and loads only small values."""
        self._left, self._most_each = (turn.size, MAX_BATCH_BYTES) if turn else (MAX_BATCH_BYTES, SMALL_BYTES)
        self._sizes: list[int] = []
        self.is_exceeded = False

    @property
    def needed(self) -> int:
        return room_for(self._sizes)

    def admits(self, size: int) -> bool:
        self._sizes.append(size)
        if size > min(self._left, self._most_each):
            self.is_exceeded = True
            return False
        self._left -= size
        return True
