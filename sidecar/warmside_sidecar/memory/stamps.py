"""The file in which readers record their hits. Its content is not trusted."""

import mmap
from collections.abc import Iterator
from contextlib import suppress
from itertools import compress
from pathlib import Path

from warmside.errors import InvalidArgument
from warmside.wire.limits import check_namespace
from warmside.wire.table import (
    LANE_HIT_SECONDS,
    LANE_HITS,
    LANE_NAME_BYTES,
    LINE,
    STAMP_COUNT,
    STAMP_TIME,
    Layout,
    lane_name,
)
from warmside.wire.table_lock import lock_lane

_MAX_COUNT = 2.0**52
_MAX_LOCKED_TRIED = 256
"""In one collection. Each try takes longer the more lanes are locked."""

Gains = tuple[str, list[float]]


def _sane(number: float) -> float:
    return number if 0 <= number < _MAX_COUNT else 0


class StampsFile:
    def __init__(self, mapping: mmap.mmap, layout: Layout, path: Path | None = None) -> None:
        """Without the file's `path`, no lane is freed."""
        self._path = path
        self._last_tried = 0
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

    def new_hits(self) -> Iterator[Gains]:
        """Yield each lane's namespace, and the growth of its counters since the last call.

        When half of the lanes have a name, it also frees those that have no reader and had no new hit.
        """
        lanes, idle = range(LINE, self._first, LINE), []
        named = list(compress(lanes, self._mapping[8 * LINE : 8 * self._first : 8 * LINE]))
        for lane in named:
            if gains := self._collect(lane):
                yield gains
            else:
                idle.append(lane)
        if self._path and 2 * len(named) >= len(lanes):
            yield from self._free(self._path, idle)

    def _collect(self, lane: int) -> Gains | None:
        totals = [_sane(total) for total in self._doubles[lane + LANE_HITS : lane + LANE_HIT_SECONDS + 1]]
        before, self._collected[lane] = self._collected.get(lane, [0.0] * len(totals)), totals
        if totals != before:
            gains = [max(0, total - old) for total, old in zip(totals, before, strict=True)]
            with suppress(InvalidArgument):
                return check_namespace(lane_name(self._mapping, lane).decode(errors="replace")), gains
        return None

    def _free(self, path: Path, lanes: list[int]) -> list[Gains]:
        """Returns the hits that came just before a reader left.

        A lane keeps its totals, because a reader that cannot lock may be about to write them back.
        """
        last_gains, locked = [], 0
        with suppress(OSError), open(path, "r+b") as file:
            for lane in sorted(lanes, key=lambda lane: lane <= self._last_tried):
                self._last_tried = lane
                if lock_lane(file, lane):
                    if gains := self._collect(lane):
                        last_gains.append(gains)
                    self._mapping[8 * lane : 8 * lane + LANE_NAME_BYTES] = bytes(LANE_NAME_BYTES)
                    lock_lane(file, lane, unlock=True)
                elif (locked := locked + 1) == _MAX_LOCKED_TRIED:
                    break
        return last_gains
