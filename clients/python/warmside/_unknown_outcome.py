"""Tracks whether a retried write may have been applied."""

from warmside.errors import Error, OutcomeUnknown, Overloaded, PermissionDenied, Unavailable

_IMPLY_NOT_APPLIED = (Unavailable, Overloaded, PermissionDenied)


def may_have_applied(error: BaseException) -> bool:
    """Whether a write that ended with this error may have been applied. A cancelled or interrupted one may."""
    return isinstance(error, OutcomeUnknown) or not isinstance(error, Error)


class OutcomeTracker:
    """Turns later errors into `OutcomeUnknown`, once an attempt may have been applied."""

    def __init__(self) -> None:
        self._may_be_applied = False

    def note(self, error: Error) -> None:
        self._may_be_applied |= isinstance(error, OutcomeUnknown)

    def __enter__(self) -> "OutcomeTracker":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self._may_be_applied and isinstance(error, _IMPLY_NOT_APPLIED):
            raise OutcomeUnknown(*error.args) from None
