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


class LimitReached(Error):
    """A budget is used up."""


class PermissionDenied(Error):
    """The caller may not do this."""
