"""The client."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, overload

from warmside import _asyncio_io as io
from warmside._arguments import Seconds, Ttl, deadline_seconds, enabled_by_environment
from warmside._async.connection import AsyncConnection
from warmside._async.ledger import AsyncLedger
from warmside._async.reads import AsyncReads
from warmside._async.slots import AsyncSlots
from warmside._async.writes import AsyncWrites
from warmside.results import Result
from warmside.wire.address import Address
from warmside.wire.credentials import Credentials, Tls
from warmside.wire.limits import DEFAULT_NAMESPACE, check_key, check_keys

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from warmside._async.claim import BatchFunction
    from warmside._async.events import AsyncEvents
    from warmside._async.files import AsyncFiles
    from warmside._async.namespaces import AsyncNamespaces
    from warmside._compute.fingerprints import Fingerprint
    from warmside._compute.memoize import Memoized, Tags
    from warmside._compute.plan import ComputeOptions, Plan

P = ParamSpec("P")
T = TypeVar("T")


class AsyncClient(AsyncReads, AsyncWrites, AsyncSlots, AsyncLedger):
    """A client for one namespace. It is safe in threads and across a fork, and connects on first use.

    Besides the errors that a method lists, every call can raise `InvalidArgument`, `PermissionDenied`, `Overloaded`
    and `Unavailable`. The constructor raises only `InvalidArgument`.

    Args:
        address: A sidecar's run folder, or a server's `HOST:PORT`. The default is `$WARMSIDE_ADDRESS`, and then the run
            folder of `warmside up`.
        namespace: The namespace of its values, locks, records and counters.
        timeout: The deadline of each call, with its retries. Keep it above the lease (3 s), because a write may have to
            wait that long for a dead host. The default is 10 s, or 35 s for a call that may have to wake a NAS.
        fallback_after: How long `get_or_compute` and `memoize` wait for an unreachable cache before they compute
            without it.
        enabled: If false, `get_or_compute` and `memoize` always compute. The default is `$WARMSIDE_ENABLED`.
        token: The bearer token for a server. The default is `$WARMSIDE_TOKEN`, or the file that `$WARMSIDE_TOKEN_FILE`
            names, and then the private token of this user's `warmside up`. With a sidecar's address, giving one is an
            error, because an app has the rights of its sidecar.
        tls: The certificates for a server, and likewise an error for a sidecar. The default is from the
            `$WARMSIDE_TLS_*` variables.

    Attributes:
        files: Files and objects.
        events: Events about files and streams.
        namespaces: Namespace policies.
        locks: The single steps of locks.
        idempotency: The single steps of `run_once`.
        counters: Counters and quotas.
    """

    files: AsyncFiles
    events: AsyncEvents
    namespaces: AsyncNamespaces

    def __init__(
        self,
        address: str | os.PathLike[str] | None = None,
        namespace: str = DEFAULT_NAMESPACE,
        *,
        timeout: Seconds | None = None,
        fallback_after: Seconds = 1.5,
        enabled: bool | None = None,
        token: str | None = None,
        tls: Tls | None = None,
    ) -> None:
        place = Address.resolve(address)
        credentials = Credentials.of_client(place, tls, token)
        seconds = None if timeout is None else deadline_seconds(timeout, "timeout")
        super().__init__(AsyncConnection(place, seconds, credentials), namespace)
        self.enabled = enabled_by_environment() if enabled is None else enabled
        self.fallback_after = min(self._connection.timeout, deadline_seconds(fallback_after, "fallback_after"))
        self._add_parts()

    def _add_parts(self) -> None:
        """Import the parts now and not in a call, because a forked child cannot finish another thread's import."""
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
        """Wait for background refreshes, stop renewing locks, and disconnect. A later call connects again."""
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
        ttl: Ttl | None = None,
        tags: Iterable[str] = (),
        **options: Unpack[ComputeOptions],
    ) -> T:
        """Read a value, or compute it once for the whole fleet.

        One caller runs its function, and concurrent callers on any host get that result, so there is no stampede. If
        the cache is down, the function runs without it. Its exceptions reach its own caller, and are not cached.

        Args:
            key: The key.
            function: Computes the value. It takes no arguments.
            ttl: Seconds, a `timedelta` or `"forever"`. The default is the namespace's.
            tags: Tags by which `invalidate` can remove the entry.
            **options: Any of `ComputeOptions`.

        Returns:
            The cached or the computed value.

        Raises:
            CoolingDown: The computation failed within the last `cooldown`.
        """
        return (await self.get_or_compute_result(key, function, ttl, tags, **options)).value

    async def get_or_compute_result(
        self,
        key: str,
        function: Callable[[], io.Outcome[T]],
        ttl: Ttl | None = None,
        tags: Iterable[str] = (),
        **options: Unpack[ComputeOptions],
    ) -> Result[T]:
        """Like `get_or_compute`, and also tell where the value came from.

        Args:
            key: The key.
            function: Computes the value. It takes no arguments.
            ttl: Seconds, a `timedelta` or `"forever"`. The default is the namespace's.
            tags: Tags by which `invalidate` can remove the entry.
            **options: Any of `ComputeOptions`.

        Returns:
            The value, with its source and whether it is stale.

        Raises:
            CoolingDown: The computation failed within the last `cooldown`.
        """
        plan = self._computations.plan(function, ttl, tags, options)
        return await self._compute_one(check_key(key), function, plan)

    async def get_or_compute_many(
        self,
        keys: Iterable[str],
        function: BatchFunction,
        ttl: Ttl | None = None,
        tags: Iterable[str] = (),
        **options: Unpack[ComputeOptions],
    ) -> dict[str, Any]:
        """Like `get_or_compute`, for many keys and one function that computes a batch.

        Args:
            keys: The keys, in any number.
            function: Gets a list of missing keys, and returns a mapping, or a list in their order. It is called again
                if this caller takes over keys from another.
            ttl: Seconds, a `timedelta` or `"forever"`. The default is the namespace's.
            tags: Tags by which `invalidate` can remove the entry.
            **options: Any of `ComputeOptions`.

        Returns:
            The values by key, without the keys that `function` left out.

        Raises:
            CoolingDown: The computation failed within the last `cooldown`.
        """
        results = await self.get_or_compute_results(keys, function, ttl, tags, **options)
        return {key: result.value for key, result in results.items()}

    async def get_or_compute_results(
        self,
        keys: Iterable[str],
        function: BatchFunction,
        ttl: Ttl | None = None,
        tags: Iterable[str] = (),
        **options: Unpack[ComputeOptions],
    ) -> dict[str, Result[Any]]:
        """Like `get_or_compute_many`, and also tell where each value came from.

        Args:
            keys: The keys, in any number.
            function: As for `get_or_compute_many`.
            ttl: Seconds, a `timedelta` or `"forever"`. The default is the namespace's.
            tags: Tags by which `invalidate` can remove the entry.
            **options: Any of `ComputeOptions`.

        Returns:
            A `Result` for each key, except those that `function` left out.

        Raises:
            CoolingDown: The computation failed within the last `cooldown`.
        """
        wanted, plan = check_keys(keys), self._computations.batch_plan(function, ttl, tags, options)
        if not self.enabled:
            return await self._computations.without_cache(wanted, function)
        found = {key: hit for key in wanted if (hit := await self._computations.hit(key, plan))}
        found |= await self._computations.resolve([key for key in wanted if key not in found], function, plan)
        return {key: found[key] for key in wanted if key in found}

    @overload
    def memoize(self, function: Callable[P, T], /) -> Memoized[P, T]: ...

    @overload
    def memoize(
        self,
        ttl: Ttl | None = None,
        tags: Tags = (),
        *,
        name: str | None = None,
        version: int | str | None = None,
        ignore: Iterable[str] = (),
        key: Callable[..., str] | None = None,
        **options: Unpack[ComputeOptions],
    ) -> Callable[[Callable[P, T]], Memoized[P, T]]: ...

    def memoize(
        self,
        ttl: Any = None,
        tags: Tags = (),
        *,
        name: str | None = None,
        version: int | str | None = None,
        ignore: Iterable[str] = (),
        key: Callable[..., str] | None = None,
        **options: Unpack[ComputeOptions],
    ) -> Any:
        """Cache the results of a function, a method or a generator, sync or async, with `get_or_compute`.

        A result is served only to the same code, with exactly the same arguments, captured variables and constants.
        `@cache.memoize` also works without parentheses.

        Args:
            ttl: Seconds, a `timedelta` or `"forever"`. The default is the namespace's.
            tags: The tags, or a function that makes them from the call's arguments.
            name: The function's name in the key. The default is its module and qualified name. In a script, the
                module is `FOLDER/FILE`.
            version: Stands in for the function's source and constants, so that results outlast an edit. Then change it
                whenever the results would change.
            ignore: The parameters and variables that never affect the result, such as a connection.
            key: A function that makes the whole key from the call's arguments. `NAME:` goes before it only if you give
                a `name`.
            **options: Any of `ComputeOptions`.

        Returns:
            A decorator that returns a `Memoized`.

        Raises:
            InvalidArgument: The function has no name, `key` does not take its arguments, or an option is wrong.
        """
        from warmside._compute.memoize import Memoized

        if callable(ttl) or isinstance(ttl, classmethod):
            return Memoized(self, ttl, None, tags, name, version, ignore, options, key)
        return lambda function: Memoized(self, function, ttl, tags, name, version, ignore, options, key)

    async def _compute_one(
        self,
        key: str | None,
        function: Callable[[], Any],
        plan: Plan,
        fingerprint: Fingerprint | None = None,
        for_miss: Callable[[], Plan] | None = None,
    ) -> Result[Any]:
        """With no key, it only runs the function. `for_miss` completes the plan with parts that a hit does not need."""
        if key is None or not self.enabled:
            return Result(await io.outcome(function()))
        if hit := await self._computations.hit(key, plan, fingerprint):
            return hit
        return await self._computations.resolve_one(check_key(key), function, for_miss() if for_miss else plan)

    async def _stream_one(self, key: str | None, function: Callable[[], Any], plan: Plan) -> Result[Any]:
        """Like `_compute_one`, for a generator. The result's value is an iterator."""
        if key is None or not self.enabled:
            return Result(function())
        return await self._computations.resolve_stream(check_key(key), function, plan)
