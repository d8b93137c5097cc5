"""The background refreshes of `stale_while_revalidate`.

An async refresh runs in its caller's event loop, because the function may use objects that belong to that loop. But
`asyncio.run` and `async_to_sync` end their loop right after the call. The refresh then moves to a thread with a loop of
its own, and later ones start there. If it fails there, the key's next caller runs it, and waits for it.
"""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

from warmside import _asyncio_io as io
from warmside._async.claim import AsyncClaim
from warmside.wire.transport import forks

log = logging.getLogger("warmside")

_MAX_KEYS_FOR_CALLERS = 10_000


class Refresh(NamedTuple):
    keys: list[str]
    claim: AsyncClaim
    under_claim: Callable[[], Any]
    under_new_claim: Callable[[], Any]
    """For another event loop, because a claim lasts only as long as its own."""


class AsyncRevalidations:
    def __init__(self) -> None:
        self._loops_are_brief = False
        self._left_to_callers: set[str] = set()
        self.after_fork()
        forks.watch(self)

    def after_fork(self) -> None:
        self._jobs: dict[io.Job, Refresh | None] = {}
        """Each job, with its refresh if that may still have to move."""

    async def finish(self) -> None:
        for job in list(self._jobs):
            await io.finish(job)

    def is_left_to_caller(self, key: str) -> bool:
        is_left = key in self._left_to_callers
        self._left_to_callers.discard(key)
        return is_left

    def start(self, refresh: Refresh) -> None:
        if self._loops_are_brief:
            self._move(refresh)
            return

        async def run() -> None:
            try:
                await io.let_loop_end()  # Otherwise it would begin a paid call, and be cancelled.
                await refresh.under_claim()
            except Exception:
                log.warning("refreshing %r in the background failed", refresh.keys[0], exc_info=True)
            finally:
                refresh.claim.close()

        refresh.claim.share()
        self._jobs[job := io.start(run)] = refresh
        io.when_done(job, self.tidy)

    def tidy(self) -> None:
        """Forget the jobs that are over, and move those that have lost their loop."""
        for job in list(self._jobs):
            if io.was_interrupted(job):
                if refresh := self._jobs.pop(job, None):
                    self._loops_are_brief = True
                    self._move(refresh)
            elif io.is_done(job):
                self._jobs.pop(job, None)

    def _move(self, refresh: Refresh) -> None:
        async def run() -> None:
            try:
                await refresh.claim.give_up(refresh.keys)
                await refresh.under_new_claim()
            except Exception:
                log.warning(
                    "refreshing %r in a thread failed, so its next caller does it", refresh.keys[0], exc_info=True
                )
                if len(self._left_to_callers) < _MAX_KEYS_FOR_CALLERS:
                    self._left_to_callers.update(refresh.keys)

        self._jobs[io.start_in_thread(run)] = None
