"""Every error that Warmside raises. Only `OutcomeUnknown` leaves open whether a write happened."""


class Error(Exception):
    """The base of all Warmside errors."""


class Unavailable(Error):
    """A part of the system is away or too slow. Trying again later may work."""


class OutcomeUnknown(Unavailable):
    """A write got no answer. It may have been applied, so it was not repeated."""


class InvalidArgument(Error, ValueError):
    """The call is wrong, and will be wrong again."""


class NotFound(Error):
    """There is no such file."""


class Conflict(Error):
    """Somebody else changed the thing first."""


class LockLost(Conflict):
    """The lease has run out or was released, so somebody else may hold the lock."""


class Blocked(Conflict):
    """The worker on an idempotency key fell silent, and nobody knows whether it did its work."""


class RequestMismatch(Error):
    """An idempotency key was used before, for another request."""


class Damaged(Error):
    """The only copy of something no longer has its digest."""


class LimitReached(Error):
    """A budget is used up. `retry_after` is the seconds until it is renewed, if that is known."""

    def __init__(self, *arguments: object, retry_after: float | None = None) -> None:
        super().__init__(*arguments)
        self.retry_after = retry_after


class Overloaded(LimitReached):
    """A sidecar or a server has as much under way as it takes. Nothing was done."""


class CoolingDown(LimitReached):
    """A computation failed a moment ago, and is not tried again for `retry_after` seconds."""

    retry_after: float

    def __init__(self, key: str, retry_after: float, reason: str) -> None:
        super().__init__(key, retry_after, reason)
        self.key, self.retry_after, self.reason = key, retry_after, reason

    def __str__(self) -> str:
        return f"{self.key!r} is not computed again for {self.retry_after:.1f} s: {self.reason}"


class PermissionDenied(Error):
    """The caller may not do this."""


class NotStoredWarning(RuntimeWarning):
    """A result was returned, but could not be cached."""
