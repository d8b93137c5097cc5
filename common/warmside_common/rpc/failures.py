"""Converts errors to and from Failure, which reports one request's error on a shared stream."""

import logging

from warmside.errors import Error, LimitReached, OutcomeUnknown
from warmside.v1.link_pb2 import Failure
from warmside.wire import status

log = logging.getLogger(__name__)


def failure_of(error: Exception) -> Failure:
    """Converts unexpected exceptions too, so that every request gets an answer."""
    if isinstance(error, status.RpcError):
        return Failure(code=error.code, message=error.details)
    if not isinstance(error, Error):
        log.error("a request failed", exc_info=error)
        error = OutcomeUnknown("the request failed; see the service's log")
    return Failure(
        code=status.code_of(error),
        message=str(error),
        maybe_applied=isinstance(error, OutcomeUnknown),
        kind=status.kind_of(error),
        retry_after=error.retry_after if isinstance(error, LimitReached) else None,
    )


def error_of(failure: Failure) -> Error:
    error = status.build(status.Code(failure.code), failure.kind, failure.message, failure.maybe_applied)
    if isinstance(error, LimitReached) and failure.HasField("retry_after"):
        error.retry_after = round(failure.retry_after, 3)
    return error
