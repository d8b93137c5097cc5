"""The one table from errors to gRPC statuses, and back."""

import grpc

from warmside import errors
from warmside.v1.link_pb2 import Failure

NOT_APPLIED = ("warmside-outcome", "not-applied")
_KIND, _RETRY_AFTER = "warmside-error", "warmside-retry-after"

_CODES: dict[type[errors.Error], grpc.StatusCode] = {
    errors.LimitReached: grpc.StatusCode.RESOURCE_EXHAUSTED,
    errors.Unavailable: grpc.StatusCode.UNAVAILABLE,
    errors.InvalidArgument: grpc.StatusCode.INVALID_ARGUMENT,
    errors.NotFound: grpc.StatusCode.NOT_FOUND,
    errors.Conflict: grpc.StatusCode.ABORTED,
    errors.PermissionDenied: grpc.StatusCode.PERMISSION_DENIED,
    errors.RequestMismatch: grpc.StatusCode.FAILED_PRECONDITION,
    errors.Damaged: grpc.StatusCode.DATA_LOSS,
}
_KINDS: dict[type[errors.Error], str] = {
    errors.LockLost: "lock-lost",
    errors.Blocked: "blocked",
    errors.Overloaded: "overloaded",
}
"""The errors that share a status with their base."""
_ERRORS_BY_KIND = {kind: error for error, kind in _KINDS.items()}
_ERRORS = {code: error for error, code in _CODES.items()} | {
    grpc.StatusCode.DEADLINE_EXCEEDED: errors.Unavailable,
    grpc.StatusCode.CANCELLED: errors.Unavailable,
    grpc.StatusCode.UNAUTHENTICATED: errors.PermissionDenied,
}
_CODES_BY_NUMBER = {code.value[0]: code for code in grpc.StatusCode}


def code_of(error: errors.Error) -> grpc.StatusCode:
    return next((code for kind, code in _CODES.items() if isinstance(error, kind)), grpc.StatusCode.INTERNAL)


def _kind_of(error: errors.Error) -> str:
    return next((name for kind, name in _KINDS.items() if isinstance(error, kind)), "")


def trailers_of(error: errors.Error) -> tuple[tuple[str, str], ...]:
    trailers = [] if isinstance(error, errors.OutcomeUnknown) else [NOT_APPLIED]
    if kind := _kind_of(error):
        trailers.append((_KIND, kind))
    if isinstance(error, errors.LimitReached) and error.retry_after is not None:
        trailers.append((_RETRY_AFTER, f"{error.retry_after:.3f}"))
    return tuple(trailers)


def from_rpc(error: grpc.RpcError, peer: str, *, writing: bool = False) -> errors.Error:
    """Translate a failed call. The trailer tells an answer of Warmside's from a failure on the way."""
    message = error.details() or error.code().name
    trailers: dict[str, str] = dict(iter(error.trailing_metadata() or ()))  # type: ignore[arg-type]
    answered = NOT_APPLIED in trailers.items()
    if not answered:
        message = f"{peer}: {message}"
    failure = _build(error.code(), trailers.get(_KIND, ""), message, maybe_applied=writing and not answered)
    if isinstance(failure, errors.LimitReached) and _RETRY_AFTER in trailers:
        failure.retry_after = float(trailers[_RETRY_AFTER])
    return failure


def to_failure(error: errors.Error) -> Failure:
    maybe_applied, kind = isinstance(error, errors.OutcomeUnknown), _kind_of(error)
    return Failure(code=code_of(error).value[0], message=str(error), maybe_applied=maybe_applied, kind=kind)


def from_failure(failure: Failure) -> errors.Error:
    code = _CODES_BY_NUMBER.get(failure.code, grpc.StatusCode.UNKNOWN)
    return _build(code, failure.kind, failure.message, failure.maybe_applied)


def _build(code: grpc.StatusCode, kind: str, message: str, maybe_applied: bool) -> errors.Error:
    error = _ERRORS_BY_KIND.get(kind) or _ERRORS.get(code, errors.Error)
    if maybe_applied and error in (errors.Unavailable, errors.Error):
        return errors.OutcomeUnknown(message)
    return error(message)
