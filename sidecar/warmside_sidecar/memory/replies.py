"""Turns records straight into the bytes of a reply. Building messages would cost several times the hit itself."""

import struct
from collections.abc import Callable, Iterable
from functools import lru_cache

from warmside.v1.entry_pb2 import TIER_MEMORY, Computation, Entry
from warmside.wire.fields import field_head
from warmside.wire.table import COMPUTATION, RECORD, SHAPE, TAG_BUCKETS, field_of
from warmside_common.services.value_backend import MAX_HIT_BYTES, Hit, Hits

_ENTRIES = 1
"""The field of entries, in GetResponse and GetManyResponse alike."""
_SOURCE = Entry(source=TIER_MEMORY).SerializeToString()
_COMPUTATION = struct.Struct("<2sBdBd")
"""An entry's computation: its field header, and two doubles with their tags."""
_COMPUTATION_HEAD = field_head(Entry.COMPUTATION_FIELD_NUMBER, _COMPUTATION.size - 2)
_SECONDS, _COST = (number << 3 | 1 for number in (Computation.SECONDS_FIELD_NUMBER, Computation.COST_FIELD_NUMBER))


def encode_hits(find: Callable[[str], bytes | None], namespace: str, keys: Iterable[str]) -> Hits:
    parts: list[bytes] = []
    others: list[str] = []
    computations: list[tuple[float, ...]] = []
    room = MAX_HIT_BYTES
    for key in keys:
        if room <= 0 or not (record := find(key)):
            others.append(key)
            continue
        encoded, computation = encode_hit(namespace, record)
        parts.append(encoded)
        if computation:
            computations.append(computation)
        room -= len(record)
    return Hits(b"".join(parts), len(parts), computations, others)


def encode_hit(namespace: str, record: bytes) -> Hit:
    """Protobuf accepts fields in any order, so each part of the record needs only a field header."""
    key_start, figures = RECORD.size + len(namespace) + 1, None
    before_key, before_value, key_end, details_start, value_start, computed = _plan(
        record[SHAPE], len(record), key_start
    )
    if key_end == details_start and not computed:
        key_and_details = record[key_start:value_start]
    else:
        details_end = value_start - computed * COMPUTATION.size
        key_and_details = record[key_start:key_end] + record[details_start:details_end]
        if computed:
            figures = COMPUTATION.unpack_from(record, details_end)
            key_and_details += _COMPUTATION.pack(_COMPUTATION_HEAD, _SECONDS, figures[0], _COST, figures[1])
    return b"".join((before_key, key_and_details, before_value, record[value_start:])), figures


@lru_cache(maxsize=4096)
def _plan(shape: bytes, size: int, key_start: int) -> tuple[bytes, bytes, int, int, int, bool]:
    """The field headers and offsets, which are the same for all records of one shape and size."""
    *_, value_start, name_size, kind, tag_count, computed = RECORD.unpack(bytes(SHAPE.start) + shape)
    key_end, payload_size = RECORD.size + name_size, size - value_start
    details_start = key_end + TAG_BUCKETS[tag_count].size
    details_size = value_start - details_start + computed * (_COMPUTATION.size - COMPUTATION.size)
    payload_head = field_head(field_of(kind), payload_size)
    before_key = field_head(Entry.KEY_FIELD_NUMBER, key_end - key_start)
    before_value = _SOURCE + field_head(Entry.VALUE_FIELD_NUMBER, len(payload_head) + payload_size) + payload_head
    entry_size = len(before_key) + key_end - key_start + details_size + len(before_value) + payload_size
    return field_head(_ENTRIES, entry_size) + before_key, before_value, key_end, details_start, value_start, computed
