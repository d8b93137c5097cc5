"""Calls that arrive at a fixed rate, whether or not the earlier ones have ended."""

import asyncio
import itertools
from collections import Counter
from typing import NamedTuple

from warmside import Error
from warmside.v1 import compute_pb2, values_pb2
from warmside.wire import status
from warmside.wire.address import Address
from warmside.wire.clock import now
from warmside.wire.credentials import Credentials
from warmside.wire.methods import compute, values
from warmside.wire.transport.aio import Channel
from warmside.wire.transport.endpoint import Endpoint

OK = "ok"
_TIMEOUT_SECONDS = 10
_TICK_SECONDS = 0.005
_KEYS = 4096


class Call(NamedTuple):
    began: float
    ended: float
    outcome: str
    """OK, or the name of the error."""


class Crowd:
    """It calls below the client, which would take the processor time that a sidecar needs, and would retry."""

    def __init__(self, sidecar, namespace, keys_in_a_call, value=bytes(1024)):
        self._channel = Channel(Endpoint(Address(sidecar.target(), sidecar.address), Credentials()))
        self._namespace, self._size, self._value = namespace, keys_in_a_call, {"data": value}
        self._numbers = itertools.count()
        self._writes = itertools.cycle([self._write_of(self._keys()) for _ in range(_KEYS // keys_in_a_call)])
        self._running = set()

    async def write(self):
        await self._channel.unary(*next(self._writes), now() + _TIMEOUT_SECONDS)

    async def write_each_key(self):
        for _ in range(_KEYS // self._size // 64):
            await asyncio.gather(*(self.write() for _ in range(64)))

    async def compute(self):
        keys, deadline = self._keys(), now() + _TIMEOUT_SECONDS
        request = compute_pb2.ClaimRequest(namespace=self._namespace, keys=keys)
        claim = await self._channel.stream(compute.CLAIM, request, connect_by=deadline, deadline=deadline)
        try:
            granted = await claim.read()
            write = self._write_of(keys, if_claimed=granted.token, ttl={"seconds": 5})
            if not all(result.stored for result in (await self._channel.unary(*write, deadline)).results):
                raise Error("the claim has lapsed")
        finally:
            claim.cancel()

    async def capacity(self, work, callers, seconds):
        """Successes a second, when each caller waits for its last call."""
        calls, began = [], now()

        async def call_in_turn():
            while now() < began + seconds:
                await _record(work, calls)

        await asyncio.gather(*(call_in_turn() for _ in range(callers)))
        return outcomes(calls)[OK] / (now() - began)

    async def offer(self, work, rate, seconds):
        """A list that gets each call when it ends. Calls that the machine is too slow to begin are left out."""
        calls, began, begun = [], now(), 0
        while (elapsed := now() - began) < seconds:
            due = int(elapsed * rate) - begun
            for _ in range(min(due, 1 + int(10 * _TICK_SECONDS * rate))):
                self._running.add(task := asyncio.create_task(_record(work, calls)))
                task.add_done_callback(self._running.discard)
            begun += due
            await asyncio.sleep(_TICK_SECONDS)
        return calls

    async def aclose(self):
        await asyncio.gather(*self._running)
        await self._channel.aclose()

    def _keys(self):
        return [f"{id(self)} {next(self._numbers)}" for _ in range(self._size)]

    def _write_of(self, keys, **terms):
        if self._size == 1 and not terms:
            return values.SET, values_pb2.SetRequest(namespace=self._namespace, key=keys[0], value=self._value)
        items = [{"key": key, "value": self._value, **terms} for key in keys]
        return values.SET_MANY, values_pb2.SetManyRequest(namespace=self._namespace, items=items)


def outcomes(calls):
    return Counter(call.outcome for call in calls)


async def _record(work, calls):
    began, outcome = now(), OK
    try:
        await work()
    except status.RpcError as error:
        outcome = type(status.from_rpc(error, "the sidecar", writing=True)).__name__
    except Error as error:
        outcome = type(error).__name__
    calls.append(Call(began, now(), outcome))
