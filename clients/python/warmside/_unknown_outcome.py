"""Tells whether a failed write may have been applied."""

from warmside.errors import Error, OutcomeUnknown


def may_have_applied(error: BaseException) -> bool:
    """Whether a write that ended with this error may have been applied. A cancelled or interrupted one may."""
    return isinstance(error, OutcomeUnknown) or not isinstance(error, Error)
