"""Connections to Postgres, with a deadline on everything and no state in the session."""

import asyncio
import copy
import functools
import re
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any

import asyncpg

from warmside.errors import Conflict, InvalidArgument, LockLost, OutcomeUnknown, Unavailable
from warmside.wire.clock import now
from warmside_common.admission import Bound, Queue
from warmside_common.rpc.router import seconds_left
from warmside_server.stores.base import MAX_CONCURRENT_CALLS, TIMEOUT_SECONDS, Misconfigured, StoreOverloaded
from warmside_server.stores.postgres import session_settings
from warmside_server.stores.postgres.endpoint import IDENTITY, PostgresEndpoint
from warmside_server.stores.postgres.pool import Pool
from warmside_server.stores.postgres.url import URL_HELP

Row = asyncpg.Record

_FAILURES = (asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError, OSError)
_BAD_SETTINGS = (asyncpg.InvalidAuthorizationSpecificationError, asyncpg.InvalidCatalogNameError)
_MAY_FOLLOW_A_COMMIT = (
    "08",  # A pooler's or a proxy's report of a lost connection.
    "40003",  # It says that the outcome is unknown.
    "53200",  # Postgres may run out of memory at any step.
    "57",  # A cancellation or a timeout may be noticed just after the commit.
    "58000",  # Proxies use these last two for any failure of their own.
    "XX000",
)
_REFUSALS: dict[object, type[Conflict]] = {"WS001": LockLost, "WS002": Conflict}
"""By the codes that the migrations' functions raise: for an outdated fencing token, and for a withdrawn request."""
_SETTINGS_BEHIND_A_POOLER = session_settings.statements(local=True)


@functools.lru_cache(maxsize=1024)
def _in_schema(query: str, schema: str) -> str:
    """Each statement names its schema, because a pooler would lose a search path.

    Statements never hold a user's text.
    """
    return re.sub(r"\bwarmside\b", schema, query)


@functools.lru_cache(maxsize=1024)
def _with_last_step(query: str, cutoff_parameter: int) -> str:
    """Add `begin_commit` to a statement. Postgres runs an INSERT that nothing reads last, and this one adds no row."""
    last_step = f"INSERT INTO warmside.writers SELECT 0 WHERE NOT warmside.begin_commit(${cutoff_parameter})"
    query = query.lstrip()
    return f"WITH last_step AS ({last_step})" + (f", {query[4:]}" if query.startswith("WITH") else f" {query}")


def _proves_rollback(error: Exception) -> bool:
    """Postgres rolls back after an ERROR. FATAL and PANIC end its process, which may have written the commit first."""
    is_error = isinstance(error, asyncpg.PostgresError) and getattr(error, "severity_en", None) == "ERROR"
    return is_error and not getattr(error, "sqlstate", "").startswith(_MAY_FOLLOW_A_COMMIT)


class _NotReplicated(asyncpg.InterfaceError):
    """Somebody has cancelled a commit's wait for its standby. Postgres then reports success, with a warning."""


class PostgresConnection(asyncpg.Connection):
    generation: int
    is_pooled: bool
    skipped_standby = False
    schema = "warmside"

    def execute(self, query: str, *arguments: Any, **options: Any) -> Any:
        return super().execute(_in_schema(query, self.schema), *arguments, **options)

    def fetch(self, query: str, *arguments: Any, **options: Any) -> Any:
        return super().fetch(_in_schema(query, self.schema), *arguments, **options)

    def fetchrow(self, query: str, *arguments: Any, **options: Any) -> Any:
        return super().fetchrow(_in_schema(query, self.schema), *arguments, **options)

    def fetchval(self, query: str, *arguments: Any, **options: Any) -> Any:
        return super().fetchval(_in_schema(query, self.schema), *arguments, **options)


def _note_warning(connection: Any, warning: asyncpg.PostgresLogMessage) -> None:
    # The warning has no code of its own, and its text may be translated.
    connection.skipped_standby |= warning.server_source_function == "SyncRepWaitForLSN"


async def _begin(connection: PostgresConnection, seconds: float) -> None:
    # Postgres ends the transaction if this server freezes. Otherwise others would wait for its locks.
    await connection.execute(
        f"BEGIN ISOLATION LEVEL READ COMMITTED; {_SETTINGS_BEHIND_A_POOLER if connection.is_pooled else ''};"
        f"SET LOCAL statement_timeout = {int(seconds * 1000)};"
        f"SET LOCAL idle_in_transaction_session_timeout = {int(TIMEOUT_SECONDS * 1000)}"
    )


async def _commit(connection: PostgresConnection, latest: int | None) -> None:
    await connection.execute("COMMIT" if latest is None else f"SELECT warmside.begin_commit({latest:d}); COMMIT")


async def _run(connection: PostgresConnection, query: str, arguments: tuple[Any, ...], latest: int | None) -> list[Row]:
    """A write has a cutoff, `latest`. Behind a pooler, settings last only for a transaction, so it makes one."""
    if not connection.is_pooled:
        if latest is not None:
            query, arguments = _with_last_step(query, len(arguments) + 1), (*arguments, latest)
        return list(await connection.fetch(query, *arguments))
    await _begin(connection, TIMEOUT_SECONDS)
    rows = list(await connection.fetch(query, *arguments))
    await _commit(connection, latest)
    return rows


