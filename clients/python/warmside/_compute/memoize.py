"""The `memoize` decorator."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import weakref
from collections.abc import Callable, Iterable
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar, cast, overload

import warmside
from warmside._arguments import Seconds
from warmside._compute.argument_forms import full_name
from warmside._compute.call_keys import CallKeys
from warmside._compute.codecs import Converter, return_type
from warmside._compute.plan import ComputeOptions, Plan
from warmside.errors import InvalidArgument
from warmside.wire.limits import check_key, check_tags

P = ParamSpec("P")
Q = ParamSpec("Q")
R = TypeVar("R")

Tags = Iterable[str] | Callable[..., Iterable[str]]

_counterparts: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


class Memoized(Generic[P, R]):
    """A function whose results are cached. For an async function, await every method except `key`.

    A call raises `InvalidArgument` if an argument has no stable form for the key.
    """

    def __init__(
        self,
        client: Any,
        function: Callable[P, R],
        ttl: Seconds | None,
        tags: Tags,
        name: str | None,
        version: int | str,
        ignore: Iterable[str],
        options: ComputeOptions,
    ) -> None:
        if not callable(function) or isinstance(function, (staticmethod, classmethod)):
            raise InvalidArgument("memoize takes a function: put it below @staticmethod and @classmethod")
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise InvalidArgument("a generator cannot be memoized; return a list")
        functools.update_wrapper(self, function, updated=())
        # With these attributes, frameworks see a function, and can tell whether it is async.
        for attribute in ("__code__", "__defaults__", "__kwdefaults__"):
            setattr(self, attribute, getattr(function, attribute, None))
        self._bound: tuple[Any, ...] = ()
        if inspect.ismethod(function):  # Its object is an argument like any other.
            self._bound, function = (function.__self__,), function.__func__
        self._function: Callable[..., Any] = function
        self._is_async = inspect.iscoroutinefunction(inspect.unwrap(function, stop=inspect.iscoroutinefunction))
        self._client = _matching_client(client, self._is_async)
        signature, name = inspect.signature(function), check_key(name or _name_of(function), "name")
        ignored = {ignore} if isinstance(ignore, str) else set(ignore)
        if unknown := ignored - signature.parameters.keys():
            raise InvalidArgument(f"{name} has no parameter {min(unknown)!r} to ignore")
        self._keys = CallKeys(name, version, signature, ignored)
        self._tags = tags if callable(tags) else None
        self._plan = Plan.of(ttl, () if callable(tags) else tags, options, Any)
        self._needs_type = [not options.get("codec")]

    @overload
    def __get__(self, instance: None, owner: type) -> Memoized[P, R]: ...

    @overload
    def __get__(self: Memoized[Concatenate[Any, Q], R], instance: object, owner: type) -> Memoized[Q, R]: ...

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None or self._bound:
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
        return cast(R, self._value(self._run(args, kwargs)))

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
        return self._run(args, kwargs)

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
        return cast(R, self._value(self._run(args, kwargs, refresh=True)))

    def invalidate(self, *args: P.args, **kwargs: P.kwargs) -> Any:
        """Remove the cached result of one call.

        Args:
            *args: The function's positional arguments.
            **kwargs: The function's keyword arguments.

        Returns:
            Whether there was one.

        Raises:
            OutcomeUnknown: The write got no answer, and may have been applied.
        """
        return self._client.delete(self.key(*args, **kwargs))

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
        return self._keys.of(self._bound + args, kwargs)

    def _value(self, outcome: Any) -> Any:
        return _value_of(outcome) if self._is_async else outcome.value

    def _run(self, args: tuple[Any, ...], kwargs: dict[str, Any], *, refresh: bool = False) -> Any:
        # Resolved at the first call, because the annotation may name a class that is defined later.
        if self._needs_type[0]:
            self._plan.converter, self._needs_type[0] = Converter(return_type(self._function)), False
        args, plan = self._bound + args, self._plan
        key = self._keys.of(args, kwargs)
        if plan.stale_while_revalidate:
            plan = dataclasses.replace(plan, arguments_unchanged=lambda: self._keys.of(args, kwargs) == key)
        if self._tags or refresh:
            call = self._keys.bind(args, kwargs)
            tags = check_tags(self._tags(*call.args, **call.kwargs)) if self._tags else plan.tags
            plan = dataclasses.replace(plan, tags=tags, refresh=refresh or plan.refresh)
        work = functools.partial(self._function, *args, **kwargs)
        return self._client._compute_one(key, work, plan)


def _matching_client(client: Any, is_async: bool) -> Any:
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


def _name_of(function: Callable[..., Any]) -> str:
    if getattr(function, "__qualname__", "<lambda>").endswith("<lambda>"):
        raise InvalidArgument("this function has no name of its own to key on; pass name=")
    return full_name(function)
