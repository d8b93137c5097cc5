"""What the attempts at one write have left open."""

from warmside.errors import Error, OutcomeUnknown, Overloaded, PermissionDenied, Unavailable

_IMPLY_NOT_APPLIED = (Unavailable, Overloaded, PermissionDenied)


def may_have_applied(error: BaseException) -> bool:
    """Whether the write that ended with this may have been applied. A cancelled or interrupted one may."""
    return isinstance(error, OutcomeUnknown) or not isinstance(error, Error)


class OutcomeTracker:
    """Once an attempt may have been applied, no later error may say that nothing was."""

    def __init__(self) -> None:
        self._may_be_applied = False

    def note(self, error: Error) -> None:
        self._may_be_applied |= isinstance(error, OutcomeUnknown)

    def __enter__(self) -> "OutcomeTracker":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self._may_be_applied and isinstance(error, _IMPLY_NOT_APPLIED):
            raise OutcomeUnknown(*error.args) from None
