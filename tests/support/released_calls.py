"""Calls whose keys must stay as the last release made them. Run as a script, it prints their keys.

tests/unit/released_keys.json is its output under that release.
"""

import functools
import json
import logging
import threading
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from enum import Enum, IntEnum
from pathlib import Path, PurePosixPath
from typing import Generic, TypeVar, overload
from uuid import UUID
from zoneinfo import ZoneInfo

import pydantic

from warmside import Client, keys

cache = Client("/nowhere")
T = TypeVar("T")


class Colour(Enum):
    RED = "red"


class Level(IntEnum):
    HIGH = 3


@dataclass(frozen=True, slots=True)
class Point:
    x: int
    notes: list = field(default_factory=list)


class Query(pydantic.BaseModel, extra="allow"):
    text: str
    limit: int = 10
    tags: list[str] = pydantic.Field(default_factory=list)
    since: datetime | None = None


class Page(pydantic.BaseModel, Generic[T]):
    first: T


class Keyed:
    def __cache_key__(self):
        return ("a", 1)


ARGUMENTS = {
    "json": [None, True, 1, -0.5, 1e300, "노을", {"$in": [1], "b": {}}],
    "tuple": (1, ("a",)),
    "beyond json": [2**64, float("inf"), b"\xff", bytearray(b"a"), memoryview(b"a"), {1: 2}, {1, 2}, frozenset("a")],
    "times": [date(2030, 1, 1), time(1, 2), datetime(2030, 1, 1), datetime(2030, 1, 1, tzinfo=timezone.utc)],
    "zones": [datetime(2030, 1, 1, tzinfo=zone) for zone in (ZoneInfo("Asia/Seoul"), timezone(timedelta(hours=9)))],
    "texts": [Decimal("1.10"), UUID(int=1), Path("a/b"), PurePosixPath("a")],
    "enums": [Colour.RED, Level.HIGH],
    "dataclass": Point(1),
    "model": Query(text="q", limit=5, tags=["t"], since="2030-01-01T00:00:00+09:00", more=1),
    "model with defaults": Query(text="q"),
    "generic model": Page[int](first=1),
    "cache key": Keyed(),
    "classes": [int, Keyed],
}


def retried(function):
    attempts = 3

    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        return attempts and function(*args, **kwargs)

    return wrapper


@cache.memoize
def plain(a, b=(1, 2), *more, c=None, **named):
    pass


@cache.memoize
@retried
def decorated(a):
    pass


@overload
def overloaded(a: int) -> int: ...
@overload
def overloaded(a: str) -> str: ...
def overloaded(a):
    return a


class Model:
    def __init__(self):
        self.name = "small"

    @cache.memoize
    def ask(self, prompt):
        return super().__repr__()

    @classmethod
    @cache.memoize
    def default(cls, prompt):
        pass


def nested():
    import math

    client, log, lock = cache, logging.getLogger("x"), threading.Lock()
    runs, calls, counts, model = [], 0, {"paid": 0}, "small"

    @cache.memoize
    def only_bookkeeping(a):
        nonlocal calls
        with lock:
            calls += 1
        counts["paid"] += 1
        runs.append(a)
        log.info("%s", client.get(a))
        return math.floor(a) + only_bookkeeping(a - 1)

    @cache.memoize(name="given")
    def named(a):
        return a

    @cache.memoize
    def closure(a):
        return model

    return {"nested": only_bookkeeping.key(1), "named": named.key(1), "closure": closure.key(1)}


def all_keys():
    return {name: keys.for_call("f", {"a": argument}) for name, argument in ARGUMENTS.items()} | {
        "function": plain.key(1, 2, 3, d=4),
        "defaults": plain.key("a"),
        "decorated": decorated.key(1),
        "wrapped later": cache.memoize(overloaded).key(1),
        "method": Model().ask.key("p"),
        "classmethod": vars(Model)["default"].__func__.key(Model, "p"),
        **nested(),
    }


if __name__ == "__main__":
    from tests.support import released_calls

    print(json.dumps(released_calls.all_keys(), indent=2))
