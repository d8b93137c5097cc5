"""Wakes the callers that wait for a lock or a record, on any server."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager

from warmside.v1.link_pb2 import CHANGE_KIND_RELEASED, Change
from warmside_common.admission import Bound
from warmside_server.coherence.peers import Peers
from warmside_server.coherence.subscribers import Subscribers

POLL_SECONDS = 1.0
"""A waiter also polls, because a server may die before it sends the wake-up."""
_TOPIC = "/ledger"
"""Used as a namespace. No real namespace can have this name."""
_MAX_WAITING = 5000


class Wakeups:
    def __init__(self, subscribers: Subscribers, peers: Peers) -> None:
        self._subscribers = subscribers
        self._peers = peers
        self._waiting = Bound(_MAX_WAITING, "callers who wait for locks and records")

    @contextmanager
    def listening(self, name: str) -> Iterator[asyncio.Event]:
        with self._waiting, self._subscribers.waiters.listening(_TOPIC, [name]) as woken:
            yield woken

    def wake(self, name: str) -> None:
        changes = [Change(kind=CHANGE_KIND_RELEASED, namespace=_TOPIC, name=name)]
        self._subscribers.waiters.wake(changes)
        self._peers.hint(changes)
