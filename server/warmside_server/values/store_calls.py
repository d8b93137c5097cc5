"""Merges the small requests of different sidecars and callers into one script or statement."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

from warmside.wire.clock import now
from warmside.wire.limits import MAX_LINK_BYTES
from warmside_common.gathering import Gatherer
from warmside_common.tasks import Tasks, resolve
from warmside_server.stores.base import TIMEOUT_SECONDS, Store, Stored, Wanted

Method = Callable[..., Awaitable[Sequence[Any]]]
"""A store's method. It takes a namespace, items and a limit, and returns one result for each item."""

_HOLD_SECONDS = 0.02
"""As long as a slow commit, so that a slow Postgres gets larger statements and not more of them."""


class _Part(NamedTuple):
    items: Sequence[Any]
    limit: float
    results: asyncio.Future[list[Any] | Exception]


class _Merger:
    def __init__(self, shared_limit: Callable[[list[float]], float], **options: bool) -> None:
        self._shared_limit = shared_limit
        self._options = options
        self._gatherer: Gatherer[Method, _Part] = Gatherer(self._send, _HOLD_SECONDS)
        self._tasks = Tasks()

    async def call(
        self, method: Method, namespace: str, items: dict[str, Any], limit: float, size: int
    ) -> Sequence[Any]:
        part = _Part(list(items.values()), limit, asyncio.Future())
        if self._gatherer.add(namespace, method, part, items, size):
            if isinstance(results := await part.results, Exception):
                raise results
            return results
        self._gatherer.begin(namespace)
        try:
            return await method(namespace, part.items, limit, **self._options)
        finally:
            self._gatherer.end(namespace)

    def _send(self, namespace: str, method: Method, parts: list[_Part]) -> None:
        self._gatherer.begin(namespace)
        self._tasks.start(self._run(namespace, method, parts))

    async def _run(self, namespace: str, method: Method, parts: list[_Part]) -> None:
        items, limit = list(chain(*(part.items for part in parts))), self._shared_limit([part.limit for part in parts])
        try:
            results = iter(await method(namespace, items, limit, **self._options))
            for part in parts:
                resolve(part.results, list(islice(results, len(part.items))))
        except Exception as error:
            for part in parts:
                resolve(part.results, error)
        finally:
            self._gatherer.end(namespace)


class StoreCalls:
    def __init__(self) -> None:
        self._reads, self._writes = _Merger(sum), _Merger(min, separable=True)

    def read(
        self, store: Store, namespace: str, wanted: list[Wanted], budget: int
    ) -> Awaitable[Sequence[Stored | None]]:
        """Merged reads share their budgets, so the records may exceed this one. A large budget is not shared."""
        if budget > MAX_LINK_BYTES:
            return store.read(namespace, wanted, budget)
        return self._reads.call(store.read, namespace, {each.key: each for each in wanted}, budget, 0)

    def write(
        self, method: Method, namespace: str, items: dict[str, Any], cutoff: float, size: int = 0
    ) -> Awaitable[Sequence[Any]]:
        """For items that need not be applied together.

        Merged writes have the earliest of their cutoffs, so one whose cutoff is early travels alone.
        """
        if cutoff - now() < 0.9 * TIMEOUT_SECONDS:
            return method(namespace, list(items.values()), cutoff, separable=True)
        return self._writes.call(method, namespace, items, cutoff, size)
