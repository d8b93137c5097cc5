"""The file in which readers record their hits. Nothing in it is trusted."""

import mmap
from collections.abc import Iterator
from contextlib import suppress

from warmside.errors import InvalidArgument
from warmside.wire.limits import check_namespace
from warmside.wire.table import LANE_HITS, LINE, STAMP_COUNT, STAMP_TIME, Layout, lane_name

_LARGEST_COUNT = 2.0**52


def _count(number: float) -> int:
    return int(number) if 0 <= number < _LARGEST_COUNT else 0


class StampsFile:
    def __init__(self, mapping: mmap.mmap, layout: Layout) -> None:
        self._mapping = mapping
        self._doubles = memoryview(mapping).cast("d")
        self._first = layout.first_stamp
        self._collected: dict[int, int] = {}

    def last_hit(self, number: int) -> float:
        return self._doubles[self._first + 2 * number + STAMP_TIME]

    def hit_count(self, number: int) -> int:
        return _count(self._doubles[self._first + 2 * number + STAMP_COUNT])

    def stamp(self, number: int, time: float) -> None:
        self._doubles[self._first + 2 * number + STAMP_TIME] = time
        self._doubles[self._first + 2 * number + STAMP_COUNT] += 1.0

    def reset(self, number: int) -> None:
        self._doubles[self._first + 2 * number + STAMP_TIME] = 0.0
        self._doubles[self._first + 2 * number + STAMP_COUNT] = 0.0

    def new_hits(self) -> Iterator[tuple[str, int]]:
        """Each namespace's hits through shared memory since the last call."""
        for lane in range(LINE, self._first, LINE):
            name = lane_name(self._mapping, lane)
            if not name:
                return  # Readers take lanes from the front.
            total = _count(self._doubles[lane + LANE_HITS])
            hits, self._collected[lane] = total - self._collected.get(lane, 0), total
            if hits > 0:
                with suppress(InvalidArgument):
                    yield check_namespace(name.decode(errors="replace")), hits
