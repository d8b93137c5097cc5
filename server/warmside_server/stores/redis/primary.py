"""Tracks the current Redis primaries, and binds an epoch to them."""

import asyncio
import hashlib
import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from warmside.errors import Error, InvalidArgument, OutcomeUnknown, Unavailable
from warmside.wire.clock import now
from warmside_server.stores.base import StoreClock, location
from warmside_server.stores.redis.connection import RedisConnection
from warmside_server.stores.redis.identity import RedisIdentity, Run, replication_id_in
from warmside_server.stores.redis.node import INFO, URL_HELP, Node, NoScript, fields
from warmside_server.stores.redis.topology import Layout, topology_for
from warmside_server.stores.redis.witness import KEY, Witness

_OLDEST_MAJOR_VERSION = 7
_WITNESS_SECONDS = 0.5
_USAGE_FIELDS = ("used_memory", "maxmemory", "evicted_keys")
_SCHEMES = {"standalone": "redis://", "sentinel": "redis+sentinel://", "cluster": "redis+cluster://"}


@dataclass(frozen=True)
class Script:
    source: str

    @cached_property
    def sha(self) -> str:
        return hashlib.sha1(self.source.encode(), usedforsecurity=False).hexdigest()

    @cached_property
    def on_cluster(self) -> "Script":
        """The same script, with its variable `on_cluster` set."""
        return Script(self.source.replace("local on_cluster = false", "local on_cluster = true", 1))


@dataclass(frozen=True)
class RedisUsage:
    used_bytes: int
    max_bytes: int
    evictions: int
    evicts: bool


class Redis:
    """The Redis deployment that is behind the URL now."""

    def __init__(self, url: str) -> None:
        try:
            self.name = f"Redis at {location(url)}"
        except ValueError:
            raise InvalidArgument(URL_HELP) from None
        self._topology = topology_for(url, self.ask)
        self._nodes: dict[str, Node] = {}
        self.is_cluster = self._topology.mode == "cluster"
        self._layout: Layout | None = None
        self.witnesses: dict[str, Witness] = {}
        """For the primaries that show no replication id."""
        self.clocks: dict[str, StoreClock] = {}
        self.smallest_limit = math.inf
        """The `maxmemory` of the smallest primary."""

    @property
    def layout(self) -> Layout:
        if self._layout is None:
            raise Unavailable(f"{self.name} has not answered yet")
        return self._layout

    async def identify(self) -> RedisIdentity:
        layout = await self._topology.discover()
        self.clocks = {url: self.clocks.get(url) or StoreClock() for url in layout.primaries}
        self._layout = layout
        infos = await asyncio.gather(*(self._describe(*each) for each in self.clocks.items()))
        self.smallest_limit = min(int(info.get("maxmemory", 0)) or math.inf for info in infos)
        return RedisIdentity(sorted(await asyncio.gather(*map(self._run_at, layout.primaries, infos))))

    async def witness_writes(self) -> None:
        """Beat after another server's writes, so that this one notices by itself if Redis loses them."""
        if self.witnesses:
            with suppress(Error, TimeoutError):  # A witness that loses its connection has to prove the id again.
                async with asyncio.timeout(_WITNESS_SECONDS):
                    witnesses = filter(None, map(self.witnesses.get, self.layout.primaries))
                    await asyncio.gather(*(witness.beat() for witness in witnesses))

    async def usage(self) -> RedisUsage:
        """The sum over all primaries."""
        infos = [fields(await self.ask(url, "INFO", "memory", "stats")) for url in self.layout.primaries]
        used, maximum, evictions = (sum(int(info.get(name, 0)) for info in infos) for name in _USAGE_FIELDS)
        return RedisUsage(used, maximum, evictions, all(info.get("maxmemory_policy") != "noeviction" for info in infos))

    async def ask(self, url: str, *command: Any, **options: Any) -> Any:
        node = self._nodes.get(url) or self._nodes.setdefault(url, Node(url))
        try:
            return await node.command(*command, **options)
        except Unavailable:
            await self._nodes.pop(url, node).close()
            raise

    async def aclose(self) -> None:
        await asyncio.gather(*(node.close() for node in self._nodes.values()))
        await asyncio.gather(*(witness.aclose() for witness in self.witnesses.values()))

    async def _run_at(self, url: str, info: dict[str, str]) -> Run:
        keys = (f"{KEY}{suffix}".encode() for suffix in self.layout.suffixes)
        key = None if replication_id_in(info) else next(key for key in keys if self.layout.url_of(key) == url)
        if url in self.witnesses and self.witnesses[url].key != key:
            await self.witnesses.pop(url).aclose()
        if key is None:
            return Run.of(info)
        witness = self.witnesses.get(url) or self.witnesses.setdefault(url, Witness(url, key))
        return Run.of(info, await witness.beat())

    async def _describe(self, url: str, clock: StoreClock) -> dict[str, str]:
        name = f"Redis at {location(url)}"
        try:
            info = fields(await self.ask(url, *INFO))
        except Unavailable as error:
            if "ERR syntax error" not in str(error):  # Before 7.0, INFO takes only one section.
                raise
            info = {}
        if int(info.get("redis_version", "0").split(".")[0]) < _OLDEST_MAJOR_VERSION:
            raise InvalidArgument(f"{name} is too old: Warmside needs Redis 7.0 or later, or Valkey")
        if (mode := info.get("redis_mode") or info.get("server_mode", "standalone")) != self._topology.mode:
            raise InvalidArgument(f"{name} runs in {mode} mode, so its URL starts with {_SCHEMES.get(mode)}")
        if info["role"] != "master":
            raise Unavailable(f"{name} is a replica, not a primary")
        sent, (seconds, microseconds) = now(), await self.ask(url, "TIME")  # Not every INFO has an exact time.
        clock.observe(int(seconds) + int(microseconds) / 1e6, sent, now())
        return info


