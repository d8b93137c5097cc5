# Generated from _async/retries.py by `make generate`. Do not edit.
"""When a call that has failed is made again."""

import random
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

from warmside import _blocking_io as io
from warmside.errors import OutcomeUnknown, Overloaded, PermissionDenied, Unavailable
from warmside.wire.clock import now
from warmside.wire.status import Starting

RETRY_DELAYS = (0.2, 0.4, 0.8)
_STEADY_SECONDS = 0.1
_IMPLY_NOT_APPLIED = (Unavailable, Overloaded, PermissionDenied)

_T = TypeVar("_T")


class Backoff:
    """The pauses between the attempts at one call.

    A sidecar that is starting is tried ten times a second until the deadline, and so is every outage until
    `insist_until`. Other failures get one attempt after each of the `delays`, as far as the deadline allows.
    """

    def __init__(
        self,
        deadline: float,
        *,
        insist_until: float = 0.0,
        delays: tuple[float, ...] | None = None,
        as_long_as: Callable[[], bool] = lambda: True,
    ) -> None:
        self._deadline = deadline
        self._insist_until = insist_until
        self._delays = iter(RETRY_DELAYS if delays is None else delays)
        self._is_wanted = as_long_as

    def pause_after(self, error: Unavailable) -> float | None:
        """None if there is to be no further attempt."""
        is_steady = isinstance(error, Starting) or now() < self._insist_until
        if (delay := _STEADY_SECONDS if is_steady else next(self._delays, None)) is None or not self._is_wanted():
            return None
        pause = delay * random.uniform(0.8, 1.2)
        # An attempt with no time left would hide the cause, and leave a write in doubt.
        return pause if now() + pause + _STEADY_SECONDS < self._deadline else None


def pauses(deadline: float) -> Iterator[float]:
    """The usual pauses, for a caller with its own rule for which failures to retry."""
    return iter(partial(Backoff(deadline).pause_after, Unavailable()), None)


def retry(
    attempt: Callable[[], _T], backoff: Backoff, *, final: tuple[type[Unavailable], ...] = ()
) -> _T:
    """Make attempts while they fail with an `Unavailable` that is not `final`.

    Once an attempt may have been applied, an error that would deny this is raised as an `OutcomeUnknown`.
    """
    may_be_applied = False
    while True:
        try:
            return attempt()
        except _IMPLY_NOT_APPLIED as error:
            pause = backoff.pause_after(error) if isinstance(error, Unavailable) else None
            if pause is None or isinstance(error, final):
                if may_be_applied:
                    raise OutcomeUnknown(*error.args) from None
                if isinstance(error, Starting):
                    raise Unavailable(*error.args) from None
                raise
            may_be_applied |= isinstance(error, OutcomeUnknown)
        io.sleep(pause)
