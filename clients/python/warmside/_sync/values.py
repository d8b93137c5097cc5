# Generated from _async/values.py by `make generate`. Do not edit.
"""The client's calls for plain values."""

from __future__ import annotations

from collections.abc import Iterator, Iterable, Mapping
from typing import Any

import warmside
from warmside import _blocking_io as io
from warmside._arguments import (
    Fence,
    Moment,
    Seconds,
    computation,
    encode_item,
    expiry,
    item_batches,
    key_batches,
    token_of,
    whole_number,
)
from warmside._sync.connection import Connection
from warmside._sync.streaming import OpenEnded
from warmside._sync.watch import Watch
from warmside._transport import forks
from warmside._transport.shared_memory import SharedMemory
from warmside.errors import Conflict, InvalidArgument
from warmside.v1 import entry_pb2
from warmside.v1 import values_pb2 as pb
from warmside.wire import values
from warmside.wire.limits import MAX_BATCH_KEYS, check_key, check_keys, check_namespace, check_tags
from warmside.wire.methods import values as rpc
from warmside.wire.table import details_of, value_of


class Values:
    def __init__(self, connection: Connection, namespace: str) -> None:
        self.namespace = check_namespace(namespace)
        self._connection = connection
        self._memory = SharedMemory(connection.address.run_dir, self.namespace)
        forks.watch(self._memory)

    def get(self, key: str, default: Any = None) -> Any:
        """The value, or `default` on a miss."""
        record = self._memory.find(key) or self._memory.find_in_new_table(key)
        if record:
            return value_of(record)
        entry = self._ask(key)
        return default if entry is None else values.decode(entry.value)

    def get_entry(self, key: str) -> warmside.Entry | None:
        """The value with its version, source and more, or None on a miss."""
        record = self._memory.find(key) or self._memory.find_in_new_table(key)
        if record:
            return warmside.Entry.from_proto(details_of(record, key), value_of(record))
        entry = self._ask(key)
        return None if entry is None else warmside.Entry.from_proto(entry, values.decode(entry.value))

    def get_many(self, keys: Iterable[str]) -> dict[str, Any]:
        """The values of those keys that are there, in the order asked."""
        wanted = check_keys(keys)
        records, entries = self._find_many(wanted)
        found = {key: value_of(record) for key, record in records.items()}
        found |= {entry.key: values.decode(entry.value) for entry in entries}
        return {key: found[key] for key in wanted if key in found}

    def get_entries(self, keys: Iterable[str]) -> dict[str, warmside.Entry]:
        """The entries of those keys that are there, in the order asked."""
        wanted = check_keys(keys)
        records, entries = self._find_many(wanted)
        found = {key: warmside.Entry.from_proto(details_of(raw, key), value_of(raw)) for key, raw in records.items()}
        found |= {entry.key: warmside.Entry.from_proto(entry, values.decode(entry.value)) for entry in entries}
        return {key: found[key] for key in wanted if key in found}

    def set(
        self,
        key: str,
        value: Any,
        ttl: Seconds | None = None,
        tags: Iterable[str] = (),
        *,
        expires_at: Moment | None = None,
        fence: Fence | None = None,
        cost: float | None = None,
    ) -> int:
        """Store bytes, text or JSON data, and return its version. The default TTL is the namespace's."""
        return (
            self._set(key, value, tags, fence, computation=computation(cost), **expiry(ttl, expires_at))
        ).version

    def add(
        self,
        key: str,
        value: Any,
        ttl: Seconds | None = None,
        tags: Iterable[str] = (),
        *,
        expires_at: Moment | None = None,
        fence: Fence | None = None,
    ) -> bool:
        """Store a value only if the key has none. Of many racing callers, exactly one gets True."""
        return (self._set(key, value, tags, fence, if_absent=True, **expiry(ttl, expires_at))).stored

    def compare_and_set(
        self,
        key: str,
        value: Any,
        version: int,
        ttl: Seconds | None = None,
        tags: Iterable[str] = (),
        *,
        expires_at: Moment | None = None,
        fence: Fence | None = None,
    ) -> int:
        """Replace the entry that has `version` (0: no entry), and return the new version, or raise `Conflict`."""
        version = whole_number(version, "a version", 2**63 - 1)
        result = self._set(key, value, tags, fence, if_version=version, **expiry(ttl, expires_at))
        if not result.stored:
            found, expected = (f"at version {number}" if number else "absent" for number in (result.version, version))
            raise Conflict(f"{key!r} is {found}, and not {expected}")
        return result.version

    def set_many(
        self,
        items: Mapping[str, Any],
        ttl: Seconds | None = None,
        tags: Iterable[str] = (),
        *,
        expires_at: Moment | None = None,
        fence: Fence | None = None,
    ) -> dict[str, int]:
        """Store many values, and return their versions. All are checked before any is written."""
        results = self._set_many(items, tags, fence, **expiry(ttl, expires_at))
        return {key: result.version for key, result in results.items()}

    def add_many(
        self,
        items: Mapping[str, Any],
        ttl: Seconds | None = None,
        tags: Iterable[str] = (),
        *,
        expires_at: Moment | None = None,
        fence: Fence | None = None,
    ) -> dict[str, bool]:
        """`add` for many values. Says of each key whether this call stored it."""
        results = self._set_many(items, tags, fence, if_absent=True, **expiry(ttl, expires_at))
        return {key: result.stored for key, result in results.items()}

    def set_items(
        self, items: Iterable[warmside.Item], *, if_absent: bool = False, fence: Fence | None = None
    ) -> list[bool]:
        """Store values that differ in their expiry or tags, and say of each whether it was stored."""
        encoded = [encode_item(item) for item in items]
        if len({item.key for item in encoded}) < len(encoded):
            raise InvalidArgument("a key occurs twice in the batch")
        for item in encoded:
            item.if_absent = if_absent
        return [result.stored for result in self._send(encoded, fence)]

    def delete(self, key: str, *, fence: Fence | None = None) -> bool:
        """Remove a key, and say whether it was there."""
        return self.delete_many([key], fence=fence) == 1

    def delete_many(self, keys: Iterable[str], *, fence: Fence | None = None) -> int:
        """Remove keys, and say how many were there."""
        batches = key_batches(check_keys(keys))
        requests = (pb.DeleteManyRequest(**self._writing(fence), keys=batch) for batch in batches)
        return sum(response.deleted for response in self._connection.write_all(rpc.DELETE_MANY, requests))

    def touch(
        self, key: str, ttl: Seconds | None = None, *, expires_at: Moment | None = None, fence: Fence | None = None
    ) -> bool:
        """Give an entry a new expiry, and say whether it was there."""
        return self.touch_many([key], ttl, expires_at=expires_at, fence=fence) == 1

    def touch_many(
        self,
        keys: Iterable[str],
        ttl: Seconds | None = None,
        *,
        expires_at: Moment | None = None,
        fence: Fence | None = None,
    ) -> int:
        """Give entries a new expiry, and say how many were there."""
        batches, until = key_batches(check_keys(keys)), expiry(ttl, expires_at)
        requests = (pb.TouchManyRequest(**self._writing(fence), keys=batch, **until) for batch in batches)
        return sum(response.touched for response in self._connection.write_all(rpc.TOUCH_MANY, requests))

    def invalidate(
        self, tag: str | None = None, *, tags: Iterable[str] | None = None, fence: Fence | None = None
    ) -> None:
        """Remove every entry of the namespace that has the tag, or one of the tags."""
        if tag is None and tags is None:
            raise InvalidArgument("name a tag to invalidate")
        named = check_keys(() if tags is None else tags, "tag") + ([] if tag is None else [check_key(tag, "tag")])
        requests = (pb.InvalidateRequest(**self._writing(fence), tags=batch) for batch in key_batches(named))
        self._connection.write_all(rpc.INVALIDATE, requests)

    def clear(self, *, fence: Fence | None = None) -> int:
        """Empty the namespace, reset its statistics, and say how many entries went."""
        request = pb.ClearRequest(**self._writing(fence))
        return (self._connection.write(rpc.CLEAR, request)).cleared

    def list_keys(
        self, prefix: str = "", *, page_size: int = MAX_BATCH_KEYS, page_token: str | None = None
    ) -> warmside.KeyPage:
        """One page of keys, in the order of their UTF-8 bytes."""
        request = pb.ListKeysRequest(
            namespace=self.namespace,
            prefix=check_key(prefix, "prefix", allow_empty=True),
            page_size=whole_number(page_size, "page_size", MAX_BATCH_KEYS),
            page_token=page_token or "",
        )
        page = self._connection.read(rpc.LIST_KEYS, request)
        return warmside.KeyPage(list(page.keys), page.next_page_token or None)

    def iter_keys(self, prefix: str = "") -> Iterator[str]:
        """Every key that starts with `prefix`, fetched a page at a time."""
        token = None
        while True:
            page = self.list_keys(prefix, page_token=token)
            for key in page.keys:
                yield key
            if not (token := page.next_page_token):
                return

    def iter_entries(self, prefix: str = "") -> Iterator[warmside.Entry]:
        """Every entry whose key starts with `prefix`, for an export: it counts as no read, and leaves no copies."""
        token = None
        while True:
            page = self.list_keys(prefix, page_token=token)
            for entry in self._ask_many(page.keys, peek=True):
                yield warmside.Entry.from_proto(entry, values.decode(entry.value))
            if not (token := page.next_page_token):
                return

    def hit_count(self, key: str) -> int:
        """How often the fleet has read a durable entry since it was written. 0 if it is absent."""
        request = pb.ListHitsRequest(namespace=self.namespace, keys=[check_key(key)])
        response = self._connection.read(rpc.LIST_HITS, request)
        return sum(count.hits for count in response.counts)

    def most_used(self, limit: int = 10) -> list[warmside.HitCount]:
        """The most read entries of a durable namespace."""
        limit = whole_number(limit, "limit", MAX_BATCH_KEYS)
        request = pb.ListHitsRequest(namespace=self.namespace, limit=limit)
        response = self._connection.read(rpc.LIST_HITS, request)
        return [warmside.HitCount.from_proto(count) for count in response.counts[:limit]]

    @io.opener
    def watch(self, prefix: str = "") -> Watch:
        """The changes that anyone makes in the namespace from now on."""
        prefix = check_key(prefix, "prefix", allow_empty=True)
        stream = OpenEnded(self._connection, rpc.WATCH, pb.WatchRequest(namespace=self.namespace, prefix=prefix))
        stream.start()
        return Watch(stream)

    def stats(self) -> warmside.Stats:
        """The namespace's reads by all processes of this host, overall and per tier."""
        request = pb.GetStatsRequest(namespace=self.namespace)
        return warmside.Stats.from_proto(self._connection.read(rpc.GET_STATS, request))

    def _writing(self, fence: Fence | None) -> dict[str, Any]:
        return {"namespace": self.namespace, "fencing_token": token_of(fence)}

    def _ask(self, key: str) -> entry_pb2.Entry | None:
        request = pb.GetRequest(namespace=self.namespace, key=check_key(key))
        response = self._connection.read(rpc.GET, request)
        return response.entry if response.HasField("entry") else None

    def _find_many(self, keys: list[str]) -> tuple[dict[str, bytes], list[entry_pb2.Entry]]:
        """The records that shared memory has, and the entries of the other keys."""
        self._memory.refresh()
        records = {key: record for key in keys if (record := self._memory.find(key))}
        return records, [entry for entry in self._ask_many([key for key in keys if key not in records])]

    def _ask_many(self, keys: list[str], *, peek: bool = False) -> Iterator[entry_pb2.Entry]:
        for batch in key_batches(keys):
            while batch:
                request = pb.GetManyRequest(namespace=self.namespace, keys=batch, peek=peek)
                response = self._connection.read(rpc.GET_MANY, request)
                for entry in response.entries:
                    yield entry
                batch = list(response.deferred_keys)

    def _set(
        self, key: str, value: Any, tags: Iterable[str], fence: Fence | None, **options: Any
    ) -> pb.SetResponse:
        request = pb.SetRequest(
            **self._writing(fence), key=check_key(key), value=values.encode(value), tags=check_tags(tags), **options
        )
        return self._connection.write(rpc.SET, request)

    def _set_many(
        self, items: Mapping[str, Any], tags: Iterable[str], fence: Fence | None, **options: Any
    ) -> dict[str, pb.SetResponse]:
        if not isinstance(items, Mapping):
            raise InvalidArgument(f"expected a mapping from keys to values, not {type(items).__name__}")
        options["tags"] = check_tags(tags)
        encoded = [
            entry_pb2.Item(key=check_key(key), value=values.encode(value), **options) for key, value in items.items()
        ]
        return dict(zip(items, self._send(encoded, fence), strict=True))

    def _send(self, items: list[entry_pb2.Item], fence: Fence | None) -> list[pb.SetResponse]:
        requests = (pb.SetManyRequest(**self._writing(fence), items=batch) for batch in item_batches(items))
        responses = self._connection.write_all(rpc.SET_MANY, requests)
        return [result for response in responses for result in response.results]
