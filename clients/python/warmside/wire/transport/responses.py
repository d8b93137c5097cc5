"""Turns the received parts of a call into its response or its error. No I/O."""

from typing import Any

from google.protobuf.message import DecodeError

from warmside.wire.method import Method, Response
from warmside.wire.status import Code, RpcError
from warmside.wire.transport.http2 import Call


def decode(method: Method[Any, Response], message: bytes) -> Response:
    try:
        return method.decode(message)
    except DecodeError as error:
        raise RpcError(Code.INTERNAL, f"the response is malformed: {error}") from None


def only_response(method: Method[Any, Response], call: Call) -> Response:
    """The response of a unary call that has ended."""
    if call.error:
        raise call.error
    if len(call.messages) != 1:
        raise RpcError(Code.INTERNAL, f"a unary call has one response, not {len(call.messages)}")
    return decode(method, call.take())
