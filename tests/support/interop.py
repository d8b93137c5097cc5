"""A service with the behaviours of gRPC's interoperability tests, behind the light listener and behind grpcio.

Its messages are plain bytes. `python -m tests.support.interop FOLDER` serves FOLDER/light/fast.sock and
FOLDER/grpcio/sidecar.sock until it gets SIGTERM.
"""

import asyncio
import json
import math
import os
import sys
from collections import Counter
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

import psutil

from tests.support.command import ROOT
from warmside.wire.address import FAST_SOCKET_NAME, Address
from warmside.wire.clock import now
from warmside.wire.credentials import Credentials
from warmside.wire.method import Duplex, Streaming, Unary
from warmside.wire.status import Code, RpcError
from warmside.wire.transport import aio, blocking
from warmside.wire.transport.endpoint import Endpoint
from warmside_cli.local.child import Child
from warmside_common.admission import Bound
from warmside_common.process import lifecycle
from warmside_common.rpc.deferred import Deferred
from warmside_common.rpc.grpcio_listener import GrpcioListener
from warmside_common.rpc.light_listener import serving_light
from warmside_common.rpc.router import Route, Router, seconds_left

TRAILERS = (("x-text", "some text"), ("x-data-bin", b"\xab\x00\xff"))

ECHO, FAIL, CRASH, SLEEP, TIME_LEFT, COUNTS = (
    Unary(f"/interop.Test/{name}", bytes, bytes) for name in ("Echo", "Fail", "Crash", "Sleep", "TimeLeft", "Counts")
)
SIZES, ENDLESS, LINGER = (Streaming(f"/interop.Test/{name}", bytes, bytes) for name in ("Sizes", "Endless", "Linger"))
TOTAL, PING_PONG, DEAF = (Duplex(f"/interop.Test/{name}", bytes, bytes) for name in ("Total", "PingPong", "Deaf"))


class Handlers:
    def __init__(self):
        self._counts = Counter()

    @contextmanager
    def _open(self):
        self._counts["open"] += 1
        try:
            yield
        finally:
            self._counts["open"] -= 1

    def Echo(self, request):
        return Deferred(request)

    async def Counts(self, request):
        return json.dumps(self._counts).encode()

    async def Fail(self, request):
        raise RpcError(Code.UNKNOWN, request.decode(), TRAILERS)

    async def Crash(self, request):
        raise KeyError("a secret")

    async def TimeLeft(self, request):
        return json.dumps(seconds_left()).encode()

    async def Sleep(self, request):
        with self._open():
            await asyncio.sleep(float(request))
        return b"awake"

    async def Sizes(self, request):
        """Responses of these sizes, and a failure for a size below 0."""
        for size in json.loads(request):
            if size < 0:
                raise RpcError(Code.DATA_LOSS, "half way")
            yield bytes(size)

    async def Endless(self, request):
        with self._open():
            while True:
                self._counts[request.decode()] += 1
                yield bytes(64 * 1024)

    async def Total(self, requests):
        with self._open():
            total = sum([len(request) async for request in requests])
            self._counts["totals"] += 1
            yield b"%d" % total

    async def PingPong(self, requests):
        with self._open():
            async for request in requests:
                yield request

    async def Deaf(self, requests):
        with self._open():
            yield b"deaf"
            await asyncio.Event().wait()

    async def Linger(self, request):
        """Needs time after it is cancelled, like a real handler that releases its claims."""
        try:
            yield b"begun"
            await asyncio.Event().wait()
        finally:
            await asyncio.sleep(0.1)
            print("cleaned up", file=sys.stderr)


def new_router():
    router, handlers, bound = Router(), Handlers(), Bound(50_000, "calls")
    for method in (ECHO, FAIL, CRASH, SLEEP, TIME_LEFT, COUNTS, SIZES, ENDLESS, LINGER, TOTAL, PING_PONG, DEAF):
        handler = getattr(handlers, method.path.rpartition("/")[2])
        router.routes[method.path] = Route(handler, bytes, type(method) is Duplex, type(method) is not Unary, bound)
    return router


@asynccontextmanager
async def _serving(folder):
    listener = GrpcioListener(router := new_router())
    listener.listen_on_socket(f"unix:{folder / 'grpcio' / FAST_SOCKET_NAME}")
    async with listener.serving(), serving_light(router, folder / "light" / FAST_SOCKET_NAME):
        yield {}


class Peer:
    """That service, in a process of its own."""

    def __init__(self, folder):
        self.folder = folder
        for listener in ("light", "grpcio"):
            (folder / listener).mkdir(exist_ok=True)
        self.start()

    def start(self):
        command = [sys.executable, "-m", __name__, self.folder]
        environment = {"PYTHONPATH": os.fspath(ROOT)}
        self.child = Child("the peer", command, self.folder / "log", environment=environment, announces=True)
        self.child.announcement()

    def socket(self, listener="light"):
        return self.folder / listener / FAST_SOCKET_NAME

    def endpoint(self, listener="light"):
        return Endpoint(Address.resolve(self.folder / listener), Credentials())

    def channel(self, listener="light"):
        return blocking.Channel(self.endpoint(listener))

    def async_channel(self, listener="light"):
        return aio.Channel(self.endpoint(listener))

    def count(self, name):
        channel = self.channel()
        try:
            return json.loads(channel.unary(COUNTS, b"", now() + 30)).get(name, 0)
        finally:
            channel.close()

    def settled_count(self, name):
        """Once it has stood still for twenty round trips."""
        last, repeats = math.nan, 0
        while repeats < 20:
            count = self.count(name)
            last, repeats = count, repeats + 1 if count == last and count else 0
        return last

    @property
    def resident_bytes(self):
        return psutil.Process(self.child.process.pid).memory_info().rss


if __name__ == "__main__":
    lifecycle.run("peer", _serving(Path(sys.argv[1])), "info")
