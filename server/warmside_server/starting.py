"""Waits for the stores, so that processes can start in any order. Wrong settings still stop the start."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from warmside.errors import Unavailable
from warmside.wire.clock import now
from warmside_server.postgres import schema
from warmside_server.postgres.database import Database
from warmside_server.postgres.register import Register
from warmside_server.redis.primary import Redis

log = logging.getLogger(__name__)

T = TypeVar("T")

_RETRY_SECONDS = 0.1
_QUIET_SECONDS = 1.0
_REDIS_GRACE_SECONDS = 5.0
"""Starting without Redis breaks the seal on its last snapshot, which is worth a short wait."""


async def wait_for_stores(
    redis: Redis, database: Database, register: Register, timeout: float | None
) -> tuple[str | None, str]:
    """Redis's identity and the servers' token. With no timeout, it goes on without Redis, for what is durable."""

    async def prepare_postgres() -> str:
        await schema.migrate(database, schema.migrations())
        return await register.peer_token()

    if timeout is not None:
        deadline = now() + timeout
        return await _patiently(redis.identify, deadline), await _patiently(prepare_postgres, deadline)
    with suppress(Unavailable):
        await redis.identify()  # A wrong URL or password shows at once.
    token = await _patiently(prepare_postgres, math.inf)
    try:
        return await _patiently(redis.identify, now() + _REDIS_GRACE_SECONDS), token
    except Unavailable:
        return None, token


async def _patiently(attempt: Callable[[], Awaitable[T]], deadline: float) -> T:
    speak_at = now() + _QUIET_SECONDS
    while True:
        try:
            return await attempt()
        except Unavailable as error:
            if now() >= deadline:
                raise
            if now() >= speak_at:
                log.warning("waiting: %s", error)
                speak_at = math.inf
        await asyncio.sleep(_RETRY_SECONDS)
