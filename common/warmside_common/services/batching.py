"""Gathers the reads and writes of single keys into batches, because the cost is for each message and not for each key.

* A call is sent at once if no batch is in flight, so a lone call waits for nothing. Otherwise it goes with those of
  its group that arrive in the same iteration of the event loop.
* While two batches are in flight, calls gather until one of them ends, or until they fill a batch. They wait 2 ms at
  most, because those batches may be waiting for a dead host.
* Each call has its own outcome. A backend reports progress, so a call does not wait for the other keys of its batch.
* A large call travels alone. Calls for one key leave in the order in which they came.
* If one read may have failed its whole batch, each is sent again alone. A write never is, because it could land after a
  later one. The server refuses a bad one by itself.
"""

import abc
import asyncio
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

from warmside.v1 import link_pb2 as link
from warmside.v1.entry_pb2 import Entry
from warmside.wire.clock import now
from warmside_common import masks
from warmside_common.rpc.deferred import Deferred
from warmside_common.rpc.failures import error_of
from warmside_common.services.value_backend import Reading, ValueBackend

Group = TypeVar("Group", bound=Hashable)
Reply = TypeVar("Reply")

_MAX_CALLS = 32
"""Several batches overlap in sidecar, server and store, where one large batch would leave each idle in turn."""
_BUSY_BATCHES = 2
_MAX_HOLD_SECONDS = 0.002
_MAX_BYTES = 64 * 1024
_QUICK_FAILURE_SECONDS = 0.5
_AMPLE_SECONDS = 3
"""With more time than this, the store's own cutoff comes first."""
_EPSILON_SECONDS = 1e-9


@dataclass(slots=True)
class _Call:
    key: str
    result: Deferred[Any]
    size: int = 0
    item: Any = None
    deadline: float = math.inf
    is_answered: bool = False

    def answer(self, outcome: object) -> None:
        if not self.is_answered:
            self.is_answered = True
            self.result.settle(outcome)


class _Batcher(abc.ABC, Generic[Group, Reply]):
    def __init__(self, backend: ValueBackend) -> None:
        self._backend = backend
        self._loop = asyncio.get_running_loop()
        self._gathering: dict[Group, list[_Call]] = {}
        self._gathered_keys: set[str] = set()
        self._gathered_bytes = self._in_flight = 0
        self._flush_due: asyncio.Handle | None = None

    @abc.abstractmethod
    def _begin(self, group: Group, calls: list[_Call], on_progress: Callable[[Reply], object]) -> Deferred[Reply]: ...

    @abc.abstractmethod
    def _answer(self, calls: list[_Call], reply: Reply) -> None:
        """Answer the calls that the reply is final for."""

    def flush(self) -> None:
        """Send what has gathered, so that the next call cannot overtake it."""
        if self._flush_due:
            self._flush_due.cancel()
            self._flush_due = None
        batches, self._gathering, self._gathered_bytes = self._gathering, {}, 0
        self._gathered_keys.clear()
        for group, batch in batches.items():
            self._send(group, batch)

    def _is_worth_splitting(self, failed_after: float) -> bool:
        return False

    def _add(self, group: Group, call: _Call) -> None:
        if call.key in self._gathered_keys:
            self.flush()
        if not (self._in_flight or self._gathering) or call.size > _MAX_BYTES // 2:
            self._send(group, [call])
            return
        batch = self._gathering.setdefault(group, [])
        batch.append(call)
        self._gathered_keys.add(call.key)
        self._gathered_bytes += call.size
        if len(batch) >= _MAX_CALLS or self._gathered_bytes >= _MAX_BYTES:
            self.flush()
        elif self._flush_due is None:
            is_busy = self._in_flight >= _BUSY_BATCHES
            self._flush_due = self._loop.call_later(_MAX_HOLD_SECONDS if is_busy else 0, self.flush)

    def _send(self, group: Group, calls: list[_Call]) -> None:
        self._in_flight += 1
        finish = partial(self._finish, group, calls, now())
        try:
            reply = self._begin(group, calls, partial(self._answer, calls))
        except Exception as error:
            finish(error)
        else:
            reply.deliver_to(finish)

    def _finish(self, group: Group, calls: list[_Call], began: float, reply: Reply | Exception) -> None:
        self._in_flight -= 1
        if self._gathering and self._in_flight < _BUSY_BATCHES:
            self.flush()
        if not isinstance(reply, Exception):
            self._answer(calls, reply)
        elif len(calls) == 1 or not self._is_worth_splitting(now() - began):
            for call in calls:
                call.answer(reply)
        for call in calls:
            if not call.is_answered:
                self._send(group, [call])


class ReadBatcher(_Batcher[str, Reading]):
    def read(self, namespace: str, key: str) -> Deferred[Entry | None]:
        self._add(namespace, call := _Call(key, Deferred()))
        return call.result

    def _begin(self, group: str, calls: list[_Call], on_progress: Callable[[Reading], object]) -> Deferred[Reading]:
        return self._backend.read(group, [call.key for call in calls], None, on_progress)

    def _answer(self, calls: list[_Call], reply: Reading) -> None:
        entries = {entry.key: entry for entry in reply.entries}
        for call in calls:
            if call.key not in reply.deferred:
                call.answer(entries.get(call.key))

    def _is_worth_splitting(self, failed_after: float) -> bool:
        """After a timeout, asking again would only double the wait."""
        return failed_after < _QUICK_FAILURE_SECONDS


class _WriteGroup(NamedTuple):
    namespace: str
    operation: link.Operation.ValueType
    fencing_token: int
    urgency: int
    """A batch has the earliest deadline of its calls, so those with little time go only with others like them."""


class WriteBatcher(_Batcher[_WriteGroup, link.CommitResponse]):
    def write(
        self,
        namespace: str,
        operation: link.Operation.ValueType,
        fencing_token: int,
        item: dict[str, Any],
        size: int,
        deadline: float,
    ) -> Deferred[link.Outcome]:
        """`item` has the fields of a valid Item."""
        group = _WriteGroup(namespace, operation, fencing_token, int(100 * min(deadline - now(), _AMPLE_SECONDS)))
        self._add(group, call := _Call(item["key"], Deferred(), size, item, deadline))
        return call.result

    def _begin(
        self, group: _WriteGroup, calls: list[_Call], on_progress: Callable[[link.CommitResponse], object]
    ) -> Deferred[link.CommitResponse]:
        request = link.CommitRequest(
            namespace=group.namespace,
            operation=group.operation,
            items=[call.item for call in calls],
            timeout=timeout_until(min([call.deadline for call in calls])),
            fencing_token=group.fencing_token,
            independent=len(calls) > 1,
        )
        return self._backend.write(request, on_progress)

    def _answer(self, calls: list[_Call], reply: link.CommitResponse) -> None:
        pending = masks.decode(reply.pending)
        for place, (call, outcome) in enumerate(zip(calls, reply.outcomes, strict=True)):
            if not pending >> place & 1:
                call.answer(error_of(outcome.refusal) if outcome.HasField("refusal") else outcome)


def timeout_until(deadline: float) -> float:
    """As in CommitRequest, where 0 means none."""
    return 0 if deadline == math.inf else max(deadline - now(), _EPSILON_SECONDS)
