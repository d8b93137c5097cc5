"""The file in which readers record their hits. Its content is not trusted."""

import mmap
from collections.abc import Iterator
from contextlib import suppress

from warmside.errors import InvalidArgument
from warmside.wire.limits import check_namespace
from warmside.wire.table import LANE_HIT_SECONDS, LANE_HITS, LINE, STAMP_COUNT, STAMP_TIME, Layout, lane_name

_MAX_COUNT = 2.0**52


def _sane(number: float) -> float:
    return number if 0 <= number < _MAX_COUNT else 0


class StampsFile:
    def __init__(self, mapping: mmap.mmap, layout: Layout) -> None:
        self._mapping = mapping
        self._doubles = memoryview(mapping).cast("d")
        self._first = layout.first_stamp
        self._collected: dict[int, list[float]] = {}

    def last_hit(self, number: int) -> float:
        return self._doubles[self._first + 2 * number + STAMP_TIME]

    def hit_count(self, number: int) -> int:
        return int(_sane(self._doubles[self._first + 2 * number + STAMP_COUNT]))

    def reset(self, number: int) -> None:
        self._doubles[self._first + 2 * number + STAMP_TIME] = 0.0
        self._doubles[self._first + 2 * number + STAMP_COUNT] = 0.0

    def new_hits(self) -> Iterator[tuple[str, list[float]]]:
        """Yield each lane's namespace, and the growth of its counters since the last call."""
        for lane, name in self._named_lanes():
            totals = [_sane(total) for total in self._doubles[lane + LANE_HITS : lane + LANE_HIT_SECONDS + 1]]
            before, self._collected[lane] = self._collected.get(lane, [0.0] * len(totals)), totals
            if totals != before:
                gains = [max(0, total - old) for total, old in zip(totals, before, strict=True)]
                with suppress(InvalidArgument):
                    yield check_namespace(name.decode(errors="replace")), gains

    def _named_lanes(self) -> Iterator[tuple[int, bytes]]:
        """Readers that can lock take lanes from the front, and the others from the back."""
        lanes = range(LINE, self._first, LINE)
        for from_one_end in (lanes, reversed(lanes)):
            for lane in from_one_end:
                if not (name := lane_name(self._mapping, lane)):
                    break
                yield lane, name
