"""Every error that Warmside raises. Only `OutcomeUnknown` leaves open whether a write happened."""


class Error(Exception):
    """The base of all Warmside errors."""


class Unavailable(Error):
    """A part of the system is down or too slow. A write was not applied, unless this is an `OutcomeUnknown`."""


class OutcomeUnknown(Unavailable):
    """A write got no answer. It may have been applied, so it was not retried. Read the key, or write again."""


class PathUnavailable(Unavailable):
    """One file or folder cannot be read, although the origin answers for others."""


class InvalidArgument(Error, ValueError):
    """An argument is invalid. The message names it, and any limit."""


class NotFound(Error):
    """There is no such file."""


class Conflict(Error):
    """Another caller changed it first, or holds it."""


class LockLost(Conflict):
    """The lease has expired or was released, so another caller may hold the lock."""


class Blocked(Conflict):
    """The worker on an idempotency key stopped renewing it, and may or may not have done the work."""


class Released(Conflict):
    """An idempotency key was released with `remember=True`, so its request is not done again."""


class RequestMismatch(Error):
    """An idempotency key was used before, for another request."""


class Damaged(Error):
    """An object or a stored response no longer has its digest."""


class LimitReached(Error):
    """A budget is used up. `retry_after` is the seconds until it is renewed, if that is known."""

    def __init__(self, *arguments: object, retry_after: float | None = None) -> None:
        super().__init__(*arguments)
        self.retry_after = retry_after


class Overloaded(LimitReached):
    """A sidecar or a server has too many calls in flight. The call was not begun."""


class CoolingDown(LimitReached):
    """A computation failed recently, and is not tried again for `retry_after` seconds."""

    retry_after: float

    def __init__(self, key: str, retry_after: float, reason: str) -> None:
        super().__init__(key, retry_after, reason)
        self.key, self.retry_after, self.reason = key, retry_after, reason

    def __str__(self) -> str:
        return f"{self.key!r} is not computed again for {self.retry_after:.1f} s: {self.reason}"


class PermissionDenied(Error):
    """The token lacks the right, or the origin refuses."""


class NotStoredWarning(RuntimeWarning):
    """A result was returned, but could not be cached."""
