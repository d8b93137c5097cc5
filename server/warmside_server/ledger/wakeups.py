"""Wakes the callers, on any server, who wait for a lock or a record."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager

from warmside.v1.link_pb2 import CHANGE_KIND_RELEASED, Change
from warmside_common.bounds import Bound
from warmside_server.coherence.audience import Audience
from warmside_server.coherence.peers import Peers

LOOK_AGAIN_SECONDS = 1.0
"""A waiter also looks by itself, for a server may die between a change and its news."""
_TOPIC = "/ledger"
"""In the place of a namespace, which cannot have this name."""
_MOST_WAITING = 5000


class Wakeups:
    def __init__(self, audience: Audience, peers: Peers) -> None:
        self._audience = audience
        self._peers = peers
        self._waiting = Bound(_MOST_WAITING, "callers who wait for locks and records")

    @contextmanager
    def listening(self, name: str) -> Iterator[asyncio.Event]:
        with self._waiting, self._audience.waiters.listening(_TOPIC, [name]) as woken:
            yield woken

    def wake(self, name: str) -> None:
        changes = [Change(kind=CHANGE_KIND_RELEASED, namespace=_TOPIC, name=name)]
        self._audience.waiters.wake(changes)
        self._peers.hint(changes)
