"""Reads what a compare-and-set keeps from the record that it replaces: the tags, and the TTL as it was set.

A version's record never changes, and the write commits only at that version. So the read need not be part of the
commit. The expiry does change with a touch, so the store itself keeps that.
"""

from collections.abc import Iterable

from warmside.v1.entry_pb2 import Entry, Item
from warmside.wire.limits import MAX_BATCH_BYTES
from warmside_common import records
from warmside_server.stores.base import Store, Wanted


def keeps_tags(item: Item) -> bool:
    return bool(item.if_version) and not (item.tags or item.replace_tags)


def keeps_expiry(item: Item) -> bool:
    return bool(item.if_version) and not item.HasField("expiry")


def keeps_anything(item: Item) -> bool:
    return keeps_tags(item) or keeps_expiry(item)


async def read_predecessors(store: Store, namespace: str, items: Iterable[Item]) -> dict[str, Entry]:
    """The tags and the TTL by key, for the items that keep something, and whose key has the version that they name."""
    predecessors: dict[str, Entry] = {}
    wanted = {item.key: item.if_version for item in items if keeps_anything(item)}
    while keys := list(wanted):
        states = await store.read(namespace, [Wanted(key) for key in keys], MAX_BATCH_BYTES)
        for key, stored in zip(keys, states, strict=True):
            if stored and stored.version == wanted[key]:
                if stored.record is None:  # It did not fit in this read.
                    continue
                entry = records.unpack(namespace, key, stored.record)
                if entry and entry.version == stored.version:
                    predecessors[key] = Entry(tags=entry.tags, ttl=entry.ttl if entry.HasField("ttl") else None)
                else:
                    await store.discard(namespace, key, stored.version)
            del wanted[key]
    return predecessors
