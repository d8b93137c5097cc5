"""Everyday work beyond 1 KiB in memory: large writes, values from the SSD, small files and URLs."""

import json
from functools import partial
from urllib.parse import unquote, urlsplit

import redis

from tests.benchmarks.media import MIB, SERVER
from tests.benchmarks.report import Score
from tests.benchmarks.timing import Case, Timings, measure
from tests.benchmarks.workload import BYTES, KEYS, bytes_of, hold, json_of

_FILES = KEYS[:100]
_FILE_BYTES = 30_000
_ORDERS = 69
"""Each has about 1 KB as JSON."""


def run(fleet):
    server = fleet.server(**SERVER)
    plain = fleet.stack.enter_context(redis.Redis.from_url(fleet.valkey.url))
    plain.mset(BYTES)
    yield from _reads(fleet, fleet.sidecar(server, memory_entries=50), plain)
    yield from _writes(fleet.sidecar(server, memory="64MiB").client("large"), server.client("large"), plain)


def _reads(fleet, sidecar, plain):
    """Memory has room for a twentieth of the keys. So up to 5% of the reads are memory hits."""
    cache = sidecar.client()
    hold(cache, BYTES)
    cache.stats()  # It waits until the SSD has every value.
    contents = {name: bytes_of(name, _FILE_BYTES) for name in _FILES}
    for name, content in contents.items():
        (fleet.origin / name).write_bytes(content)
    for name in _FILES:
        cache.files.warm(name)

    def file_of(key):
        return _FILES[int(key.partition(":")[2]) % len(_FILES)]

    def read_file(key):
        with cache.files.open(file_of(key)) as file:
            return file.read()

    get = Case("redis-py `GET`", plain.get, BYTES.get, 200, is_peer=True)
    targets = [
        (Case("A value from the SSD, in the page cache", cache.get, BYTES.get, 200), 6),
        (Case("`files.open` and read, 30 KB on the SSD", read_file, lambda key: contents[file_of(key)], 200), 5),
        (Case("`files.url`", lambda key: cache.files.url(file_of(key)), lambda key: _UrlOf(file_of(key)), 200), 3),
    ]
    cases, before = [get, *(case for case, _ in targets)], cache.stats()
    measure(cases, KEYS)
    after, files = cache.stats(), cache.files.stats()
    from_disk = after.tiers["disk"].hits - before.tiers["disk"].hits
    assert from_disk > 0.94 * (after.total_requests - before.total_requests), "too few reads came from the SSD"
    assert (files.misses, files.bytes_from_origin) == (0, 0)
    assert sum(cache.files.stat(name).views for name in _FILES) == files.hits, "a view was not counted"
    yield Timings("From this host's SSD", cases, get)
    for case, most in targets:
        yield Score(f"{case.name}: time against GET", case.p50 / get.p50, at_most=most)


class _UrlOf:
    def __init__(self, name):
        self._name = name

    def __eq__(self, url):
        return unquote(urlsplit(url).path) == f"/files/{self._name}"


def _writes(cache, elsewhere, plain):
    keys = KEYS[:8]
    documents = {key: {"orders": [json_of(f"{key}:{number}") for number in range(_ORDERS)]} for key in keys}
    blobs = {key: bytes_of(key, MIB) for key in keys}

    def ours(values, kind, key):
        return cache.set(f"{kind}:{key}", values[key], ttl=600) > 0

    def case(name, work, **options):
        return Case(name, work, lambda key: True, len(keys), **options)

    pairs = [
        (
            case("`set`, 69 KB of JSON", partial(ours, documents, "json")),
            case(
                "`json.dumps` and `SET`", lambda key: plain.set(key, json.dumps(documents[key]), ex=600), is_peer=True
            ),
            2.5,
        ),
        (
            case("`set`, 1 MiB", partial(ours, blobs, "bytes")),
            case("`SET`, 1 MiB", lambda key: plain.set(key, blobs[key], ex=600), is_peer=True),
            3,
        ),
    ]
    cases = [case for pair in pairs for case in pair[:2]]
    measure(cases, keys)
    for kind, values in (("json", documents), ("bytes", blobs)):
        assert {key: elsewhere.get(f"{kind}:{key}") for key in keys} == values
    yield Timings("A large write", cases)
    for own, peer, most in pairs:
        yield Score(f"{own.name}: time against {peer.name}", own.p50 / peer.p50, at_most=most)