class Primaries:
    """Sends each command to its key's primary, if that is still the run which `identity` names."""

    def __init__(self, redis: Redis, identity: RedisIdentity) -> None:
        self.name = redis.name
        self._redis = redis
        self._identity = identity
        self._nodes: dict[str, Node] = {}

    def on_each(self, key: str) -> list[bytes]:
        """Variants of the key, one for each primary."""
        return [f"{key}{suffix}".encode() for suffix in self._redis.layout.suffixes]

    def share(self, fraction: float, maximum: int) -> int:
        """A budget for bookkeeping, in bytes."""
        return int(min(maximum, fraction * self._redis.smallest_limit))

    def clock_of(self, key: bytes) -> StoreClock:
        return self._redis.clocks[self._redis.layout.url_of(key)]

    def node_of(self, key: bytes) -> Node:
        url = self._redis.layout.url_of(key)
        return self._nodes.get(url) or self._nodes.setdefault(url, Node(url, partial(self._admits, url)))

    async def command(self, name: str, key: bytes, *arguments: Any) -> Any:
        return await self.node_of(key).command(name, key, *arguments)

    async def run(self, script: Script, key: bytes, *arguments: Any, writing: bool = False) -> Any:
        node, script = self.node_of(key), script.on_cluster if self._redis.is_cluster else script
        witness = self._redis.witnesses.get(self._redis.layout.url_of(key)) if self._redis.witnesses else None
        try:
            result = await node.command("EVALSHA", script.sha, 1, key, *arguments, writing=writing)
        except NoScript:
            result = await node.command("EVAL", script.source, 1, key, *arguments, writing=writing)
        if witness:
            await self._confirm(witness, OutcomeUnknown if writing else Unavailable)
        return result

    async def aclose(self) -> None:
        await asyncio.gather(*(node.close() for node in self._nodes.values()))

    async def _confirm(self, witness: Witness, failure: type[Unavailable]) -> None:
        try:
            if await witness.beat() not in (run.replication_id for run in self._identity):
                raise Unavailable(f"{self.name} may have lost writes, and a new epoch is due")
        except Error as error:
            raise failure(str(error)) from None

    async def _admits(self, url: str, connection: RedisConnection) -> bool:
        witness_id = ""
        if witness := self._redis.witnesses.get(url):
            try:
                witness_id = await witness.beat()
            except Error as error:
                raise ConnectionError(str(error)) from None
            if not await witness.has_same_data(connection):
                return False
        run = Run.of(fields(await connection.ask(*INFO)), witness_id)
        return bool(run.replication_id) and any(map(run.continues, self._identity))
