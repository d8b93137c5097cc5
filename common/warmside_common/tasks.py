"""Background tasks with an owner."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

from warmside.errors import Error
from warmside.wire.status import RpcError

log = logging.getLogger(__name__)
T = TypeVar("T")


class Tasks:
    """Owns tasks: keeps them alive, logs their bugs, and ends them together."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()

    def __len__(self) -> int:
        return len(self._running)

    def start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._finished)
        return task

    async def finish(self, work: Coroutine[Any, Any, T]) -> T:
        """Wait for work that must go on to its end even if the caller goes away."""
        return await asyncio.shield(self.start(work))

    async def run_to_completion(self, work: Coroutine[Any, Any, T]) -> T:
        """Like `finish`, but a cancelled caller also waits for the end, because the work uses its resources."""
        task = self.start(work)
        try:
            return await asyncio.shield(task)
        except asyncio.CancelledError:
            await asyncio.wait([task])
            raise

    def repeat(self, step: Callable[[], Awaitable[object] | None], seconds: float) -> None:
        """Run `step` every `seconds`. An outage does not stop it, and is reported by the code that notices it."""

        async def loop() -> None:
            while True:
                await asyncio.sleep(seconds)
                try:
                    if pending := step():
                        await pending
                except Error as error:
                    log.debug("%s: %s", step, error)
                except Exception:
                    log.exception("%s failed", step)

        self.start(loop())

    async def drain(self, seconds: float) -> bool:
        """Wait until all tasks have ended, and say whether they did in time."""
        try:
            async with asyncio.timeout(seconds):
                while self._running:
                    await asyncio.wait(self._running)
        except TimeoutError:
            return False
        return True

    async def cancel(self) -> None:
        for task in self._running:
            task.cancel()
        await asyncio.gather(*self._running, return_exceptions=True)

    def _finished(self, task: asyncio.Task[Any]) -> None:
        self._running.discard(task)
        error = None if task.cancelled() else task.exception()
        if error and not isinstance(error, (Error, RpcError)):
            log.error("a background task failed", exc_info=error)


async def wait_for_event(event: asyncio.Event, seconds: float) -> bool:
    try:
        async with asyncio.timeout(seconds):
            return await event.wait()
    except TimeoutError:
        return event.is_set()


def resolve(future: asyncio.Future[T], result: T) -> None:
    """Set a result, unless the waiter has given up."""
    if not future.done():
        future.set_result(result)
