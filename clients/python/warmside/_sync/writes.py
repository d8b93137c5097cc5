# Generated from _async/writes.py by `make generate`. Do not edit.
"""The client's calls that change values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import warmside
from warmside._arguments import (
    Fence,
    Moment,
    Ttl,
    computation,
    encode_item,
    expiry,
    item_batches,
    key_batches,
    token_of,
    whole_number,
)
from warmside._sync.connection import Connection
from warmside.errors import Conflict, Error, InvalidArgument, OutcomeUnknown
from warmside.v1 import entry_pb2
from warmside.v1 import values_pb2 as pb
from warmside.wire import values
from warmside.wire.limits import check_key, check_keys, check_tags
from warmside.wire.methods import values as rpc


class Writes:
    _connection: Connection
    namespace: str

    def set(
        self,
        key: str,
        value: Any,
        ttl: Ttl | None = None,
        tags: Iterable[str] = (),
        *,
        expires_at: Moment | None = None,
        fence: Fence | None = None,
        cost: float | None = None,
    ) -> int:
        """Store a value. When this returns, no host serves the old one.

        Args:
            key: The key.
            value: Bytes, text or JSON data.
            ttl: Seconds, a `timedelta` or `"forever"`. The default is the namespace's.
            tags: Tags by which `invalidate` can remove the entry.
            expires_at: An absolute expiry instead of `ttl`: a `datetime` with a zone, or Unix time.
            fence: A lease or its token, in a durable namespace. The write commits only while that lock is held.
            cost: What the value cost to make. Each hit counts this as saved.

        Returns:
            The new entry's version.

        Raises:
            LockLost: `fence` no longer holds its lock.
            OutcomeUnknown: The write got no answer, and may have been applied.
        """
        return (
            self._set(key, value, tags, fence, computation=computation(cost), **expiry(ttl, expires_at))
        ).version

    def add(
        self,
        key: str,
        value: Any,
        ttl: Ttl | None = None,
        tags: Iterable[str] = (),
        *,
        expires_at: Moment | None = None,
        fence: Fence | None = None,
    ) -> bool:
        """Store a value only if the key is absent.

        Args:
            key: The key.
            value: Bytes, text or JSON data.
            ttl: Seconds, a `timedelta` or `"forever"`. The default is the namespace's.
            tags: Tags by which `invalidate` can remove the entry.
            expires_at: An absolute expiry instead of `ttl`: a `datetime` with a zone, or Unix time.
            fence: A lease or its token, in a durable namespace. The write commits only while that lock is held.

        Returns:
            Whether this call stored it. Of many racing callers, exactly one gets True.

        Raises:
            LockLost: `fence` no longer holds its lock.
            OutcomeUnknown: The write got no answer, and may have been applied.
        """
        return (self._set(key, value, tags, fence, if_absent=True, **expiry(ttl, expires_at))).stored

    def compare_and_set(
        self,
        key: str,
        value: Any,
        version: int,
        ttl: Ttl | None = None,
        tags: Iterable[str] | None = None,
        *,
        expires_at: Moment | None = None,
        fence: Fence | None = None,
    ) -> int:
        """Replace an entry only if its version is still `version`. Its expiry and tags stay, unless new ones are given.

        Args:
            key: The key.
            value: Bytes, text or JSON data.
            version: The expected version, or 0 for an absent key.
            ttl: Seconds, a `timedelta` or `"forever"`. For an absent key, the default is the namespace's.
            tags: Tags that replace the entry's own. An empty list removes them.
            expires_at: An absolute expiry instead of `ttl`: a `datetime` with a zone, or Unix time.
            fence: A lease or its token, in a durable namespace. The write commits only while that lock is held.

        Returns:
            The new entry's version.

        Raises:
            Conflict: The key has another version.
            LockLost: `fence` no longer holds its lock.
            OutcomeUnknown: The write got no answer, and may have been applied.
        """
        version = whole_number(version, "a version", 2**63 - 1)
        result = self._set(
            key, value, tags, fence, if_version=version, replace_tags=tags is not None, **expiry(ttl, expires_at)
        )
        if not result.stored:
            found, expected = (f"at version {number}" if number else "absent" for number in (result.version, version))
            raise Conflict(f"{key!r} is {found}, and not {expected}")
        return result.version

    def set_many(
        self,
        items: Mapping[str, Any],
        ttl: Ttl | None = None,
        tags: Iterable[str] = (),
        *,
        expires_at: Moment | None = None,
        fence: Fence | None = None,
    ) -> dict[str, int]:
        """Store many values. All are validated before the first is written, but the batch is not a transaction.

        Args:
            items: The values by key.
            ttl: Seconds, a `timedelta` or `"forever"`. The default is the namespace's.
            tags: Tags by which `invalidate` can remove the entry.
            expires_at: An absolute expiry instead of `ttl`: a `datetime` with a zone, or Unix time.
            fence: A lease or its token, in a durable namespace. The write commits only while that lock is held.

        Returns:
            The new versions by key.

        Raises:
            LockLost: `fence` no longer holds its lock.
            OutcomeUnknown: The write got no answer, and may have been applied.
        """
        results = self._set_many(items, tags, fence, **expiry(ttl, expires_at))
        return {key: result.version for key, result in results.items()}

    def add_many(
        self,
        items: Mapping[str, Any],
        ttl: Ttl | None = None,
        tags: Iterable[str] = (),
        *,
        expires_at: Moment | None = None,
        fence: Fence | None = None,
    ) -> dict[str, bool]:
        """Like `set_many`, but store only the keys that are absent.

        Args:
            items: The values by key.
            ttl: Seconds, a `timedelta` or `"forever"`. The default is the namespace's.
            tags: Tags by which `invalidate` can remove the entry.
            expires_at: An absolute expiry instead of `ttl`: a `datetime` with a zone, or Unix time.
            fence: A lease or its token, in a durable namespace. The write commits only while that lock is held.

        Returns:
            For each key, whether this call stored it.

        Raises:
            LockLost: `fence` no longer holds its lock.
            OutcomeUnknown: The write got no answer, and may have been applied.
        """
        results = self._set_many(items, tags, fence, if_absent=True, **expiry(ttl, expires_at))
        return {key: result.stored for key, result in results.items()}

    def set_items(
        self, items: Iterable[warmside.Item], *, if_absent: bool = False, fence: Fence | None = None
    ) -> list[bool]:
        """Store values that each have their own expiry and tags.

        Args:
            items: The items. No key may occur twice.
            if_absent: Store only the keys that are absent.
            fence: A lease or its token, in a durable namespace. The write commits only while that lock is held.

        Returns:
            For each item, whether it was stored.

        Raises:
            LockLost: `fence` no longer holds its lock.
            OutcomeUnknown: The write got no answer, and may have been applied.
        """
        encoded = [encode_item(item) for item in items]
        if len({item.key for item in encoded}) < len(encoded):
            raise InvalidArgument("a key occurs twice in the batch")
        for item in encoded:
            item.if_absent = if_absent
        return [result.stored for result in self._send(encoded, fence)]

    def delete(self, key: str, *, fence: Fence | None = None) -> bool:
        """Remove a key on every host.

        Args:
            key: The key.
            fence: A lease or its token, in a durable namespace. The write commits only while that lock is held.

        Returns:
            Whether the key existed.

        Raises:
            LockLost: `fence` no longer holds its lock.
            OutcomeUnknown: The write got no answer, and may have been applied.
        """
        return self.delete_many([key], fence=fence) == 1

    def delete_many(self, keys: Iterable[str], *, fence: Fence | None = None) -> int:
        """Remove keys on every host.

        Args:
            keys: The keys, in any number.
            fence: A lease or its token, in a durable namespace. The write commits only while that lock is held.

        Returns:
            The number of keys that existed.

        Raises:
            LockLost: `fence` no longer holds its lock.
            OutcomeUnknown: The write got no answer, and may have been applied.
        """
        batches = key_batches(check_keys(keys))
        requests = (pb.DeleteManyRequest(**self._writing(fence), keys=batch) for batch in batches)
        return sum(response.deleted for response in self._connection.write_all(rpc.DELETE_MANY, requests))

    def touch(
        self, key: str, ttl: Ttl | None = None, *, expires_at: Moment | None = None, fence: Fence | None = None
    ) -> bool:
        """Give an entry a new expiry. Its value and version stay.

        Args:
            key: The key.
            ttl: Seconds, a `timedelta` or `"forever"`. The default is the namespace's.
            expires_at: An absolute expiry instead of `ttl`: a `datetime` with a zone, or Unix time.
            fence: A lease or its token, in a durable namespace. The write commits only while that lock is held.

        Returns:
            Whether the key existed.

        Raises:
            LockLost: `fence` no longer holds its lock.
            OutcomeUnknown: The write got no answer, and may have been applied.
        """
        return self.touch_many([key], ttl, expires_at=expires_at, fence=fence) == 1

    def touch_many(
        self,
        keys: Iterable[str],
        ttl: Ttl | None = None,
        *,
        expires_at: Moment | None = None,
        fence: Fence | None = None,
    ) -> int:
        """Give entries one new expiry.

        Args:
            keys: The keys, in any number.
            ttl: Seconds, a `timedelta` or `"forever"`. The default is the namespace's.
            expires_at: An absolute expiry instead of `ttl`: a `datetime` with a zone, or Unix time.
            fence: A lease or its token, in a durable namespace. The write commits only while that lock is held.

        Returns:
            The number of keys that existed.

        Raises:
            LockLost: `fence` no longer holds its lock.
            OutcomeUnknown: The write got no answer, and may have been applied.
        """
        batches, until = key_batches(check_keys(keys)), expiry(ttl, expires_at)
        requests = (pb.TouchManyRequest(**self._writing(fence), keys=batch, **until) for batch in batches)
        return sum(response.touched for response in self._connection.write_all(rpc.TOUCH_MANY, requests))

    def invalidate(
        self,
        tag: str | None = None,
        *,
        tags: Iterable[str] | None = None,
        prefix: str | None = None,
        fence: Fence | None = None,
    ) -> None:
        """Remove every entry of the namespace that has one of the tags, or the prefix, on every host.

        Args:
            tag: One tag. It costs one write, for any number of entries.
            tags: Several tags. An empty collection removes nothing.
            prefix: The start of the keys. It costs one write for each 1,000 entries, and is not atomic. Afterwards
                each host asks a server once about each of its other copies of the namespace.
            fence: A lease or its token, in a durable namespace. The write commits only while that lock is held.

        Raises:
            InvalidArgument: None of `tag`, `tags` and `prefix` was given, or the prefix is empty.
            LockLost: `fence` no longer holds its lock.
            OutcomeUnknown: The write got no answer, and may have been applied.
        """
        if tag is None and tags is None and prefix is None:
            raise InvalidArgument("name a tag or a prefix to invalidate")
        named = check_keys(() if tags is None else tags, "tag") + ([] if tag is None else [check_key(tag, "tag")])
        if prefix is not None:
            self._invalidate_prefix(check_key(prefix, "prefix"), fence)
        requests = (pb.InvalidateRequest(**self._writing(fence), tags=batch) for batch in key_batches(named))
        self._connection.write_all(rpc.INVALIDATE, requests)

    def clear(self, *, fence: Fence | None = None) -> int:
        """Remove every entry of the namespace, and reset its statistics.

        Args:
            fence: A lease or its token, in a durable namespace. The write commits only while that lock is held.

        Returns:
            The number of entries removed. It is an estimate while entries expire or are evicted.

        Raises:
            LockLost: `fence` no longer holds its lock.
            OutcomeUnknown: The write got no answer, and may have been applied.
        """
        request = pb.ClearRequest(**self._writing(fence))
        return (self._connection.write(rpc.CLEAR, request)).cleared

    def _writing(self, fence: Fence | None) -> dict[str, Any]:
        return {"namespace": self.namespace, "fencing_token": token_of(fence)}

    def _invalidate_prefix(self, prefix: str, fence: Fence | None) -> None:
        request = pb.InvalidatePrefixRequest(**self._writing(fence), prefix=prefix)
        while True:
            try:
                page = self._connection.write(rpc.INVALIDATE_PREFIX, request)
            except Error as error:
                if not request.page_token:
                    raise
                raise OutcomeUnknown(f"only a part of the entries is known to be removed: {error}") from error
            if not page.next_page_token:
                return
            request.page_token = page.next_page_token

    def _set(
        self, key: str, value: Any, tags: Iterable[str] | None, fence: Fence | None, **options: Any
    ) -> pb.SetResponse:
        request = pb.SetRequest(**self._writing(fence), key=check_key(key), tags=check_tags(tags), **options)
        request.value.CopyFrom(values.encode(value))  # The constructor would serialize the value and parse it again.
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
