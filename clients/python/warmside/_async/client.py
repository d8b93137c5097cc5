"""The client."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, overload

from warmside import _asyncio_io as io
from warmside._arguments import Seconds, deadline_seconds, enabled_by_environment
from warmside._async.connection import AsyncConnection
from warmside._async.ledger import AsyncLedger
from warmside._async.slots import AsyncSlots
from warmside._async.values import AsyncValues
from warmside.wire.address import Address
from warmside.wire.credentials import Credentials, Tls
from warmside.wire.limits import DEFAULT_NAMESPACE, check_key, check_keys

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from warmside._async.claim import BatchFunction
    from warmside._compute.memoize import Memoized, Tags
    from warmside._compute.plan import ComputeOptions, Plan
    from warmside.results import Result

P = ParamSpec("P")
T = TypeVar("T")


class AsyncClient(AsyncValues, AsyncSlots, AsyncLedger):
    """One namespace of the cache. Share it freely between threads, and keep it across a fork.

    `address` is a sidecar's run folder or a server's HOST:PORT. It defaults to $WARMSIDE_ADDRESS, and
    then to the run folder of `warmside up`. Nothing connects until first use.

    `timeout` is each call's deadline, retries included; a write may have to wait one lease (3 s) for a dead
    host. `fallback_after` is how long `get_or_compute` and `memoize` wait for a silent cache before they
    compute without it. They always do if `enabled`, or else $WARMSIDE_ENABLED, is false.

    `token` and `tls` are for a server, and have variables too (docs/security.md). A sidecar shows its own.
    """

    def __init__(
        self,
        address: str | os.PathLike[str] | None = None,
        namespace: str = DEFAULT_NAMESPACE,
        *,
        timeout: Seconds = 10.0,
        fallback_after: Seconds = 1.5,
        enabled: bool | None = None,
        token: str | None = None,
        tls: Tls | None = None,
    ) -> None:
        place = Address.resolve(address)
        credentials = Credentials() if place.run_dir else Credentials.from_environment(tls, token)
        super().__init__(AsyncConnection(place, deadline_seconds(timeout, "timeout"), credentials), namespace)
        self.enabled = enabled_by_environment() if enabled is None else enabled
        self.fallback_after = min(self._connection.timeout, deadline_seconds(fallback_after, "fallback_after"))
        self._add_parts()

    def _add_parts(self) -> None:
        """The first client imports them. A call must not, because a fork cannot finish another thread's import."""
        import warmside._compute.memoize  # noqa: F401
        from warmside._async import computations, counters, events, files, idempotency, locks, namespaces

        connection, namespace = self._connection, self.namespace
        self.files = files.AsyncFiles(connection)
        self.events = events.AsyncEvents(connection)
        self.namespaces = namespaces.AsyncNamespaces(connection)
        self.locks = locks.AsyncLocks(connection, namespace)
        self.idempotency = idempotency.AsyncIdempotency(connection, namespace)
        self.counters = counters.AsyncCounters(connection, namespace)
        self._computations = computations.AsyncComputations(connection, self._memory, namespace, self.fallback_after)

    async def close(self) -> None:
        """Wait for refreshes in the background, and stop renewing locks. A later call connects again."""
        await self._computations.close()
        self._memory.forget()
        await self._connection.close()

    async def __aenter__(self) -> AsyncClient:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def get_or_compute(
        self,
        key: str,
        function: Callable[[], io.Outcome[T]],
        ttl: Seconds | None = None,
        tags: Iterable[str] = (),
        **options: Unpack[ComputeOptions],
    ) -> T:
        """The key's value. If it has none, one caller in the fleet runs its function, and the others get that result.

        If the cache is down, the function's result is returned all the same.
        """
        return (await self.get_or_compute_result(key, function, ttl, tags, **options)).value

    async def get_or_compute_result(
        self,
        key: str,
        function: Callable[[], io.Outcome[T]],
        ttl: Seconds | None = None,
        tags: Iterable[str] = (),
        **options: Unpack[ComputeOptions],
    ) -> Result[T]:
        """`get_or_compute`, telling also whether the value came from the cache, and whether it is stale."""
        return await self._compute_one(key, function, self._computations.plan(function, ttl, tags, options))

    async def get_or_compute_many(
        self,
        keys: Iterable[str],
        function: BatchFunction,
        ttl: Seconds | None = None,
        tags: Iterable[str] = (),
        **options: Unpack[ComputeOptions],
    ) -> dict[str, Any]:
        """The keys' values. `function` gets a list of missing keys, and returns a mapping, or a list in their order.

        It is called again if it has to take over keys from another caller. Keys that it leaves out are left out.
        """
        results = await self.get_or_compute_results(keys, function, ttl, tags, **options)
        return {key: result.value for key, result in results.items()}

    async def get_or_compute_results(
        self,
        keys: Iterable[str],
        function: BatchFunction,
        ttl: Seconds | None = None,
        tags: Iterable[str] = (),
        **options: Unpack[ComputeOptions],
    ) -> dict[str, Result[Any]]:
        """`get_or_compute_many`, with a `Result` for each key."""
        wanted, plan = check_keys(keys), self._computations.batch_plan(function, ttl, tags, options)
        if not self.enabled:
            return await self._computations.without_cache(wanted, function)
        found = {key: hit for key in wanted if (hit := self._computations.hit(key, plan))}
        found |= await self._computations.resolve([key for key in wanted if key not in found], function, plan)
        return {key: found[key] for key in wanted if key in found}

    @overload
    def memoize(self, function: Callable[P, T], /) -> Memoized[P, T]: ...

    @overload
    def memoize(
        self,
        ttl: Seconds | None = None,
        tags: Tags = (),
        *,
        name: str | None = None,
        version: int | str = 1,
        ignore: Iterable[str] = (),
        **options: Unpack[ComputeOptions],
    ) -> Callable[[Callable[P, T]], Memoized[P, T]]: ...

    def memoize(
        self,
        ttl: Any = None,
        tags: Tags = (),
        *,
        name: str | None = None,
        version: int | str = 1,
        ignore: Iterable[str] = (),
        **options: Unpack[ComputeOptions],
    ) -> Any:
        """Decorate a function or a method, sync or not, with `get_or_compute`.

        The key is made of its `name`, of `version`, and of all arguments but those in `ignore`. `tags` may be a
        function of the same arguments.
        """
        from warmside._compute.memoize import Memoized

        if callable(ttl):
            return Memoized(self, ttl, None, tags, name, version, ignore, options)
        return lambda function: Memoized(self, function, ttl, tags, name, version, ignore, options)

    async def _compute_one(self, key: str, function: Callable[[], Any], plan: Plan) -> Result[Any]:
        if self.enabled and (hit := self._computations.hit(key, plan)):
            return hit

        async def batch_of_one(keys: list[str]) -> list[Any]:
            return [await io.outcome(function())]

        if not self.enabled:
            return (await self._computations.without_cache([check_key(key)], batch_of_one))[key]
        return (await self._computations.resolve([check_key(key)], batch_of_one, plan))[key]
