"""On uvloop, as in the daemons."""

import asyncio
import errno
import os
import socket
import ssl
from contextlib import ExitStack

import pytest
import uvloop

from warmside_common.process.accepting import accepting


class Arrivals(asyncio.Protocol):
    def __init__(self):
        self.transports = asyncio.Queue()

    def connection_made(self, transport):
        self.transports.put_nowait(transport)
        transport.close()


class OutOfDescriptors(socket.socket):
    refusals = 1

    def accept(self):
        if self.refusals:
            self.refusals -= 1
            raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))
        return super().accept()


@pytest.fixture
def listener():
    with socket.create_server(("127.0.0.1", 0), backlog=128) as bound:
        yield bound


def test_a_crowd_is_accepted_in_a_few_turns_of_the_loop(listener):
    async def count_turns():
        arrivals, turns = Arrivals(), 0
        async with accepting(listener, lambda _: arrivals):
            while arrivals.transports.qsize() < 100:
                await asyncio.sleep(0)
                turns += 1
        return turns

    with ExitStack() as crowd:
        for _ in range(100):
            crowd.enter_context(socket.create_connection(listener.getsockname()))
        assert uvloop.run(count_turns()) < 10


def test_a_connection_waits_for_a_free_descriptor(listener, caplog):
    async def serve():
        arrivals = Arrivals()
        async with accepting(OutOfDescriptors(fileno=listener.detach()), lambda _: arrivals):
            await asyncio.wait_for(arrivals.transports.get(), 10)

    with socket.create_connection(listener.getsockname()):
        uvloop.run(serve())
    assert caplog.messages == ["cannot accept a connection: Too many open files"]


def test_a_failed_handshake_is_not_logged_and_a_stop_ends_an_unfinished_one(listener, caplog):
    async def serve():
        async with accepting(listener, lambda _: Arrivals(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)):
            await asyncio.to_thread(plain.recv, 100)

    address = listener.getsockname()
    with socket.create_connection(address, 10) as silent, socket.create_connection(address, 10) as plain:
        plain.sendall(b"GET / HTTP/1.1\r\n\r\n")
        uvloop.run(serve())
        assert silent.recv(100) == b""
    assert caplog.messages == []