class Database:
    def __init__(self, endpoint: PostgresEndpoint, connections: int, *, fails_fast: bool = False) -> None:
        self._fails_fast = fails_fast
        self.endpoint, self.name, self.clock = endpoint, endpoint.name, endpoint.clock
        self._calls = Bound(MAX_CONCURRENT_CALLS, f"calls to {self.name}", StoreOverloaded)
        self._pool = Pool(self._connect, Queue(connections, self._refusal))
        self._on_unknown_outcome: Callable[[float], object] = lambda cutoff: None

    def reporting_to(self, on_unknown_outcome: Callable[[float], object]) -> "Database":
        """The same connections, but each write that raises OutcomeUnknown also reports its cutoff."""
        database = copy.copy(self)
        database._on_unknown_outcome = on_unknown_outcome
        return database

    async def __aenter__(self) -> "Database":
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._pool.close()

    async def look(self, query: str, *arguments: Any) -> list[Row]:
        """Run a statement that locks and changes nothing, and so depends on no setting."""
        async with self.connection() as connection:
            return list(await connection.fetch(query, *arguments))

    async def read(self, query: str, *arguments: Any) -> list[Row]:
        """Run a read, or a write whose outcome does not matter. It never raises OutcomeUnknown."""
        async with self.connection() as connection:
            return await _run(connection, query, arguments, None)

    async def write(self, query: str, *arguments: Any, latest: int | None = None) -> list[Row]:
        """Run a write as one statement, so that a frozen server holds no locks.

        `latest` is its cutoff, on the clock of Postgres. The default is the time at which this call gives up.
        """
        gives_up = self.clock.milliseconds_at(now() + TIMEOUT_SECONDS)
        latest = latest or gives_up
        async with self.connection(writing=True, cutoff_early_by=(gives_up - latest) / 1000) as connection:
            return await _run(connection, query, arguments, latest)

    @asynccontextmanager
    async def transaction(
        self, seconds: float = TIMEOUT_SECONDS, *, writing: bool = False
    ) -> AsyncIterator[PostgresConnection]:
        latest = self.clock.milliseconds_at(now() + seconds) if writing else None
        async with self.connection(seconds, writing=writing) as connection:
            await _begin(connection, seconds)
            yield connection
            await _commit(connection, latest)

    @asynccontextmanager
    async def connection(
        self, seconds: float = TIMEOUT_SECONDS, *, writing: bool = False, cutoff_early_by: float = 0
    ) -> AsyncIterator[PostgresConnection]:
        if self._fails_fast and self.endpoint.outage:
            raise Unavailable(self.endpoint.outage)
        connection, cutoff, is_committed = None, now() + seconds, False
        # A caller that gives up during its statement costs a connection. Work that follows its call has all the time.
        useful_seconds = min(seconds - cutoff_early_by, left if (left := seconds_left() or 0) > 0 else seconds)
        try:
            with self._calls:
                async with asyncio.timeout(seconds):
                    connection = await self._acquire(useful_seconds)
                    try:
                        yield connection
                        is_committed = True
                        if connection.skipped_standby:
                            raise _NotReplicated("a commit's wait for the synchronous standby was cancelled")
                        if writing and self.endpoint.is_pooled:  # The pooler may have switched to a new primary.
                            self.endpoint.notice(await connection.fetchval(f"SELECT {IDENTITY}"))
                    except (asyncpg.RaiseError, asyncpg.DiskFullError):
                        raise  # Such as a missed cutoff. A new connection would add to the load that has caused it.
                    except BaseException:
                        # A clean cancellation would wait for Postgres, which may be frozen.
                        connection.terminate()
                        raise
                    finally:
                        self._pool.release(connection)
        except _BAD_SETTINGS as error:
            raise InvalidArgument(f"{self.name} refuses the connection: {error}") from None
        except Misconfigured as error:
            raise Misconfigured(f"{self.name} cannot be used: {error}") from None
        except asyncpg.InsufficientPrivilegeError as error:
            raise Misconfigured(f"{self.name} refuses a right to this user: {error.args[0]}") from None
        except _FAILURES as error:
            cause = str(error).partition("\n")[0] or "no answer in time"
            if refusal := _REFUSALS.get(getattr(error, "sqlstate", None)):
                raise refusal(cause) from None
            if connection is not None and isinstance(error, TimeoutError):
                self.endpoint.suspect()
                # A firewall forgets connections together, and these have not answered since this call began.
                self._pool.drop_idle(cutoff - seconds)
            message = f"{self.name} is unavailable: {cause}"
            if isinstance(error, asyncpg.DiskFullError):
                self.endpoint.note_full_disk(message := f"{self.name} has a full disk: {cause}")
            unknown = writing and connection is not None and (is_committed or not _proves_rollback(error))
            if unknown:
                self._on_unknown_outcome(cutoff)
            raise (OutcomeUnknown if unknown else Unavailable)(message) from None

    async def _connect(self) -> PostgresConnection:
        try:
            connection: PostgresConnection = await self.endpoint.connect(connection_class=PostgresConnection)
        except asyncpg.ClientConfigurationError as error:
            raise InvalidArgument(f"--postgres has a wrong option: {str(error).splitlines()[0]}") from None
        except (ValueError, OverflowError):
            raise InvalidArgument(URL_HELP) from None
        connection.add_log_listener(_note_warning)
        return connection

    def _refusal(self) -> StoreOverloaded:
        return StoreOverloaded(f"{self.name} has more calls waiting than it can finish in time")

    async def _acquire(self, seconds: float) -> PostgresConnection:
        connection: PostgresConnection
        while (connection := await self._pool.acquire(seconds)).generation != self.endpoint.generation:
            connection.terminate()
            self._pool.release(connection)
        return connection
