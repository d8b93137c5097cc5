"""Makes calls with the client that its Python has. Each line of input is a turn, and is answered by its figure."""

import asyncio
import itertools
import json
import multiprocessing
import random
import statistics
import sys
import time

import redis.asyncio
import uvloop

from warmside import AsyncClient, Client

KEYS = [f"key:{number}" for number in range(1024)]
VALUE = random.Random(1).randbytes(1024)
_fresh = itertools.count()


def fresh_keys(count):
    return [f"fresh:{next(_fresh)}" for _ in range(count)]


def rate_of_tasks(make_clients, call, keys, tasks):
    """Calls a second, when each task has its own share of the keys."""

    async def run():
        clients = make_clients()
        await asyncio.gather(*(client.get("connect") for client in clients for _ in range(tasks // len(clients))))

        async def work(first):
            for key in keys[first::tasks]:
                await call(clients[first % len(clients)], key)

        began = time.perf_counter()
        await asyncio.gather(*map(work, range(tasks)))
        seconds = time.perf_counter() - began
        for client in clients:
            await (client.aclose() if hasattr(client, "aclose") else client.close())
        return len(keys) / seconds

    return uvloop.run(run())


async def write(client, key):
    assert await client.set(key, VALUE)


async def read(client, key):
    assert await client.get(key) == VALUE


def async_writes(hosts, tasks, count):
    return rate_of_tasks(lambda: list(map(AsyncClient, hosts)), write, KEYS * (count // len(KEYS)), tasks)


def async_reads(host, server, tasks, count):
    """Of keys that the host has never seen."""
    with Client(server) as direct:
        direct.set_many(dict.fromkeys(keys := fresh_keys(count), VALUE), ttl=30)
    return rate_of_tasks(lambda: [AsyncClient(host)], read, keys, tasks)


def redis_calls(url, is_write, tasks, count):
    with redis.Redis.from_url(url) as plain:
        plain.mset(dict.fromkeys(KEYS, VALUE))
    keys = KEYS * (count // len(KEYS))
    return rate_of_tasks(lambda: [redis.asyncio.Redis.from_url(url)], write if is_write else read, keys, tasks)


def write_in_processes(host, processes, count):
    context = multiprocessing.get_context("fork")
    barrier = context.Barrier(processes + 1)

    def work(first):
        cache = Client(host)
        cache.get("connect")
        barrier.wait()
        for key in (KEYS * (count // len(KEYS)))[first::processes]:
            assert cache.set(key, VALUE)
        barrier.wait()

    children = [context.Process(target=work, args=[first]) for first in range(processes)]
    for child in children:
        child.start()
    barrier.wait(60)
    began = time.perf_counter()
    barrier.wait(60)
    seconds = time.perf_counter() - began
    for child in children:
        child.join()
    return count / seconds


def write_batches(host, size, count):
    with Client(host) as cache:
        for start in range(0, count, size):
            assert len(cache.set_many(dict.fromkeys(KEYS[start % len(KEYS) :][:size], VALUE))) == size


def median_microseconds(host, server, call, count):
    keys, timings = (KEYS * 2)[:count] if call == "write" else fresh_keys(count), []
    with Client(host) as cache, Client(server) as direct:
        if call == "read":
            direct.set_many(dict.fromkeys(keys, VALUE), ttl=30)
        work = {
            "read": lambda key: cache.get(key) == VALUE,
            "write": lambda key: cache.set(key, VALUE),
            "compute": lambda key: cache.get_or_compute_result(key, lambda: VALUE, ttl=30).stored,
        }[call]
        for key in keys:
            began = time.perf_counter()
            assert work(key)
            timings.append(1e6 * (time.perf_counter() - began))
    return statistics.median(timings)


if __name__ == "__main__":
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        print(json.dumps(globals()[name](*arguments)), flush=True)
