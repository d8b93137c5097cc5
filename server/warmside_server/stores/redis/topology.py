"""Finds the primaries behind a URL, for a single Redis, Sentinel or Cluster."""

import asyncio
from bisect import bisect_right
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any, Protocol
from urllib.parse import parse_qsl, quote, unquote, urlencode, urlsplit

from redis.crc import key_slot

from warmside.errors import Error, InvalidArgument, Unavailable
from warmside.wire.address import HostPort
from warmside_server.stores.base import location
from warmside_server.stores.redis.node import URL_HELP, fields

_ASK_SECONDS = 0.5

Ask = Callable[..., Awaitable[Any]]
"""Sends a command to the node at a URL."""


@dataclass(frozen=True)
class Layout:
    """For each range of hash slots, in order: where it starts, and its primary's URL."""

    starts: Sequence[int]
    urls: Sequence[str]

    def url_of(self, key: bytes) -> str:
        return self.urls[bisect_right(self.starts, key_slot(key)) - 1] if len(self.urls) > 1 else self.urls[0]

    @cached_property
    def primaries(self) -> list[str]:
        return sorted(set(self.urls))

    @cached_property
    def suffixes(self) -> list[str]:
        """For each primary, a key suffix that hashes to it."""
        if len(self.primaries) == 1:
            return [""]
        tags: dict[str, str] = {}
        for number in count():
            tags.setdefault(self.url_of(b"%d" % number), f":{{{number}}}")
            if len(tags) == len(self.primaries):
                break
        return list(tags.values())


class Topology(Protocol):
    mode: str
    """The mode that INFO reports for the primaries."""

    async def discover(self) -> Layout: ...


def topology_for(url: str, ask: Ask) -> Topology:
    scheme, _, kind = url.partition("://")[0].partition("+")
    if not kind:
        return _Single(url)
    if scheme not in ("redis", "rediss") or kind not in ("sentinel", "cluster"):
        raise InvalidArgument(URL_HELP)
    return (_Sentinels if kind == "sentinel" else _Cluster)(_Url(scheme, url), ask)


class _Url:
    """A URL that lists several hosts."""

    def __init__(self, scheme: str, url: str) -> None:
        try:
            self.hosts = [HostPort.parse(host) for host in location(url).split(",")]
            parts = urlsplit(url.replace(location(url), "host", 1) if "[" in url else url)
        except ValueError:
            raise InvalidArgument(URL_HELP) from None
        self._scheme = scheme
        self.login = parts.netloc.rpartition("@")[0]
        self.path = [unquote(part) for part in parts.path.split("/") if part]
        self.options = dict(parse_qsl(parts.query, keep_blank_values=True))

    def of(self, host: HostPort, *, login: str | None = None, database: str = "") -> str:
        login = self.login if login is None else login
        return f"{self._scheme}://{login}{'@' * bool(login)}{host}/{database}?{urlencode(self.options)}"


class _Single:
    mode = "standalone"

    def __init__(self, url: str) -> None:
        self._layout = Layout([0], [url])

    async def discover(self) -> Layout:
        return self._layout


class _Sentinels:
    mode = "standalone"

    def __init__(self, url: _Url, ask: Ask) -> None:
        self._url = url
        self._ask = ask
        self._service, self._database = [*url.path, "", ""][:2]
        if not self._service or len(url.path) > 2 or not (self._database or "0").isdigit():
            raise InvalidArgument(URL_HELP)
        user, password = (quote(url.options.pop(f"sentinel_{name}", ""), safe="") for name in ("username", "password"))
        if user and not password:
            raise InvalidArgument("--redis has sentinel_username, which needs sentinel_password")
        self._sentinels = [url.of(host, login=f"{user}:{password}" if password else "") for host in url.hosts]

    async def discover(self) -> Layout:
        """Trusts the highest config epoch, because a disconnected Sentinel still names the old primary."""
        answers = await asyncio.gather(*map(self._opinion, self._sentinels))
        if opinions := [answer for answer in answers if not isinstance(answer, Error)]:
            _, primary = max(opinions, key=lambda opinion: opinion[0])
            return Layout([0], [self._url.of(primary, database=self._database)])
        raise next(answer for answer in answers if isinstance(answer, Error))

    async def _opinion(self, sentinel: str) -> tuple[int, HostPort] | Error:
        try:
            state = await self._ask(sentinel, "SENTINEL", "MASTER", self._service, seconds=_ASK_SECONDS)
            host, port = await self._ask(
                sentinel, "SENTINEL", "GET-MASTER-ADDR-BY-NAME", self._service, seconds=_ASK_SECONDS
            )
        except Error as error:
            return error
        return int(state[state.index(b"config-epoch") + 1]), HostPort(host.decode(), int(port))


class _Cluster:
    mode = "cluster"

    def __init__(self, url: _Url, ask: Ask) -> None:
        if url.path not in ([], ["0"]):
            raise InvalidArgument("a Redis Cluster has only database 0")
        self._url = url
        self._ask = ask
        self._nodes = list(url.hosts)

    async def discover(self) -> Layout:
        """The node that answered last time is asked first."""
        failure: Error = Unavailable()
        for node in self._nodes:
            try:
                return await self._layout_as_seen_by(node)
            except Error as error:
                failure = error
        raise failure

    async def _layout_as_seen_by(self, node: HostPort) -> Layout:
        url = self._url.of(node)
        if fields(await self._ask(url, "CLUSTER", "INFO", seconds=_ASK_SECONDS))["cluster_state"] != "ok":
            raise Unavailable(f"the Redis Cluster is down, as {node} sees it")
        ranges = sorted(await self._ask(url, "CLUSTER", "SLOTS", seconds=_ASK_SECONDS), key=lambda slots: slots[0])
        owners = [[HostPort(at[0].decode() if at[0] else node.host, at[1]) for at in slots[2:]] for slots in ranges]
        if not owners:
            raise Unavailable(f"the Redis Cluster has no slots yet, as {node} sees it")
        self._nodes = list(dict.fromkeys([node, *self._url.hosts, *(host for hosts in owners for host in hosts)]))
        return Layout([slots[0] for slots in ranges], [self._url.of(hosts[0]) for hosts in owners])
