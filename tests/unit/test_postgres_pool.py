"""Attempts to connect stay within the pool's size, whatever their callers do."""

import asyncio
from unittest.mock import Mock

import pytest

from warmside import Overloaded
from warmside_common.admission import Queue
from warmside_server.stores.postgres import pool as pool_module
from warmside_server.stores.postgres.pool import Pool


class Attempts(list):
    """Each lasts until the test ends it."""

    def connect(self):
        self.append(asyncio.get_running_loop().create_future())
        return self[-1]


async def give_up_in_turn(pool, callers):
    for caller in [asyncio.create_task(pool.acquire(1000)) for _ in range(callers)]:
        for _ in range(3):
            await asyncio.sleep(0)
        caller.cancel()
        await asyncio.wait([caller])


async def test_callers_that_give_up_make_no_further_attempts_and_leave_their_connections(monkeypatch):
    monkeypatch.setattr(pool_module, "TIMEOUT_SECONDS", 1000)
    pool = Pool((attempts := Attempts()).connect, Queue(3, Overloaded))
    await give_up_in_turn(pool, 50)
    assert len(attempts) == 3

    attempts[0].set_result(connection := Mock(is_closed=bool, is_in_transaction=bool))
    assert await pool.acquire(1000) is connection
    attempts[1].set_exception(ConnectionRefusedError())
    await give_up_in_turn(pool, 50)
    pool.close()
    assert [attempt.cancelled() for attempt in attempts] == [False, False, True, True]


async def test_an_attempt_that_never_ends_and_one_that_fails_give_their_place_back(monkeypatch):
    monkeypatch.setattr(pool_module, "TIMEOUT_SECONDS", 0.01)
    pool = Pool((attempts := Attempts()).connect, Queue(1, Overloaded))
    await give_up_in_turn(pool, 1)
    for number in (1, 2):
        caller = asyncio.create_task(pool.acquire(1000))
        while len(attempts) <= number:  # noqa: ASYNC110
            await asyncio.sleep(0)
        attempts[number].set_exception(ConnectionRefusedError())
        with pytest.raises(ConnectionRefusedError):
            await caller
    assert attempts[0].cancelled()
