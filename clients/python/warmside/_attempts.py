"""One attempt at the work of `run_once`: which one is running here, and what its failure leaves open."""

import os
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from warmside.errors import OutcomeUnknown

VARIABLE = "WARMSIDE_ATTEMPT"
"""Carries the attempt into the command that `warmside once run` starts."""

_TIMEOUT_NAMES = ("Timeout", "TimeLimitExceeded", "DeadlineExceeded")
_current: ContextVar[str] = ContextVar("warmside_attempt", default="")


def current_attempt() -> str:
    """The server's name for the innermost attempt that this code is part of, or an empty text."""
    return _current.get() or os.environ.get(VARIABLE, "")


@contextmanager
def attempting(attempt: str) -> Iterator[None]:
    token = _current.set(attempt)
    try:
        yield
    finally:
        with suppress(ValueError):  # An abandoned coroutine is closed in another context.
            _current.reset(token)


def leaves_outcome_open(error: BaseException, already_handling: BaseException | None = None) -> bool:
    """Whether work that ended with this error was cut short, and so may or may not have had its effect.

    Causes and contexts count, even under `raise ... from None`. The exception that the caller was `already_handling`
    does not, although Python makes it the context of every error in the work.
    """
    seen, pending = {id(error), id(already_handling)}, [error]
    while pending:
        error = pending.pop()
        if _cuts_short(error):
            return True
        members = getattr(error, "exceptions", None)  # Python 3.10 has exception groups only from a package.
        for related in (error.__cause__, error.__context__, *(members if isinstance(members, tuple) else ())):
            if isinstance(related, BaseException) and id(related) not in seen:
                seen.add(id(related))
                pending.append(related)
    return False


def _cuts_short(error: BaseException) -> bool:
    if not isinstance(error, Exception) or isinstance(error, OutcomeUnknown | CancelledError):
        return True
    # The timeouts of subprocess, requests, httpx, Celery and most others do not inherit from TimeoutError.
    return any(name in kind.__name__ for kind in type(error).__mro__ for name in _TIMEOUT_NAMES)
