"""Connections to Postgres, with a deadline on everything and no state in the session."""

import asyncio
import functools
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import asyncpg

from warmside.errors import InvalidArgument, LockLost, OutcomeUnknown, Unavailable
from warmside_common.bounds import Bound
from warmside_server.stores.base import MAX_CONCURRENT_CALLS, TIMEOUT_SECONDS, StoreOverloaded
from warmside_server.stores.postgres.endpoint import IDENTITY, URL_HELP, Endpoint
from warmside_server.stores.postgres.pool import Connection as Connection
from warmside_server.stores.postgres.pool import Pool

Row = asyncpg.Record

_FAILURES = (asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError, OSError)
_BAD_SETTINGS = (asyncpg.InvalidAuthorizationSpecificationError, asyncpg.InvalidCatalogNameError)
_ROLLED_BACK = (asyncpg.RaiseError, asyncpg.TransactionRollbackError, asyncpg.ReadOnlySQLTransactionError)
_OUTDATED_TOKEN = "WS001"


@functools.lru_cache(maxsize=1024)
def _in_schema(query: str, schema: str) -> str:
    """Each statement names its schema, because a pooler would lose a search path.

    Statements never hold a user's text.
    """
    return re.sub(r"\bwarmside\b", schema, query)


class _Connection(asyncpg.Connection):
    generation: int
    schema = "warmside"

    def execute(self, query: str, *arguments: Any, **options: Any) -> Any:
        return super().execute(_in_schema(query, self.schema), *arguments, **options)

    def fetch(self, query: str, *arguments: Any, **options: Any) -> Any:
        return super().fetch(_in_schema(query, self.schema), *arguments, **options)

    def fetchrow(self, query: str, *arguments: Any, **options: Any) -> Any:
        return super().fetchrow(_in_schema(query, self.schema), *arguments, **options)

    def fetchval(self, query: str, *arguments: Any, **options: Any) -> Any:
        return super().fetchval(_in_schema(query, self.schema), *arguments, **options)


class Database:
    def __init__(self, endpoint: Endpoint, connections: int) -> None:
        self.endpoint, self.name, self.clock = endpoint, endpoint.name, endpoint.clock
        self._calls = Bound(MAX_CONCURRENT_CALLS, f"calls to {self.name}", StoreOverloaded)
        self._pool = Pool(self._connect, connections)

    async def __aenter__(self) -> "Database":
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._pool.close()

    async def read(self, query: str, *arguments: Any) -> list[Row]:
        """Run a read, or a write whose outcome does not matter. It never raises OutcomeUnknown."""
        async with self.connection() as connection:
            return list(await connection.fetch(query, *arguments))

    async def write(self, query: str, *arguments: Any) -> list[Row]:
        """Run a write as one statement, so that a frozen server holds no locks."""
        async with self.connection(writing=True) as connection:
            return list(await connection.fetch(query, *arguments))

    @asynccontextmanager
    async def transaction(
        self, seconds: float = TIMEOUT_SECONDS, *, writing: bool = False
    ) -> AsyncIterator[Connection]:
        async with self.connection(seconds, writing=writing) as connection:
            # Postgres ends the transaction if this server freezes. Otherwise others would wait for its locks.
            await connection.execute(
                f"BEGIN; SET LOCAL statement_timeout = {int(seconds * 1000)};"
                f"SET LOCAL idle_in_transaction_session_timeout = {int(TIMEOUT_SECONDS * 1000)}"
            )
            yield connection
            await connection.execute("COMMIT")

    @asynccontextmanager
    async def connection(self, seconds: float = TIMEOUT_SECONDS, *, writing: bool = False) -> AsyncIterator[Connection]:
        connection = None
        try:
            with self._calls:
                async with asyncio.timeout(seconds):
                    connection = await self._acquire()
                    try:
                        yield connection
                        if writing and self.endpoint.is_pooled:  # The pooler may have switched to a new primary.
                            self.endpoint.notice(await connection.fetchval(f"SELECT {IDENTITY}"))
                    except BaseException:
                        # A clean cancellation would wait for Postgres, which may be frozen.
                        connection.terminate()
                        raise
                    finally:
                        self._pool.release(connection)
        except _BAD_SETTINGS as error:
            raise InvalidArgument(f"{self.name} refuses the connection: {error}") from None
        except _FAILURES as error:
            cause = str(error).partition("\n")[0] or "no answer in time"
            if getattr(error, "sqlstate", None) == _OUTDATED_TOKEN:
                raise LockLost(cause) from None
            if connection is not None and isinstance(error, TimeoutError):
                self.endpoint.suspect()
            unknown = writing and connection is not None and not isinstance(error, _ROLLED_BACK)
            raise (OutcomeUnknown if unknown else Unavailable)(f"{self.name} is unavailable: {cause}") from None

    async def _connect(self) -> Connection:
        try:
            return await self.endpoint.connect(connection_class=_Connection)
        except (ValueError, OverflowError):
            raise InvalidArgument(URL_HELP) from None

    async def _acquire(self) -> Connection:
        while (connection := await self._pool.acquire()).generation != self.endpoint.generation:
            connection.terminate()
            self._pool.release(connection)
        return connection
