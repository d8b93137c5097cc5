"""Gives back the lock, reservation or slot of a caller that will never learn of its grant.

Each call to acquire one has an id of its own. Postgres frees a grant once all the calls that it answered are withdrawn,
and refuses a call that its withdrawal has overtaken. So a withdrawal need not know how far its call has come.
"""

import asyncio
import secrets
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress

from warmside.errors import InvalidArgument, OutcomeUnknown, Overloaded, Unavailable
from warmside.wire.limits import check_key
from warmside_common.tasks import Tasks

_RETRY_DELAYS = (0.1, 0.5, 1, 2, 4, 8)
_MAX_PENDING = 10_000
"""Beyond this, and in an outage that outlasts the retries, a grant is left to expire."""


def attempt_id(given: str, what: str) -> str:
    """The id that the caller has given, or a new one."""
    if not check_key(given, what, allow_empty=True).isprintable():
        raise InvalidArgument(f"a {what} has only printable characters")
    return given or secrets.token_hex(16)


class Withdrawals:
    def __init__(self, tasks: Tasks) -> None:
        self._tasks = tasks
        self._pending = 0

    @contextmanager
    def if_unanswered(self, withdraw: Callable[[], Awaitable[object]]) -> Iterator[None]:
        """Withdraw in the background if the block is cancelled, or ends with an unknown outcome."""
        try:
            yield
        except (asyncio.CancelledError, OutcomeUnknown):
            if self._pending < _MAX_PENDING:
                self._pending += 1
                self._tasks.start(self._insist(withdraw))
            raise

    async def _insist(self, withdraw: Callable[[], Awaitable[object]]) -> None:
        try:
            for delay in _RETRY_DELAYS:
                with suppress(Unavailable, Overloaded):
                    await withdraw()
                    return
                await asyncio.sleep(delay)
        finally:
            self._pending -= 1
