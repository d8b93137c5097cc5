"""Lets writes that arrive together share one script call."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

from warmside.wire.limits import MAX_BATCH_KEYS, MIB
from warmside_common.tasks import Tasks

Row = Sequence[Any]
"""The arguments for one key. The script returns one result for each."""

_ALIKE_CUTOFFS_SECONDS = 0.1
"""A shared call has the earliest of its cutoffs, so an impatient caller must not share one with the others."""


@dataclass
class _Call:
    cutoff: float
    results: asyncio.Task[list[Any]] = field(init=False)
    rows: list[Row] = field(default_factory=list)
    size: int = 0


class SharedCalls:
    """A call takes on rows until the event loop's next turn. It never waits for company, or for an earlier call."""

    def __init__(self, run: Callable[[str, str, list[Row], float], Awaitable[list[Any]]]) -> None:
        self._run = run
        self._open: dict[Hashable, _Call] = {}
        self._tasks = Tasks()

    async def run(self, namespace: str, operation: str, rows: list[Row], size: int, cutoff: float) -> list[Any]:
        kind = namespace, operation, cutoff // _ALIKE_CUTOFFS_SECONDS
        call = self._open.get(kind)
        if call is None or len(call.rows) + len(rows) > MAX_BATCH_KEYS or call.size + size > MIB:
            call = self._open[kind] = _Call(cutoff)
            call.results = self._tasks.start(self._make(kind, namespace, operation, call))
        first = len(call.rows)
        call.rows += rows
        call.size += size
        call.cutoff = min(call.cutoff, cutoff)
        return (await asyncio.shield(call.results))[first : first + len(rows)]

    async def _make(self, kind: Hashable, namespace: str, operation: str, call: _Call) -> list[Any]:
        self._open.pop(kind, None)
        return await self._run(namespace, operation, call.rows, call.cutoff)
