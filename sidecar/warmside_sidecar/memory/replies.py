"""Turns records straight into the bytes of a reply. Building messages would cost several times the hit itself."""

from collections.abc import Iterable
from functools import lru_cache

from warmside.hosting.values_service import MOST_HIT_BYTES, Hits
from warmside.v1.entry_pb2 import TIER_MEMORY, Computation, Entry
from warmside.wire.fields import field_head
from warmside.wire.finder import Find
from warmside.wire.table import COMPUTATION, RECORD

_ENTRIES = 1
"""The field of entries, in GetResponse and GetManyResponse alike."""


def encode_hits(find: Find, namespace: str, keys: Iterable[str]) -> Hits:
    """Protobuf takes a message's fields in any order, so the record's parts need only their heads."""
    parts: list[bytes] = []
    others: list[str] = []
    computations: list[Computation] = []
    room, key_start = MOST_HIT_BYTES, RECORD.size + len(namespace) + 1
    for key in keys:
        if room <= 0 or not (record := find(key)):
            others.append(key)
            continue
        _, _, _, value_start, name_size, kind, tag_count, computed = RECORD.unpack_from(record)
        key_end, size = RECORD.size + name_size, len(record)
        details = record[key_end + 4 * tag_count : value_start]
        if computed:
            seconds, cost = COMPUTATION.unpack(details[-COMPUTATION.size :])
            computations.append(Computation(seconds=seconds, cost=cost))
            details = details[: -COMPUTATION.size] + Entry(computation=computations[-1]).SerializeToString()
        before_key, before_value = _heads(key_end - key_start, len(details), kind, size - value_start)
        parts += before_key, record[key_start:key_end], details, before_value, record[value_start:]
        room -= size
    return Hits(b"".join(parts), len(parts) // 5, computations, others)


@lru_cache(maxsize=4096)
def _heads(key_size: int, details_size: int, kind: int, payload_size: int) -> tuple[bytes, bytes]:
    payload_head = field_head(kind, payload_size)
    value_head = field_head(Entry.VALUE_FIELD_NUMBER, len(payload_head) + payload_size)
    before_key = field_head(Entry.KEY_FIELD_NUMBER, key_size)
    before_value = Entry(source=TIER_MEMORY).SerializeToString() + value_head + payload_head
    size = len(before_key) + key_size + details_size + len(before_value) + payload_size
    return field_head(_ENTRIES, size) + before_key, before_value
