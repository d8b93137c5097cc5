"""Wakes the callers, on any server, who wait for a lock or a record."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager

from warmside.errors import LimitReached
from warmside.v1.link_pb2 import CHANGE_KIND_RELEASED, Change
from warmside_server.coherence.audience import Audience
from warmside_server.coherence.peers import Peers

LOOK_AGAIN_SECONDS = 1.0
"""A waiter also looks by itself, for a server may die between a change and its news."""
_TOPIC = "/ledger"
"""In the place of a namespace, which cannot have this name."""
_MOST_WAITING = 10_000


class Wakeups:
    def __init__(self, audience: Audience, peers: Peers) -> None:
        self._audience = audience
        self._peers = peers
        self._waiting = 0

    @contextmanager
    def listening(self, name: str) -> Iterator[asyncio.Event]:
        if self._waiting >= _MOST_WAITING:
            raise LimitReached(f"at most {_MOST_WAITING:,} callers can wait on one server for locks and records")
        self._waiting += 1
        try:
            with self._audience.waiters.listening(_TOPIC, [name]) as woken:
                yield woken
        finally:
            self._waiting -= 1

    def wake(self, name: str) -> None:
        changes = [Change(kind=CHANGE_KIND_RELEASED, namespace=_TOPIC, name=name)]
        self._audience.waiters.wake(changes)
        self._peers.hint(changes)
