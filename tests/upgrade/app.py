"""A program written against the last release, which uses each service. Usage: app.py NAME ADDRESS OTHER_ADDRESS...

What it does through the first address must show through all the others.
"""

import asyncio
import sys
import threading
from contextlib import suppress

from warmside import AsyncClient, Client, Conflict, LimitReached

name, address, *elsewhere = sys.argv[1:]
cache, *others = (Client(each, name, fallback_after=10) for each in (address, *elsewhere))


def everybody_reads(key, value):
    for _ in ("from the store", "from a copy"):
        assert [each.get(key) for each in (cache, *others)] == [value] * (1 + len(others))


def values():
    everybody_reads("k", None)
    with others[0].watch() as watch:
        for value in ("text", {"json": [1]}, bytes(300_000)):
            cache.set("k", value, ttl=600, tags=["t"])
            everybody_reads("k", value)
        assert next(watch).key == "k"
    cache.invalidate("t")
    everybody_reads("k", None)


async def concurrent_writes():
    async with AsyncClient(address, name) as concurrent:
        await concurrent.set("first", 1)
        await asyncio.gather(*(concurrent.set(f"k{number}", number) for number in range(50)))
    assert list(others[-1].get_many(f"k{number}" for number in range(50)).values()) == list(range(50))


def one_computation():
    results = []
    waiters = [
        threading.Thread(target=lambda each=each: results.append(each.get_or_compute("paid", lambda: "again")))
        for each in others
    ]

    def compute():
        for waiter in waiters:
            waiter.start()
        return "once"

    assert cache.get_or_compute_result("paid", compute).stored
    for waiter in waiters:
        waiter.join()
    assert results == ["once"] * len(others)


def ledger():
    with cache.lock("job") as lease:
        for each in others:
            with suppress(Conflict), each.lock("job"):
                raise AssertionError("two holders")
    assert others[0].locks.acquire("job").token > lease.token
    assert [each.run_once("reward", lambda: cache.increment("credits")) for each in (cache, *others[:2])] == [1] * 3
    try:
        cache.increment("credits", limit=1)
    except LimitReached:
        return
    raise AssertionError("beyond the limit")


def files():
    content = name.encode() * 300_000
    cache.files.put(name, content)
    for each in (cache, *others[:2]):
        with each.files.open(name) as file:
            assert file.read() == content
    assert cache.acquire_slot(name).granted
    assert others[0].release_slot(name)


values()
asyncio.run(concurrent_writes())
one_computation()
ledger()
files()
print("passed")
