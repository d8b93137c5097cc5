"""Sends the gathered reads and writes of single keys to the backend, and answers each call.

* Each call has its own outcome. A backend reports progress, so a call does not wait for the other keys of its batch.
* A batch of reads leaves large values out. Each is then read again alone, in its caller's turn.
* If one read may have failed its whole batch, each is sent again alone. A write never is, because it could land after a
  later one. The server refuses a bad one by itself.
"""

import abc
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

from warmside.v1 import link_pb2 as link
from warmside.v1.entry_pb2 import Entry
from warmside.wire.clock import now
from warmside_common import masks
from warmside_common.gathering import Gatherer
from warmside_common.room import Turn
from warmside_common.rpc.deferred import Deferred
from warmside_common.rpc.failures import error_of
from warmside_common.rpc.router import in_turn
from warmside_common.services.value_backend import Reading, ValueBackend

Group = TypeVar("Group", bound=Hashable)
Reply = TypeVar("Reply")

_HOLD_SECONDS = 0.002
_QUICK_FAILURE_SECONDS = 0.5
_AMPLE_SECONDS = 3
"""With more time than this, the store's own cutoff comes first."""
_EPSILON_SECONDS = 1e-9


@dataclass(slots=True)
class _Call:
    key: str
    result: Deferred[Any]
    item: Any = None
    deadline: float = math.inf
    turn: Turn | None = None
    is_answered: bool = False

    def answer(self, outcome: object) -> None:
        if not self.is_answered:
            self.is_answered = True
            self.result.settle(outcome)


class _Batcher(abc.ABC, Generic[Group, Reply]):
    def __init__(self, backend: ValueBackend) -> None:
        self._backend = backend
        self._gatherer: Gatherer[Group, _Call] = Gatherer(self._send, _HOLD_SECONDS)
        self.flush = self._gatherer.flush

    @abc.abstractmethod
    def _begin(
        self, namespace: str, group: Group, calls: list[_Call], on_progress: Callable[[Reply], object]
    ) -> Deferred[Reply]: ...

    @abc.abstractmethod
    def _answer(self, calls: list[_Call], reply: Reply) -> None:
        """Answer the calls that the reply is final for."""

    def _is_worth_splitting(self, failed_after: float) -> bool:
        return False

    def _add(self, namespace: str, group: Group, call: _Call, size: int = 0) -> None:
        if not self._gatherer.add(namespace, group, call, (call.key,), size):
            self._send(namespace, group, [call])

    def _send(self, namespace: str, group: Group, calls: list[_Call]) -> None:
        self._gatherer.begin(namespace)
        finish = partial(self._finish, namespace, group, calls, now())
        try:
            reply = self._begin(namespace, group, calls, partial(self._answer, calls))
        except Exception as error:
            finish(error)
        else:
            reply.deliver_to(finish)

    def _finish(self, namespace: str, group: Group, calls: list[_Call], began: float, reply: Reply | Exception) -> None:
        self._gatherer.end(namespace)
        if not isinstance(reply, Exception):
            self._answer(calls, reply)
        elif len(calls) == 1 or not self._is_worth_splitting(now() - began):
            for call in calls:
                call.answer(reply)
        for call in calls:
            if not call.is_answered:
                self._send(namespace, group, [call])


class ReadBatcher(_Batcher[None, Reading]):
    def read(self, namespace: str, key: str, turn: Turn) -> Deferred[Entry | None]:
        self._add(namespace, None, call := _Call(key, Deferred(), turn=turn))
        return call.result

    def _begin(
        self, namespace: str, group: None, calls: list[_Call], on_progress: Callable[[Reading], object]
    ) -> Deferred[Reading]:
        with in_turn(calls[0].turn if len(calls) == 1 else None):
            return self._backend.read(namespace, [call.key for call in calls], None, on_progress)

    def _answer(self, calls: list[_Call], reply: Reading) -> None:
        entries = {entry.key: entry for entry in reply.entries}
        for call in calls:
            if call.key not in reply.deferred:
                call.answer(entries.get(call.key))

    def _is_worth_splitting(self, failed_after: float) -> bool:
        """After a timeout, asking again would only double the wait."""
        return failed_after < _QUICK_FAILURE_SECONDS


class _WriteGroup(NamedTuple):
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
        group = _WriteGroup(operation, fencing_token, int(100 * min(deadline - now(), _AMPLE_SECONDS)))
        self._add(namespace, group, call := _Call(item["key"], Deferred(), item, deadline), size)
        return call.result

    def _begin(
        self,
        namespace: str,
        group: _WriteGroup,
        calls: list[_Call],
        on_progress: Callable[[link.CommitResponse], object],
    ) -> Deferred[link.CommitResponse]:
        request = link.CommitRequest(
            namespace=namespace,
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
