"""Finds the primary among the hosts of a URL, and notices a failover."""

import asyncio
import re
from collections.abc import Callable
from typing import Any
from urllib.parse import parse_qs, urlsplit

import asyncpg

from warmside.errors import InvalidArgument
from warmside_server.stores.base import StoreClock, location

URL_HELP = (
    "--postgres takes a URL like postgresql://user:password@host:5432/database, "
    "with valid options only, and percent-encoded passwords"
)
IDENTITY = "pg_postmaster_start_time()::text"

_HOST_SECONDS = 1.0
_CACHED_STATEMENTS = 200
_TRY_ANOTHER = (
    OSError,
    asyncpg.TargetServerAttributeNotMatched,
    asyncpg.OperatorInterventionError,
    asyncpg.PostgresConnectionError,
    asyncpg.TooManyConnectionsError,
)
_DEPLOYMENT = re.compile(r"[a-z0-9_]{1,40}")


class Endpoint:
    """The state that a server's connection pools share."""

    def __init__(self, url: str, deployment: str | None = None) -> None:
        try:
            hosts = location(url)
            self._needs_primary = "target_session_attrs" not in parse_qs(urlsplit(url).query)
        except ValueError:
            raise InvalidArgument(URL_HELP) from None
        if deployment and not _DEPLOYMENT.fullmatch(deployment):
            raise InvalidArgument(f"--deployment has 1 to 40 small ASCII letters, digits or _, not {deployment!r:.80}")
        before, _, after = url.rpartition(hosts) if "," in hosts else (url, "", "")
        self._urls = [before + host + after for host in hosts.split(",")] if "," in hosts else [url]
        self.is_pooled: bool | None = None
        self._identity: str | None = None
        self.name = f"Postgres at {hosts}"
        self.schema = f"warmside_{deployment}" if deployment else "warmside"
        self.clock = StoreClock()
        self.on_new_primary: list[Callable[[], object]] = []
        self.generation = 0
        """Connections of an earlier generation may lead to a replaced primary."""

    async def connect(self, **options: Any) -> Any:
        for remaining in reversed(range(len(self._urls))):
            url = self._urls[0]
            try:
                async with asyncio.timeout(_HOST_SECONDS if remaining else None):
                    return await self._connect_to(url, options)
            except _TRY_ANOTHER:
                self._move_on_from(url)
                if not remaining:
                    raise
            except asyncio.CancelledError:
                self._move_on_from(url)
                raise
        raise AssertionError

    def suspect(self) -> None:
        """Make the next connection try another host, because a replaced primary may stay up but be unable to commit."""
        self._move_on_from(self._urls[0])

    def notice(self, identity: str) -> None:
        known, self._identity = self._identity, identity
        if known not in (None, identity):
            self.generation += 1
            for listener in self.on_new_primary:
                listener()

    def _move_on_from(self, url: str) -> None:
        if self._urls[0] == url:
            self._urls.append(self._urls.pop(0))

    async def _connect_to(self, url: str, options: dict[str, Any]) -> Any:
        cached = _CACHED_STATEMENTS if self.is_pooled is False else 0
        primary_only: dict[str, Any] = {"target_session_attrs": "primary"} if self._needs_primary else {}
        connection = await asyncpg.connect(url, statement_cache_size=cached, **primary_only, **options)
        try:
            backend, identity = await connection.fetchrow(f"SELECT pg_backend_pid(), {IDENTITY}")
        except BaseException:
            connection.terminate()
            raise
        # A pooler announces a made-up process id. Prepared statements cannot be cached behind one.
        self.is_pooled = backend != connection.get_server_pid()
        if bool(cached) == self.is_pooled:
            connection.terminate()
            return await self._connect_to(url, options)
        self.notice(identity)
        connection.generation, connection.schema = self.generation, self.schema
        return connection
