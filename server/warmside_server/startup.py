"""Waits for the stores, so that processes can start in any order. Wrong settings still stop the start."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from warmside.errors import InvalidArgument, Unavailable
from warmside.wire.clock import now
from warmside_server.stores.base import Misconfigured
from warmside_server.stores.postgres import schema
from warmside_server.stores.postgres.database import Database
from warmside_server.stores.postgres.registry import Registry
from warmside_server.stores.redis.access import check_access
from warmside_server.stores.redis.identity import RedisIdentity
from warmside_server.stores.redis.node import WritesRefused
from warmside_server.stores.redis.primary import Redis

log = logging.getLogger(__name__)

T = TypeVar("T")

_FIRST_RETRY_SECONDS, _LATER_RETRY_SECONDS = 0.1, 0.5
_QUIET_SECONDS = 1.0
_REDIS_GRACE_SECONDS = 5.0
"""Starting without Redis invalidates the seal on its last snapshot, so a short wait is worthwhile."""


async def wait_for_stores(
    redis: Redis, database: Database, registry: Registry, timeout: float | None
) -> tuple[RedisIdentity | None, str]:
    """Return Redis's identity and the servers' token. With no timeout, the server may start without Redis."""

    async def prepare_postgres() -> str:
        await schema.check_rights(database)
        await schema.migrate(database, schema.migrations())
        return await registry.peer_token()

    async def prepare_redis() -> RedisIdentity:
        identity = await redis.identify()
        with suppress(WritesRefused):  # It can still serve reads.
            await check_access(redis)
        return identity

    if timeout is not None:
        deadline = now() + timeout
        return await _with_retries(prepare_redis, deadline), await _with_retries(prepare_postgres, deadline)
    with suppress(Unavailable):
        await _with_retries(prepare_redis, now())  # A wrong URL or password shows at once.
    token = await _with_retries(prepare_postgres, math.inf)
    try:
        return await _with_retries(prepare_redis, now() + _REDIS_GRACE_SECONDS), token
    except Unavailable:
        return None, token


async def _with_retries(attempt: Callable[[], Awaitable[T]], deadline: float) -> T:
    warn_at = now() + _QUIET_SECONDS
    while True:
        try:
            return await attempt()
        except Misconfigured as error:
            raise InvalidArgument(str(error)) from None
        except Unavailable as error:
            if now() >= deadline:
                raise
            if now() >= warn_at:
                log.warning("waiting: %s", error)
                warn_at = math.inf
        await asyncio.sleep(_LATER_RETRY_SECONDS if warn_at == math.inf else _FIRST_RETRY_SECONDS)
