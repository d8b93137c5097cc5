"""The `memoize` decorator."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import weakref
from collections.abc import AsyncGenerator, Callable, Generator, Iterable
from contextlib import aclosing, closing
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar, cast, overload

import warmside
from warmside._arguments import Ttl
from warmside._compute.fingerprints import Fingerprint
from warmside._compute.keying.forms import Unkeyable
from warmside._compute.keying.function_keys import FunctionKeys
from warmside._compute.keying.function_state import FunctionState
from warmside._compute.plan import MISSING, ComputeOptions, Plan, warn_not_stored
from warmside._compute.results.converter import Converters
from warmside.errors import InvalidArgument
from warmside.wire.limits import check_tags

P = ParamSpec("P")
Q = ParamSpec("Q")
R = TypeVar("R")

Tags = Iterable[str] | Callable[..., Iterable[str]]

_MAX_WARNINGS = 16

_counterparts: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


class Memoized(Generic[P, R]):
    """A function whose results are cached. For an async function, await every method except `key`.

    For a generator, a call and `refresh` return a generator, and the value of `result` is an iterator.

    A call raises `InvalidArgument` if an argument has no stable form for the key.
    """

    def __init__(
        self,
        client: Any,
        function: Callable[P, R],
        ttl: Ttl | None,
        tags: Tags,
        name: str | None,
        version: int | str | None,
        ignore: Iterable[str],
        options: ComputeOptions,
        key: Callable[..., str] | None = None,
    ) -> None:
        self._binding: Any = type(function)
        function = getattr(function, "__func__") if self._binding in (staticmethod, classmethod) else function  # noqa: B009
        if not callable(function):
            raise InvalidArgument(f"memoize takes a function, and not a {type(function).__name__}")
        functools.update_wrapper(self, function, updated=())
        # With these attributes, frameworks see a function, and can tell whether it is async.
        for attribute in ("__code__", "__defaults__", "__kwdefaults__"):
            setattr(self, attribute, getattr(function, attribute, None))
        self._bound: tuple[Any, ...] = ()
        if inspect.ismethod(function):  # Its object is an argument like any other.
            self._bound, function = (function.__self__,), function.__func__
        self._function: Callable[..., Any] = function
        self._is_stream = inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function)
        self._is_async = (
            inspect.isasyncgenfunction(function)
            if self._is_stream
            else inspect.iscoroutinefunction(inspect.unwrap(function, stop=inspect.iscoroutinefunction))
        )
        self._client = matching_client(client, is_async=self._is_async)
        self._codec = options.get("codec")
        self._keys = FunctionKeys(
            function, client.namespace, name=name, version=version, ignore=ignore, key=key, codec=self._codec
        )
        self._tags = tags if callable(tags) else None
        self._plan = Plan.of(ttl, () if callable(tags) else tags, options, Any)
        self._is_plain = not (self._is_stream or self._is_async or self._plan.validate)
        self._warned: set[str] = set()
        self._converters: list[Converters] = []
        """Filled at the first call. It is a list, so that the copies that `__get__` makes share it."""
        self._has_one_plan = False

    @overload
    def __get__(self, instance: None, owner: type) -> Memoized[P, R]: ...

    @overload
    def __get__(self: Memoized[Concatenate[Any, Q], R], instance: object, owner: type) -> Memoized[Q, R]: ...

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if self._binding is classmethod:
            instance = owner or type(instance)
        if instance is None or self._bound or self._binding is staticmethod:
            return self
        method = object.__new__(Memoized)
        method.__dict__ = self.__dict__ | {
            "_bound": (instance,),
            "__wrapped__": self._function.__get__(instance, owner),
        }
        return method

    def __reduce__(self) -> Any:
        """Pickle by name, like a function, so that a process pool can run it."""
        return (getattr, (*self._bound, self._function.__name__)) if self._bound else self._function.__qualname__

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        value: R = self._run(args, kwargs, False, True) if self._is_plain else self._value(args, kwargs, False)
        return value

    def result(self, *args: P.args, **kwargs: P.kwargs) -> Any:
        """Call the function through the cache, and also tell where the value came from.

        Args:
            *args: The function's positional arguments.
            **kwargs: The function's keyword arguments.

        Returns:
            A `Result`.

        Raises:
            CoolingDown: The computation failed within the last `cooldown`.
        """
        return self._run(args, kwargs, False)

    def refresh(self, *args: P.args, **kwargs: P.kwargs) -> R:
        """Run the function even if it has a cached result, and store the new one.

        Args:
            *args: The function's positional arguments.
            **kwargs: The function's keyword arguments.

        Returns:
            The new result.

        Raises:
            Exception: Any that the function raises.
        """
        return cast(R, self._value(args, kwargs, True))

    def invalidate(self, *args: P.args, **kwargs: P.kwargs) -> Any:
        """Remove the cached result of one call, for every release of the function.

        Args:
            *args: The function's positional arguments.
            **kwargs: The function's keyword arguments.

        Returns:
            Whether there was one.

        Raises:
            OutcomeUnknown: The write got no answer, and may have been applied.
        """
        try:
            key = self.key(*args, **kwargs)
        except Unkeyable:  # Such a call has never been stored.
            return _at_once(False) if self._is_async else False
        return self._client.delete(key)

    def key(self, *args: P.args, **kwargs: P.kwargs) -> str:
        """Make the cache key of one call.

        Args:
            *args: The function's positional arguments.
            **kwargs: The function's keyword arguments.

        Returns:
            The key.

        Raises:
            InvalidArgument: An argument has no stable form.
        """
        return self._keys.key(self._bound + args, kwargs)

    def _value(self, args: tuple[Any, ...], kwargs: dict[str, Any], refresh: bool) -> Any:
        if self._is_stream:
            start = functools.partial(self._run, args, kwargs, refresh)
            return _async_chunks(start) if self._is_async else _chunks(start)
        outcome = self._run(args, kwargs, refresh)
        return _value_of(outcome) if self._is_async else outcome.value

    def _run(self, args: tuple[Any, ...], kwargs: dict[str, Any], refresh: bool, only_value: bool = False) -> Any:
        """`only_value` is for a plain function. Its hit then builds neither a Result nor the arguments for a miss."""
        args, client = self._bound + args, self._client
        try:
            key, fingerprint, state = self._keys.of(args, kwargs)
        except Unkeyable as error:
            outcome = self._run_without_key(args, kwargs, error)
            return outcome.value if only_value else outcome
        plan = self._plan if self._has_one_plan and not refresh else self._plan_of(args, kwargs, refresh)
        if only_value and client.enabled:
            value = client._computations.value_in_memory(key, plan, fingerprint)
            if value is not MISSING:
                return value
        function = functools.partial(self._function, *args, **kwargs)
        for_miss = functools.partial(self._plan_for_miss, plan, args, kwargs, key, fingerprint, state)
        if self._is_stream:
            return client._stream_one(key, function, for_miss())
        outcome = client._compute_one(key, function, plan, fingerprint, for_miss)
        return outcome.value if only_value else outcome

    def _run_without_key(self, args: tuple[Any, ...], kwargs: dict[str, Any], error: Unkeyable) -> Any:
        if (cause := str(error)) not in self._warned and len(self._warned) < _MAX_WARNINGS:
            self._warned.add(cause)
            warn_not_stored([self._keys.name], error)
        run = self._client._stream_one if self._is_stream else self._client._compute_one
        return run(None, functools.partial(self._function, *args, **kwargs), self._plan)

    def _plan_of(self, args: tuple[Any, ...], kwargs: dict[str, Any], refresh: bool) -> Plan:
        plan = self._plan
        if not self._converters:
            converters = Converters(self._function, self._codec, is_stream=self._is_stream)
            plan.converter = converters.usual
            self._converters.append(converters)
        converters = self._converters[0]
        self._has_one_plan = not converters.may_vary
        if converters.may_vary and converters.varies_with(args, kwargs):
            plan = dataclasses.replace(plan, converter=converters.of_call(args, kwargs))
        return dataclasses.replace(plan, refresh=True) if refresh else plan

    def _plan_for_miss(
        self,
        plan: Plan,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        key: str,
        fingerprint: Fingerprint,
        state: FunctionState,
    ) -> Plan:
        tags = plan.tags
        if self._tags:
            call = self._keys.signature.bind(*args, **kwargs)
            call.apply_defaults()
            tags = check_tags(self._tags(*call.args, **call.kwargs))
        return dataclasses.replace(
            plan,
            tags=tags,
            fingerprint=fingerprint,
            arguments_unchanged=lambda: self._keys.of(args, kwargs)[:2] == (key, fingerprint),
            check_inputs=lambda: state.check_unchanged(self._keys.state(args)),
        )


def matching_client(client: Any, *, is_async: bool) -> Any:
    """The client itself, or a cached client of the other kind with the same settings."""
    if inspect.iscoroutinefunction(client.get) == is_async:
        return client
    if client not in _counterparts:
        connection = client._connection
        _counterparts[client] = (warmside.AsyncClient if is_async else warmside.Client)(
            connection.address.run_dir or connection.address.name,
            client.namespace,
            timeout=connection.timeout,
            fallback_after=client.fallback_after,
            enabled=client.enabled,
            token=connection.credentials.token,
            tls=connection.credentials.tls,
        )
    return _counterparts[client]


async def _value_of(outcome: Any) -> Any:
    return (await outcome).value


async def _at_once(value: Any) -> Any:
    return value


def _chunks(start: Callable[[], Any]) -> Generator[Any, None, Any]:
    """Like any generator, a memoized one does nothing before its first chunk is read."""
    with closing(start().value) as source:
        return (yield from source)


async def _async_chunks(start: Callable[[], Any]) -> AsyncGenerator[Any, None]:
    async with aclosing((await start()).value) as source:
        async for chunk in source:
            yield chunk
