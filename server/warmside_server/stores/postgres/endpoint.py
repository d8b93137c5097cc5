"""Finds the primary among the hosts of a URL, and notices a failover."""

import asyncio
import logging
import os
import re
import ssl
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import asyncpg

from warmside.errors import InvalidArgument
from warmside.wire.clock import now
from warmside_server.stores.base import Misconfigured, StoreClock
from warmside_server.stores.postgres import session_settings, tls
from warmside_server.stores.postgres.url import PostgresUrl

log = logging.getLogger(__name__)

IDENTITY = "extract(epoch FROM pg_postmaster_start_time())::text"

_HOST_SECONDS = 1.0
_CACHED_STATEMENTS = 200
_OLDEST_MAJOR_VERSION = 14
_ENCODINGS = ("UTF8", "SQL_ASCII")
_TRY_ANOTHER = (
    OSError,
    asyncpg.TargetServerAttributeNotMatched,
    asyncpg.OperatorInterventionError,
    asyncpg.PostgresConnectionError,
    asyncpg.TooManyConnectionsError,
)
_WRONG_OPTION = (
    asyncpg.UndefinedObjectError,
    asyncpg.InvalidParameterValueError,
    asyncpg.CantChangeRuntimeParamError,
    asyncpg.PostgresSyntaxError,
)
_REFUSED_OPTION = re.compile("unsupported startup parameter|rejected SSL upgrade")
"""PgBouncer and asyncpg give these no error code of their own."""
_DEPLOYMENT = re.compile(r"[a-z0-9_]{1,40}")


class PostgresEndpoint:
    """The state that a server's connection pools share."""

    def __init__(self, url: str, deployment: str | None = None) -> None:
        parsed = PostgresUrl.parse(url, os.environ)
        if deployment and not _DEPLOYMENT.fullmatch(deployment):
            raise InvalidArgument(f"--deployment has 1 to 40 small ASCII letters, digits or _, not {deployment!r:.80}")
        self._urls, self._options = parsed.one_for_each_host, tls.with_defaults(parsed.options)
        self._tls_contexts: dict[str, ssl.SSLContext] = {}
        self.is_pooled: bool | None = None
        self._identity: str | None = None
        self.name = f"Postgres at {parsed.hosts}"
        self.schema = f"warmside_{deployment}" if deployment else "warmside"
        self.clock = StoreClock()
        self.on_new_primary: list[Callable[[], object]] = []
        self.generation = 0
        """Connections of an earlier generation may lead to a replaced primary."""
        self.outage = ""
        """Why the server's own lease cannot be renewed. Other calls then need not wait for their deadlines."""
        self.full_disk = ""
        """The last refusal for lack of room, until there is room again."""
        self.disk_refused_at = 0.0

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

    def note_full_disk(self, refusal: str) -> None:
        if not self.full_disk:
            log.error("%s", refusal)
        self.full_disk, self.disk_refused_at = refusal, now()

    def note_room(self) -> None:
        log.info("resolved: %s", self.full_disk)
        self.full_disk = ""

    def _move_on_from(self, url: str) -> None:
        if self._urls[0] == url:
            self._urls.append(self._urls.pop(0))

    async def _connect_to(self, url: str, options: dict[str, Any]) -> Any:
        cached = _CACHED_STATEMENTS if self.is_pooled is False else 0
        connection = await self._open(url, {"statement_cache_size": cached, **options})
        try:
            backend, identity = await connection.fetchrow(f"SELECT pg_backend_pid(), {IDENTITY}")
            _check_server(connection)
            # A pooler announces a made-up process id. It keeps neither prepared statements nor settings.
            connection.is_pooled = self.is_pooled = backend != connection.get_server_pid()
            if not connection.is_pooled:
                await connection.execute(session_settings.statements(local=False))
        except BaseException:
            connection.terminate()
            raise
        if bool(cached) == connection.is_pooled:
            connection.terminate()
            return await self._connect_to(url, options)
        self.notice(identity)
        connection.generation, connection.schema = self.generation, self.schema
        return connection

    async def _open(self, url: str, options: dict[str, Any]) -> Any:
        if "target_session_attrs" not in self._options:
            options["target_session_attrs"] = "primary"
        try:
            if kept := self._tls_contexts.get(url):
                with suppress(ssl.SSLCertVerificationError):  # The server may have a new certificate.
                    return await asyncpg.connect(url, ssl=kept, **options)
            if self._options.get("channel_binding") == "require":
                options["ssl"] = self._tls_contexts[url] = await asyncio.to_thread(
                    tls.bound_context, url, self._options
                )
            elif self._options.get("sslrootcert") == "system":
                options["ssl"] = self._tls_contexts[url] = tls.verifying_context(self._options)
            return await asyncpg.connect(url, **options)
        except ssl.SSLCertVerificationError as error:
            raise Misconfigured(f"its certificate is not accepted: {error.verify_message}") from None
        except (ConnectionError, asyncpg.PostgresError) as error:
            if isinstance(error, _WRONG_OPTION) or _REFUSED_OPTION.search(str(error)):
                raise Misconfigured(f"it refuses an option of --postgres: {error}") from None
            raise


def _check_server(connection: Any) -> None:
    if (major := connection.get_server_version().major) < _OLDEST_MAJOR_VERSION:
        raise Misconfigured(f"it is version {major}, but Warmside needs {_OLDEST_MAJOR_VERSION} or later")
    if (encoding := connection.get_settings().server_encoding) not in _ENCODINGS:
        raise Misconfigured(f"its database has the encoding {encoding}, but Warmside needs UTF8")
