"""A Django cache back end: "BACKEND": "warmside.django.WarmsideCache". docs/frameworks.md has its options."""

import functools
import hashlib
import os
import pickle
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

from asgiref.sync import sync_to_async
from django.core.cache.backends.base import DEFAULT_TIMEOUT, BaseCache
from django.core.exceptions import ImproperlyConfigured

from warmside import Client, Conflict, InvalidArgument, NotStoredWarning, Unavailable
from warmside.wire import values
from warmside.wire.limits import MAX_KEY_BYTES, MAX_TTL_SECONDS, MAX_VALUE_BYTES

_OPTIONS = {
    "namespace": "django",
    "pickle": False,
    "miss_on_outage": False,
    "timeout": 10.0,
    "token": None,
    "tls": None,
}
_IGNORED_OPTIONS = ("MAX_ENTRIES", "CULL_FREQUENCY")
_KEYS_OF_PAGES = ("views.decorators.cache.", "template.cache.")
_LONG_AGO = 0
_MISSING = object()

_client_for = functools.cache(Client)
"""Django makes a back end for each thread and each task, but one client serves them all."""


class WarmsideCache(BaseCache):
    """Django's cache interface on one namespace. Its methods are those of Django's `BaseCache`."""

    def __init__(self, location: str, params: dict[str, Any]) -> None:
        super().__init__(params)
        given = {name: value for name, value in params.get("OPTIONS", {}).items() if name not in _IGNORED_OPTIONS}
        options: dict[str, Any] = _OPTIONS | given
        if unknown := options.keys() - _OPTIONS.keys():
            raise ImproperlyConfigured(
                f"{min(unknown)!r} is not an option of WarmsideCache; there are {', '.join(_OPTIONS)}"
            )
        for name in ("pickle", "miss_on_outage"):
            if not isinstance(options[name], bool):
                raise ImproperlyConfigured(f'the option "{name}" is True or False, not {options[name]!r}')
        self._pickles: bool = options.pop("pickle")
        self._misses_on_outage: bool = options.pop("miss_on_outage")
        if not isinstance(location, (str, os.PathLike)):
            raise ImproperlyConfigured("LOCATION is one run folder or HOST:PORT, and not a list")
        self._location, self._options = location, options

    @property
    def client(self) -> Client:
        """The `Client` behind it. Without a LOCATION it follows `$WARMSIDE_ADDRESS`, which tests change."""
        return _client_for(self._location or os.environ.get("WARMSIDE_ADDRESS"), **self._options)

    def get(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        value = self._unless_down(_MISSING, self.client.get, self._key(key, version), _MISSING)
        return default if value is _MISSING else self._load(value)

    def get_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        given = {self._key(key, version): key for key in keys}
        return {
            given[key]: self._load(value) for key, value in self._unless_down({}, self.client.get_many, given).items()
        }

    def has_key(self, key: Any, version: int | None = None) -> bool:
        return self._unless_down(None, self.client.get_entry, self._key(key, version)) is not None

    def set(self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> None:
        name, stored = self._key(key, version), self._dump(value)
        if self._is_too_large(name, stored):
            self.client.delete(name)
        elif str(key).startswith(_KEYS_OF_PAGES):
            self._unless_down(None, functools.partial(self.client.set, name, stored, **self._expiry(timeout)))
        else:
            self.client.set(name, stored, **self._expiry(timeout))
            self._end_outage()

    def get_or_set(self, key: Any, default: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> Any:
        if (value := self.get(key, _MISSING, version)) is not _MISSING:
            return value
        value = default() if callable(default) else default
        self._unless_down(None, self.add, key, value, timeout, version)
        return self.get(key, value, version)

    async def aget_or_set(
        self, key: Any, default: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> Any:
        return await sync_to_async(self.get_or_set)(key, default, timeout, version)

    def set_many(
        self, data: Mapping[Any, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[Any]:
        """Store the values, and return the keys of those that were too large."""
        given = {self._key(key, version): key for key in data}
        items = {name: self._dump(data[key]) for name, key in given.items()}
        too_large = []
        for name in given:
            if self._is_too_large(name, items[name]):
                too_large.append(name)
                del items[name]
        self.client.delete_many(too_large)
        self.client.set_many(items, **self._expiry(timeout))
        self._end_outage()
        return [given[name] for name in too_large]

    def add(self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        name, stored = self._key(key, version), self._dump(value)
        return not self._is_too_large(name, stored) and self.client.add(name, stored, **self._expiry(timeout))

    def touch(self, key: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        return self.client.touch(self._key(key, version), **self._expiry(timeout))

    def incr(self, key: Any, delta: int = 1, version: int | None = None) -> int:
        """Atomic, and it keeps the expiry."""
        name = self._key(key, version)
        with suppress(Conflict):
            return self._try_incr(name, delta)
        # After a conflict, callers take a lock, because n racing callers would need n rounds each.
        turn = self.client.locks.acquire(name, wait=self._options["timeout"])
        try:
            while True:
                with suppress(Conflict):
                    return self._try_incr(name, delta)
        finally:
            with suppress(Unavailable):
                self.client.locks.release(name, turn.owner, turn.token)

    async def aincr(self, key: Any, delta: int = 1, version: int | None = None) -> int:
        """Atomic, unlike Django's default, which reads and then writes."""
        return await sync_to_async(self.incr)(key, delta, version)

    def delete(self, key: Any, version: int | None = None) -> bool:
        return self.client.delete(self._key(key, version))

    def delete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        self.client.delete_many([self._key(key, version) for key in keys])

    def clear(self) -> None:
        self.client.clear()

    def _unless_down(self, miss: Any, call: Callable[..., Any], *arguments: Any) -> Any:
        """Make a call that an outage may skip: a read, or a write that only fills the cache after a miss."""
        if not self._misses_on_outage:
            return call(*arguments)
        return self.client._computations.breaker.call(functools.partial(call, *arguments), miss)

    def _end_outage(self) -> None:
        self.client._computations.breaker.reset()

    def _is_too_large(self, name: str, stored: Any) -> bool:
        """Warns and does not raise, so that a large page is still served."""
        if too_large := self._pickles and len(stored) > MAX_VALUE_BYTES:
            warnings.warn(f"{name!r} was not stored: it is over 16 MiB", NotStoredWarning, stacklevel=3)
        return too_large

    def _try_incr(self, name: str, delta: int) -> int:
        if not (entry := self.client.get_entry(name)):
            raise ValueError(f"Key {name!r} not found")
        total: int = self._load(entry.value) + delta
        self.client.compare_and_set(name, self._dump(total), entry.version)
        return total

    def _key(self, key: Any, version: int | None) -> str:
        name = self.make_and_validate_key(key, version)
        encoded = name.encode()
        return name if len(encoded) <= MAX_KEY_BYTES else f"sha256:{hashlib.sha256(encoded).hexdigest()}"

    def _expiry(self, timeout: Any) -> dict[str, Any]:
        seconds = self.default_timeout if timeout is DEFAULT_TIMEOUT else timeout
        if seconds is None or seconds > MAX_TTL_SECONDS:
            return {"ttl": "forever"}
        return {"ttl": seconds} if seconds >= 0.001 else {"expires_at": _LONG_AGO}

    def _dump(self, value: Any) -> Any:
        if self._pickles:
            return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        try:
            values.encode(value)
        except InvalidArgument as error:
            raise InvalidArgument(
                f'{error}. For other objects, and for pages, set OPTIONS = {{"pickle": True}}'
            ) from None
        return value

    def _load(self, value: Any) -> Any:
        return pickle.loads(value) if self._pickles and isinstance(value, bytes) else value
