"""Finds the records that may be served. Apps and the sidecar both use it, so a hit means the same to both."""

import mmap
import struct
from typing import Any, Protocol

from xxhash import xxh3_64_intdigest

from warmside.wire.clock import now
from warmside.wire.table import (
    COMPUTATION,
    GLOBAL_GENERATION,
    KINDS,
    LANE_COMPUTATIONS,
    LANE_COST,
    LANE_HIT_SECONDS,
    LANE_HITS,
    LANE_SECONDS,
    LANE_TIMED_HITS,
    PIECE,
    RECORD,
    STAMP_COUNT,
    STAMP_TIME,
    TAG_BUCKETS,
    TIMED_EVERY,
    UNIT,
    Layout,
    field_of,
    later_pieces,
    name_of,
)
from warmside.wire.values import DATA, decode_payload


class Find(Protocol):
    def __call__(self, key: str, missing: Any = None, only_value: bool = False, made_by: bytes = b"", /) -> Any:
        """The key's record if that may be served now, and otherwise `missing`.

        With `only_value`, it returns the decoded value, which saves `get` a second call. With `made_by`, the entry
        must have that fingerprint.
        """


_PROBES = range(128)


def table_reader(
    table: mmap.mmap, layout: Layout, stamps: "memoryview[float]", namespace: str, lane: "memoryview[float] | None"
) -> Find:
    """Each hit is stamped and, with a `lane`, counted. A closure reads its variables faster than a method."""
    lease, generations, seed, mask = layout.lease_of(table), layout.generations_of(table), layout.seed, layout.slots - 1
    # Views with a stride spare the arithmetic. If a slot changes between its halves, the name does not match.
    halves = layout.slots_of(table).cast("B").cast("I")
    units, fingerprints = halves[0::2], halves[1::2]
    hit_times, hit_counts = (stamps[layout.first_stamp + part :: 2] for part in (STAMP_TIME, STAMP_COUNT))
    own_bucket, prefix = layout.bucket(namespace), name_of(namespace, "")
    unpack_piece, unpack_record, name_start = PIECE.unpack_from, RECORD.unpack_from, RECORD.size
    header_bytes = PIECE.size

    def find(key: str, missing: Any = None, only_value: bool = False, made_by: bytes = b"", /) -> Any:
        # Check the lease first, because the sidecar applies invalidations before it extends the lease.
        time = now()
        if not time < lease[0]:
            return missing
        try:
            name = prefix + key.encode()
            fingerprint = xxh3_64_intdigest(name, seed) & 0xFFFFFFFF
            at = fingerprint & mask
            if fingerprints[at] != fingerprint:
                for step in _PROBES:
                    at = fingerprint + step & mask
                    if fingerprints[at] == fingerprint or not units[at]:
                        break
            if not (start := units[at] * UNIT):
                return missing
            size, following, checksum = unpack_piece(table, start)
            start += header_bytes
            record = table[start : start + size]
            if following:
                record = b"".join([record, *later_pieces(table, following)])
            if xxh3_64_intdigest(record, seed) != checksum:
                return missing
            expiry, mark, number, value_start, name_size, kind, tag_count, computed = unpack_record(record)
            name_end = name_start + name_size
            if tag_count:
                for bucket in TAG_BUCKETS[tag_count].unpack_from(record, name_end):
                    mark ^= generations[bucket]
            is_confirmed = mark ^ generations[GLOBAL_GENERATION] == generations[own_bucket]
            if not is_confirmed or time >= expiry or record[name_start:name_end] != name or kind not in KINDS:
                return missing
            if made_by and record.find(made_by, name_end, value_start) < 0:  # A digest is never there by chance.
                return missing
            hit_times[number] = time
            hit_counts[number] += 1.0
        except (AttributeError, IndexError, UnicodeError, struct.error):
            return missing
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
        if not only_value:
            return record
        return record[value_start:] if kind == DATA else decode_payload(field_of(kind), record[value_start:])

    return find
