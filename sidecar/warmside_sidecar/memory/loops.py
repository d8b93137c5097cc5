"""Loop detection: notices when evicted keys return in the order in which they first came. No I/O.

A loop that is longer than the cache defeats eviction by recency, because each key leaves before its next use. It also
defeats admission by frequency, because all of its keys are used equally often.
"""

from array import array
from collections.abc import Callable

_TICKS_EACH_TURNOVER = 32
_WATCHES = 12 * _TICKS_EACH_TURNOVER
"""So a loop is noticed if a lap has at most 12 times as many misses as the cache has entries."""
_LONG_LAP = 0.9 * _TICKS_EACH_TURNOVER
"""On a shorter lap, keys return while their ghosts still admit them."""
_MAX_GAP = 3
"""In ticks. Other traffic takes some of the watches, and so leaves gaps in a run."""
_MIN_RUN = 6


class LoopDetector:
    """Watches a sample of the new entries, so its memory is the same for every size of cache.

    New entries drive its clock, and it watches one in each tick. A run is a series of watches that return in order.
    """

    def __init__(self, now: Callable[[], float]) -> None:
        self.looping = False
        """Keys are returning in order, on a long lap or a sustained one."""
        self.sustained = False
        """They also returned in order one lap ago, so this is more than a scan that ran twice."""
        self.tick = 0
        self.lap_ticks = 0
        self.lap_began = 0.0
        """When the loop was last at its present position."""
        self._now = now
        self._until_tick = 1.0
        self._run_ends = 0
        self._places: dict[int, int] = {}
        self._fingerprints = array("I", [0]) * _WATCHES
        self._watched_at = array("d", [0]) * _WATCHES
        self._watched_in_run = bytearray(_WATCHES)
        self._returned_in = array("Q", [0]) * _WATCHES
        self._runs = bytearray(_WATCHES)

    def add(self, fingerprint: int, held: int) -> None:
        if fingerprint in self._places:
            self._extend_run(self._places.pop(fingerprint))
        self._until_tick -= 1
        if self._until_tick <= 0:
            self._until_tick += max(1, held / _TICKS_EACH_TURNOVER)
            self.tick += 1
            if self.tick >= self._run_ends:
                self.looping = self.sustained = False
            self._watch(fingerprint, self.tick % _WATCHES)

    def forget(self, fingerprint: int) -> None:
        """Call this for a key that was not evicted, because keys that expire or are rewritten also return in order."""
        self._places.pop(fingerprint, None)

    def _watch(self, fingerprint: int, place: int) -> None:
        if self._places.get(self._fingerprints[place]) == place:
            del self._places[self._fingerprints[place]]
        self._places[fingerprint], self._fingerprints[place] = place, fingerprint
        self._watched_at[place], self._watched_in_run[place] = self._now(), self.tick < self._run_ends
        self._runs[place] = 0

    def _extend_run(self, place: int) -> None:
        before = range(place - _MAX_GAP, place)
        run = max(self._runs[other] if self.tick - self._returned_in[other] <= _MAX_GAP else 0 for other in before)
        self._runs[place], self._returned_in[place] = min(_MIN_RUN, run + 1), self.tick
        if self._runs[place] == _MIN_RUN:
            self._run_ends = self.tick + _MAX_GAP + 1
            self.lap_ticks, self.lap_began = (self.tick - place) % _WATCHES, self._watched_at[place]
            self.sustained |= bool(self._watched_in_run[place])
            self.looping = self.sustained or self.lap_ticks >= _LONG_LAP
