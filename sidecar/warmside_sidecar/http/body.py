"""Writes a response with a body straight to its connection."""

import time
from email.utils import formatdate
from functools import lru_cache
from http import HTTPStatus

from aiohttp import HttpVersion, HttpVersion10, HttpVersion11, web
from aiohttp.http import SERVER_SOFTWARE

from warmside.wire.pieces import Buffer

_CONNECTION = {(HttpVersion10, True): "Connection: keep-alive\r\n", (HttpVersion11, False): "Connection: close\r\n"}
"""By version, and by whether the connection stays open. The other two cases are the defaults."""


class BodyResponse(web.StreamResponse):
    """Sends the head with the first piece, in one system call. aiohttp would take two, or copy the piece."""

    def __init__(self, request: web.BaseRequest, status: HTTPStatus, headers: dict[str, str]) -> None:
        """`headers` must have a Content-Length."""
        super().__init__(status=status)
        self._request = request
        self._head = _head(request, status, headers)

    @property
    def keep_alive(self) -> bool:
        return self._request.keep_alive

    async def prepare(self, request: web.BaseRequest) -> None:
        """The head waits for the first piece."""

    async def write(self, data: Buffer) -> None:
        """Returns when the connection has room for more."""
        transport = self._request.transport
        if transport is None or transport.is_closing():
            raise ConnectionResetError("the viewer has gone")
        transport.writelines((self._head, data))
        self._head = b""
        await self._request.writer.drain()

    async def write_eof(self, data: bytes = b"") -> None:
        """The Content-Length marks the end."""

    def abort(self) -> None:
        """Only a broken connection tells a player that the body is incomplete."""
        if transport := self._request.transport:
            transport.abort()


def _head(request: web.BaseRequest, status: HTTPStatus, headers: dict[str, str]) -> bytes:
    if not "".join(headers.values()).isprintable():
        raise ValueError("a header has a control character")
    start = _start_of_head(request.version, request.keep_alive, status, int(time.time()))
    return (start + "\r\n".join(map(": ".join, headers.items())) + "\r\n\r\n").encode()


@lru_cache(16)
def _start_of_head(version: HttpVersion, keep_alive: bool, status: HTTPStatus, second: int) -> str:
    return (
        f"HTTP/{version.major}.{version.minor} {status.value} {status.phrase}\r\n"
        f"Date: {formatdate(second, usegmt=True)}\r\n"
        f"Server: {SERVER_SOFTWARE}\r\n"
        f"{_CONNECTION.get((version, keep_alive), '')}"
    )
