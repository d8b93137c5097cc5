"""Stores one of everything with an earlier release, and checks it with the present one.

Usage: stored_data.py store|check RUN_DIR FOLDER. `store` uses only what every release has.
"""

import math
import pickle
import random
import sys
import warnings
from collections import OrderedDict
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import ProxyHandler, build_opener

import warmside
from warmside import Client

step, address, folder = sys.argv[1], sys.argv[2], Path(sys.argv[3])
volatile, durable, chosen = (Client(address, name, fallback_after=10) for name in ("default", "durable", "chosen"))
randomness, paid = random.Random(1), []
VALUES = {f"k{number}": randomness.randbytes(number * 40) for number in range(300)} | {
    "large": randomness.randbytes(3_000_000),
    "json": {"값": [1, b"\xff"]},
}
FILM, PICTURE = randomness.randbytes(5_000_000), randomness.randbytes(10_000)
REQUESTS = {"none": None, "plain": {"ad": 7}, "ordered": OrderedDict(a=1)}


@dataclass
class Row:
    cells: tuple[int, ...]


@durable.memoize
def ordinary(row: Row) -> Row:
    paid.append("ordinary")
    return row


@durable.memoize
def score() -> float:
    """Its result is a snapshot, in the releases that have those."""
    paid.append("score")
    return math.nan


def entries_of(cache, keys):
    return {
        key: (entry.value, entry.version, entry.created_at, entry.expires_at, entry.tags)
        for key, entry in cache.get_entries(keys).items()
    }


def rewards():
    return [
        volatile.run_once(key, lambda: volatile.increment("credits", by=7), request=request)
        for key, request in REQUESTS.items()
    ]


def store():
    warnings.simplefilter("ignore")
    (folder / "origin/film").write_bytes(FILM)
    chosen.namespaces.update("chosen", durable=True, default_ttl=7200, max_ttl=86400)
    for cache in (volatile, durable, chosen):
        cache.set_many(VALUES, tags=["t"])
    volatile.files.warm("film")
    volatile.files.put("picture", PICTURE, retention=timedelta(days=365))
    assert rewards() == [7, 14, 21]
    volatile.idempotency.reserve("open", lease=3600)
    volatile.increment("quota", by=3, ttl=3600, request_id="first")
    lock = volatile.locks.acquire("job", ttl=3600)
    ordinary(Row((1, 2)))
    facts = {
        "entries": [entries_of(cache, VALUES) for cache in (volatile, durable, chosen)],
        "token": lock.token,
        "url": volatile.files.url("picture", expires=3600),
        "has_snapshot": score.result().stored,
    }
    (folder / "facts").write_bytes(pickle.dumps(facts))


def check():
    facts = pickle.loads((folder / "facts").read_bytes())
    for cache, entries in zip((volatile, durable, chosen), facts["entries"], strict=True):
        assert {entry.source for entry in cache.get_entries(VALUES).values()} == {"disk"}
        assert entries_of(cache, VALUES) == entries
        assert {entry.key: entry.value for entry in cache.iter_entries() if entry.tags} == VALUES
        version = cache.compare_and_set("json", 1, entries["json"][1])
        assert entries_of(cache, ["json"])["json"][1::2] == (version, entries["json"][3])
        cache.invalidate("t")
        assert cache.get_many(VALUES) == {}
    policies = {each.name: (each.default_ttl, each.max_ttl, each.durable) for each in chosen.namespaces.list()}
    assert policies == {"default": (600, None, False), "durable": (None, None, True), "chosen": (7200, 86400, True)}

    with volatile.files.stream("film", "kim") as stream, volatile.files.open("picture") as file:
        assert (Path(stream.path).read_bytes() == FILM, file.read() == PICTURE) == (True, True)
    url = urlsplit(facts["url"])._replace(netloc=urlsplit(volatile.files.url("picture")).netloc).geturl()
    with build_opener(ProxyHandler({})).open(url) as response:
        assert response.read() == PICTURE
    assert volatile.files.delete("picture")

    assert (rewards(), volatile.increment("credits")) == ([7, 14, 21], 22)
    try:
        volatile.run_once("open", list)
    except warmside.Conflict:
        pass
    else:
        raise AssertionError("an open reservation was lost")
    assert volatile.increment("quota", by=3, ttl=3600, request_id="first") == volatile.counters.get("quota").count == 3
    volatile.counters.refund("quota", of="first")
    assert volatile.increment("quota") == 1
    assert volatile.locks.get("job").token == facts["token"] < volatile.locks.acquire("other").token

    assert (ordinary(Row((1, 2))), math.isnan(score())) == (Row((1, 2)), True)
    assert paid == ([] if facts["has_snapshot"] else ["score"])


{"store": store, "check": check}[step]()
print("passed")
