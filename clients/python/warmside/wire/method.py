"""A gRPC method with the types of its messages, so that a call is checked like any function's."""

from collections.abc import Callable
from typing import Generic, TypeVar

Request = TypeVar("Request")
Response = TypeVar("Response")


class Method(Generic[Request, Response]):
    def __init__(self, path: str, encode: Callable[[Request], bytes], decode: Callable[[bytes], Response]) -> None:
        self.path = path
        self.encode = encode
        self.decode = decode


class Unary(Method[Request, Response]):
    """One request, and one response."""


class Streaming(Method[Request, Response]):
    """One request, and a stream of responses."""


class Duplex(Method[Request, Response]):
    """A stream in each direction."""
