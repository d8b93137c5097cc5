"""The one table from errors to gRPC statuses, and back."""

from collections.abc import Sequence
from enum import IntEnum

from warmside import errors

NOT_APPLIED = ("warmside-outcome", "not-applied")
_KIND, _RETRY_AFTER = "warmside-error", "warmside-retry-after"

Metadata = Sequence[tuple[str, str | bytes]]
"""The value is bytes if the name ends in -bin."""


class Code(IntEnum):
    OK = 0
    CANCELLED = 1
    UNKNOWN = 2
    INVALID_ARGUMENT = 3
    DEADLINE_EXCEEDED = 4
    NOT_FOUND = 5
    ALREADY_EXISTS = 6
    PERMISSION_DENIED = 7
    RESOURCE_EXHAUSTED = 8
    FAILED_PRECONDITION = 9
    ABORTED = 10
    OUT_OF_RANGE = 11
    UNIMPLEMENTED = 12
    INTERNAL = 13
    UNAVAILABLE = 14
    DATA_LOSS = 15
    UNAUTHENTICATED = 16

    @classmethod
    def _missing_(cls, value: object) -> "Code":
        return cls.UNKNOWN


class RpcError(Exception):
    """A call's status, if it is not OK. `sent` is false only if the other end cannot have begun the call."""

    def __init__(self, code: Code, details: str, trailers: Metadata = (), *, sent: bool = True) -> None:
        super().__init__(code, details)
        self.code = code
        self.details = details
        self.trailers = trailers
        self.sent = sent

    def __str__(self) -> str:
        return self.details or self.code.name


class Starting(errors.Unavailable):
    """The other end is starting or restarting, and has not begun the call. Apps see a plain `Unavailable`."""


_CODES: dict[type[errors.Error], Code] = {
    errors.LimitReached: Code.RESOURCE_EXHAUSTED,
    errors.Unavailable: Code.UNAVAILABLE,
    errors.InvalidArgument: Code.INVALID_ARGUMENT,
    errors.NotFound: Code.NOT_FOUND,
    errors.Conflict: Code.ABORTED,
    errors.PermissionDenied: Code.PERMISSION_DENIED,
    errors.RequestMismatch: Code.FAILED_PRECONDITION,
    errors.Damaged: Code.DATA_LOSS,
}
_KINDS: dict[type[errors.Error], str] = {
    errors.LockLost: "lock-lost",
    errors.Blocked: "blocked",
    errors.Released: "released",
    errors.Overloaded: "overloaded",
    errors.PathUnavailable: "path-unavailable",
    Starting: "starting",
}
"""The errors that share a status with their base."""
_ERRORS_BY_KIND = {kind: error for error, kind in _KINDS.items()}
_ERRORS = {code: error for error, code in _CODES.items()} | {
    Code.DEADLINE_EXCEEDED: errors.Unavailable,
    Code.CANCELLED: errors.Unavailable,
    Code.UNAUTHENTICATED: errors.PermissionDenied,
}


def code_of(error: errors.Error) -> Code:
    return next((code for kind, code in _CODES.items() if isinstance(error, kind)), Code.INTERNAL)


def kind_of(error: errors.Error) -> str:
    return next((name for kind, name in _KINDS.items() if isinstance(error, kind)), "")


def to_rpc(error: errors.Error) -> RpcError:
    trailers = [] if isinstance(error, errors.OutcomeUnknown) else [NOT_APPLIED]
    if kind := kind_of(error):
        trailers.append((_KIND, kind))
    if isinstance(error, errors.LimitReached) and error.retry_after is not None:
        trailers.append((_RETRY_AFTER, f"{error.retry_after:.3f}"))
    return RpcError(code_of(error), str(error), trailers)


def from_rpc(error: RpcError, peer: str, *, writing: bool = False) -> errors.Error:
    """Translate a failed call. A trailer distinguishes Warmside's own errors from transport failures."""
    trailers, answered = dict(error.trailers), NOT_APPLIED in error.trailers
    message = str(error) if answered else f"{peer}: {error}"
    maybe_applied = writing and error.sent and not answered
    failure = build(error.code, str(trailers.get(_KIND, "")), message, maybe_applied)
    if isinstance(failure, errors.LimitReached) and _RETRY_AFTER in trailers:
        failure.retry_after = float(trailers[_RETRY_AFTER])
    return failure


def build(code: Code, kind: str, message: str, maybe_applied: bool) -> errors.Error:
    error = _ERRORS_BY_KIND.get(kind) or _ERRORS.get(code, errors.Error)
    if maybe_applied and error in (errors.Unavailable, errors.Error):
        return errors.OutcomeUnknown(message)
    return error(message)


def may_have_applied(error: BaseException) -> bool:
    """Whether a write that ended with this error may have been applied. A cancelled or interrupted one may."""
    return isinstance(error, errors.OutcomeUnknown) or not isinstance(error, errors.Error)
