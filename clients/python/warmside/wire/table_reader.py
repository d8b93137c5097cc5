"""Finds the records that may be served. Apps and the sidecar both use it, so a hit means the same to both."""

import mmap
import struct
from collections.abc import Callable

from xxhash import xxh3_64_intdigest

from warmside.wire.clock import now
from warmside.wire.table import (
    COMPUTATION,
    ERA,
    LANE_COMPUTATIONS,
    LANE_COST,
    LANE_HIT_SECONDS,
    LANE_HITS,
    LANE_SECONDS,
    LANE_TIMED_HITS,
    RECORD,
    STAMP_COUNT,
    TAG_BUCKETS,
    TIMED_EVERY,
    Layout,
    name_of,
    read_record,
)

Find = Callable[[str], bytes | None]
"""From a key to its record, if that may be served now."""

_PROBES = range(128)


def table_reader(
    table: mmap.mmap, layout: Layout, stamps: "memoryview[float]", namespace: str, lane: "memoryview[float] | None"
) -> Find:
    """Each hit is stamped and, with a `lane`, counted. A closure reads its variables faster than a method."""
    lease, generations, slots = layout.lease_of(table), layout.generations_of(table), layout.slots_of(table)
    seed, mask, first_stamp = layout.seed, layout.slots - 1, layout.first_stamp
    own_bucket, prefix = layout.bucket(namespace), name_of(namespace, "")
    unpack_record, name_start = RECORD.unpack_from, RECORD.size

    def find(key: str) -> bytes | None:
        # Check the lease first, because the sidecar applies invalidations before it extends the lease.
        time = now()
        if not time < lease[0]:
            return None
        try:
            name = prefix + key.encode()
            fingerprint = xxh3_64_intdigest(name, seed) & 0xFFFFFFFF
            slot = slots[fingerprint & mask]
            if slot >> 32 != fingerprint:
                for step in _PROBES:
                    slot = slots[fingerprint + step & mask]
                    if slot >> 32 == fingerprint or not slot:
                        break
            record = slot and read_record(table, slot & 0xFFFFFFFF, seed)
            if not record:
                return None
            expiry, mark, number, value_start, name_size, _, tag_count, computed = unpack_record(record)
            name_end = name_start + name_size
            if tag_count:
                for bucket in TAG_BUCKETS[tag_count].unpack_from(record, name_end):
                    mark ^= generations[bucket]
            is_confirmed = mark == generations[ERA] ^ generations[own_bucket]
            if not is_confirmed or time >= expiry or record[name_start:name_end] != name:
                return None
            stamp = first_stamp + 2 * number
            stamps[stamp] = time
            stamps[stamp + STAMP_COUNT] += 1.0
        except (AttributeError, IndexError, UnicodeError, struct.error):
            return None
        if lane is not None:
            lane[LANE_HITS] = hits = lane[LANE_HITS] + 1.0
            if not hits % TIMED_EVERY:
                lane[LANE_HIT_SECONDS] += now() - time
                lane[LANE_TIMED_HITS] += 1.0
            if computed:
                seconds, cost = COMPUTATION.unpack_from(record, value_start - COMPUTATION.size)
                lane[LANE_COMPUTATIONS] += 1.0
                lane[LANE_SECONDS] += seconds
                lane[LANE_COST] += cost
        return record

    return find
