"""The one table from errors to gRPC statuses, and back."""

import grpc

from warmside import errors
from warmside.v1.link_pb2 import Failure

NOT_APPLIED = ("warmside-outcome", "not-applied")

_CODES: dict[type[errors.Error], grpc.StatusCode] = {
    errors.Unavailable: grpc.StatusCode.UNAVAILABLE,
    errors.InvalidArgument: grpc.StatusCode.INVALID_ARGUMENT,
    errors.NotFound: grpc.StatusCode.NOT_FOUND,
    errors.Conflict: grpc.StatusCode.ABORTED,
    errors.LimitReached: grpc.StatusCode.RESOURCE_EXHAUSTED,
    errors.PermissionDenied: grpc.StatusCode.PERMISSION_DENIED,
}
_ERRORS = {code: error for error, code in _CODES.items()} | {
    grpc.StatusCode.DEADLINE_EXCEEDED: errors.Unavailable,
    grpc.StatusCode.CANCELLED: errors.Unavailable,
    grpc.StatusCode.UNAUTHENTICATED: errors.PermissionDenied,
}
_CODES_BY_NUMBER = {code.value[0]: code for code in grpc.StatusCode}


def code_of(error: errors.Error) -> grpc.StatusCode:
    return next((code for kind, code in _CODES.items() if isinstance(error, kind)), grpc.StatusCode.INTERNAL)


def trailers_of(error: errors.Error) -> tuple[tuple[str, str], ...]:
    return () if isinstance(error, errors.OutcomeUnknown) else (NOT_APPLIED,)


def from_rpc(error: grpc.RpcError, peer: str, *, writing: bool = False) -> errors.Error:
    """Translate a failed call. The trailer tells an answer of Warmside's from a failure on the way."""
    message = error.details() or error.code().name
    answered = any(tuple(trailer) == NOT_APPLIED for trailer in error.trailing_metadata() or ())  # type: ignore[arg-type]
    if not answered:
        message = f"{peer}: {message}"
    return _build(error.code(), message, maybe_applied=writing and not answered)


def to_failure(error: errors.Error) -> Failure:
    maybe_applied = isinstance(error, errors.OutcomeUnknown)
    return Failure(code=code_of(error).value[0], message=str(error), maybe_applied=maybe_applied)


def from_failure(failure: Failure) -> errors.Error:
    code = _CODES_BY_NUMBER.get(failure.code, grpc.StatusCode.UNKNOWN)
    return _build(code, failure.message, failure.maybe_applied)


def _build(code: grpc.StatusCode, message: str, maybe_applied: bool) -> errors.Error:
    kind = _ERRORS.get(code, errors.Error)
    if maybe_applied and kind in (errors.Unavailable, errors.Error):
        return errors.OutcomeUnknown(message)
    return kind(message)
