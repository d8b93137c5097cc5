"""Readers of the SSD share each turn of the loop."""

import asyncio
from collections import Counter

from warmside.wire.limits import MIB
from warmside_sidecar.files.throttle import ReadThrottle


async def test_a_reader_that_waits_is_not_overtaken():
    throttle, served = ReadThrottle(), []

    async def read(number):
        await throttle.spend(MIB)
        served.append(number)

    async with asyncio.TaskGroup() as readers:
        for number in range(100):
            readers.create_task(read(number))
            if number % 10 == 9:
                await asyncio.sleep(0)
    assert served == list(range(100))


async def test_a_crowd_reads_4_mib_in_each_turn_and_one_that_leaves_takes_none():
    throttle, by_turn, turn = ReadThrottle(), Counter(), 0

    async def read():
        await throttle.spend(MIB)
        by_turn[turn] += 1

    readers = [asyncio.create_task(read()) for _ in range(41)]
    await asyncio.sleep(0)
    readers[20].cancel()
    while not all(reader.done() for reader in readers):
        turn += 1
        await asyncio.sleep(0)
    assert list(by_turn.values()) == [4] * 10
