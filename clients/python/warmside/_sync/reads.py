# Generated from _async/reads.py by `make generate`. Do not edit.
"""The client's calls that read values."""

from __future__ import annotations

from collections.abc import Iterator, Iterable
from typing import Any

import warmside
from warmside import _blocking_io as io
from warmside._arguments import key_batches, whole_number
from warmside._sync.connection import Connection
from warmside._sync.streaming import OpenEnded
from warmside._sync.watch import Watch
from warmside._local.shared_memory import SharedMemory
from warmside.v1 import entry_pb2
from warmside.v1 import values_pb2 as pb
from warmside.wire import values
from warmside.wire.limits import MAX_BATCH_KEYS, check_key, check_keys, check_namespace
from warmside.wire.methods import values as rpc
from warmside.wire.table import details_of, value_of
from warmside.wire.transport import forks

_MISSING = object()


class Reads:
    def __init__(self, connection: Connection, namespace: str) -> None:
        self.namespace = check_namespace(namespace)
        self._connection = connection
        self._memory = SharedMemory(connection.address.run_dir, self.namespace)
        forks.watch(self._memory)

    def get(self, key: str, default: Any = None) -> Any:
        """Read a value. `None`, `0` and empty values are hits.

        Args:
            key: The key.
            default: The result for a miss.

        Returns:
            The value, or `default`.

        Raises:
            Unavailable: The cache could not be reached in time.
        """
        if (value := self._memory.find(key, _MISSING, True)) is not _MISSING:
            return value
        if record := self._memory.find_in_new_table(key):
            return value_of(record)
        entry = self._ask(key, reads_table=self._memory.is_mapped)
        if entry is not None and not entry.HasField("value"):  # It is large, and the sidecar has put it in the table.
            if (value := self._memory.peek(key, _MISSING, True)) is not _MISSING:
                return value
            entry = self._ask(key)
        return default if entry is None else values.decode(entry.value)

    def get_entry(self, key: str) -> warmside.Entry | None:
        """Read a value with its version, expiry, tags and source.

        Args:
            key: The key.

        Returns:
            The entry, or None for a miss.

        Raises:
            Unavailable: The cache could not be reached in time.
        """
        record = self._memory.find(key) or self._memory.find_in_new_table(key)
        if record:
            return warmside.Entry.from_proto(details_of(record, key), value_of(record))
        entry = self._ask(key)
        return None if entry is None else warmside.Entry.from_proto(entry, values.decode(entry.value))

    def get_many(self, keys: Iterable[str]) -> dict[str, Any]:
        """Read many values. Each key is read separately, so the result is not a snapshot.

        Args:
            keys: The keys, in any number.

        Returns:
            The hits by key, in the order of `keys`.

        Raises:
            Unavailable: The cache could not be reached in time.
        """
        wanted = check_keys(keys)
        records, entries = self._find_many(wanted)
        found = {key: value_of(record) for key, record in records.items()}
        found |= {entry.key: values.decode(entry.value) for entry in entries}
        return {key: found[key] for key in wanted if key in found}

    def get_entries(self, keys: Iterable[str]) -> dict[str, warmside.Entry]:
        """Like `get_many`, with an `Entry` for each hit.

        Args:
            keys: The keys, in any number.

        Returns:
            The entries by key, in the order of `keys`.

        Raises:
            Unavailable: The cache could not be reached in time.
        """
        wanted = check_keys(keys)
        records, entries = self._find_many(wanted)
        found = {key: warmside.Entry.from_proto(details_of(raw, key), value_of(raw)) for key, raw in records.items()}
        found |= {entry.key: warmside.Entry.from_proto(entry, values.decode(entry.value)) for entry in entries}
        return {key: found[key] for key in wanted if key in found}

    def list_keys(
        self, prefix: str = "", *, page_size: int = MAX_BATCH_KEYS, page_token: str | None = None
    ) -> warmside.KeyPage:
        """List one page of keys, in the order of their UTF-8 bytes.

        Args:
            prefix: Only keys that start with this text.
            page_size: The most items on a page, up to 1,000.
            page_token: The `next_page_token` of the previous page.

        Returns:
            The page. It may be short or empty, and still not be the last.

        Raises:
            Unavailable: The cache could not be reached in time.
        """
        request = pb.ListKeysRequest(
            namespace=self.namespace,
            prefix=check_key(prefix, "prefix", allow_empty=True),
            page_size=whole_number(page_size, "page_size", MAX_BATCH_KEYS),
            page_token=page_token or "",
        )
        page = self._connection.read(rpc.LIST_KEYS, request)
        return warmside.KeyPage(list(page.keys), page.next_page_token or None)

    def iter_keys(self, prefix: str = "") -> Iterator[str]:
        """Iterate over the keys, and fetch them a page at a time.

        Args:
            prefix: Only keys that start with this text.

        Yields:
            Each key, in the order of their UTF-8 bytes.

        Raises:
            Unavailable: The cache could not be reached in time.
        """
        token = None
        while True:
            page = self.list_keys(prefix, page_token=token)
            for key in page.keys:
                yield key
            if not (token := page.next_page_token):
                return

    def iter_entries(self, prefix: str = "") -> Iterator[warmside.Entry]:
        """Iterate over the entries, for an export. It reads from the store, counts no hits, and caches nothing.

        Args:
            prefix: Only keys that start with this text.

        Yields:
            Each entry, in the order of their keys.

        Raises:
            Unavailable: The cache could not be reached in time.
        """
        token = None
        while True:
            page = self.list_keys(prefix, page_token=token)
            for entry in self._ask_many(page.keys, peek=True):
                yield warmside.Entry.from_proto(entry, values.decode(entry.value))
            if not (token := page.next_page_token):
                return

    def hit_count(self, key: str) -> int:
        """Count the fleet's reads of a durable entry since it was written.

        Args:
            key: The key.

        Returns:
            The count, or 0 if the key is absent.

        Raises:
            InvalidArgument: The namespace is not durable.
            Unavailable: The cache could not be reached in time.
        """
        request = pb.ListHitsRequest(namespace=self.namespace, keys=[check_key(key)])
        response = self._connection.read(rpc.LIST_HITS, request)
        return sum(count.hits for count in response.counts)

    def most_used(self, limit: int = 10) -> list[warmside.HitCount]:
        """List the most read entries of a durable namespace.

        Args:
            limit: The length of the list, up to 1,000.

        Returns:
            The counts, highest first.

        Raises:
            InvalidArgument: The namespace is not durable.
            Unavailable: The cache could not be reached in time.
        """
        limit = whole_number(limit, "limit", MAX_BATCH_KEYS)
        request = pb.ListHitsRequest(namespace=self.namespace, limit=limit)
        response = self._connection.read(rpc.LIST_HITS, request)
        return [warmside.HitCount.from_proto(count) for count in response.counts[:limit]]

    @io.opener
    def watch(self, prefix: str = "") -> Watch:
        """Follow the changes that any host makes in the namespace from now on.

        Args:
            prefix: Only keys that start with this text.

        Returns:
            An iterator of events, and a context manager that closes it.

        Raises:
            Unavailable: The cache could not be reached in time.
        """
        prefix = check_key(prefix, "prefix", allow_empty=True)
        stream = OpenEnded(self._connection, rpc.WATCH, pb.WatchRequest(namespace=self.namespace, prefix=prefix))
        stream.start()
        return Watch(stream)

    def stats(self) -> warmside.Stats:
        """Get the statistics of the namespace, for all processes of this host. A server gives its own.

        Returns:
            The counts, overall and for each tier.

        Raises:
            Unavailable: The cache could not be reached in time.
        """
        request = pb.GetStatsRequest(namespace=self.namespace)
        return warmside.Stats.from_proto(self._connection.read(rpc.GET_STATS, request))

    def _ask(self, key: str, *, reads_table: bool = False) -> entry_pb2.Entry | None:
        request = pb.GetRequest(namespace=self.namespace, key=check_key(key), reads_table=reads_table)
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
