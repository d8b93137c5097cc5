"""Recognises captured objects that are not inputs, and finds the settings of a library's client."""

import inspect
import io
import itertools
import logging
import sys
from contextlib import suppress
from typing import Any

from warmside._compute.introspection import cached_by_class, is_model, is_native

_PLUMBING = {
    *("threading", "_thread", "queue", "_queue", "asyncio.locks", "asyncio.queues", "gevent", "multiprocessing"),
    *("concurrent.futures.thread", "concurrent.futures.process", "unittest.mock"),
    *("structlog", "loguru", "prometheus_client", "opentelemetry"),
}
_METHODS_OF_A_CLIENT = ("close", "aclose", "dispose", "shutdown", "__enter__", "__aenter__")


@cached_by_class
def is_plumbing(kind: type) -> bool:
    """Like a logger, a lock or a queue."""
    is_listed = kind.__module__ in _PLUMBING or kind.__module__.partition(".")[0] in _PLUMBING
    holds_data = kind.__name__ in ("local", "_local")
    return (is_listed and not holds_data) or issubclass(kind, (logging.Logger, logging.LoggerAdapter, itertools.count))


@cached_by_class
def is_client(kind: type) -> bool:
    """Whether it holds a connection or the like, and is from a library, so that most of its state is bookkeeping."""
    package = kind.__module__.partition(".")[0]
    file = getattr(sys.modules.get(kind.__module__), "__file__", None) or ""
    is_library = "-packages" in file or package in (*sys.stdlib_module_names, "warmside") or is_native(kind)
    return is_library and any(hasattr(kind, method) for method in _METHODS_OF_A_CLIENT)


def settings_of(client: Any, attributes: dict[str, Any]) -> dict[str, Any]:
    """The attributes that are text or files, or whose names end in a parameter of its constructor."""
    if is_native(type(client)):
        attributes = attributes | _address_of(client)
    endings = _endings_of(type(client))
    return {
        name: value
        for name, value in attributes.items()
        # A private id is most often random.
        if f"_{name}".endswith(endings)
        or (isinstance(value, (str, io.IOBase)) and not (name[0] == "_" and name.endswith("_id")))
    }


def _address_of(connection: Any) -> dict[str, Any]:
    if type(connection).__module__ == "sqlite3" and hasattr(connection, "commit"):
        with suppress(Exception):
            return {name: file for _, name, file in connection.execute("PRAGMA database_list") if file}
    return {name: getattr(connection, name, None) for name in ("name", "dsn")}


@cached_by_class
def _endings_of(kind: type) -> tuple[str, ...]:
    names = set(getattr(kind, "model_fields", ()) if is_model(kind) else ())
    for owner in kind.__mro__:
        with suppress(KeyError, TypeError, ValueError):
            names.update(inspect.signature(vars(owner)["__init__"]).parameters)
    return tuple(f"_{name}" for name in names)
