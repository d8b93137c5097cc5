"""grpcio and both light channels behind one blocking interface, so that one test serves for all three."""

import asyncio
import math
import queue
import threading
from contextlib import contextmanager

import grpc

from warmside.wire.clock import now
from warmside.wire.status import Code, RpcError
from warmside_common.rpc.block_channel import CHANNEL_OPTIONS


class Blocking:
    def __init__(self, peer, listener):
        self._channel = peer.channel(listener)
        self.close = self._channel.close

    def call(self, method, request, seconds=30):
        return self._channel.unary(method, request, now() + seconds)

    def open(self, method, request=None, seconds=math.inf):
        return self._channel.stream(method, request, connect_by=now() + 30, deadline=now() + seconds)


class Asyncio:
    def __init__(self, peer, listener):
        self._channel = peer.async_channel(listener)
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    def call(self, method, request, seconds=30):
        return self.run(self._channel.unary(method, request, now() + seconds))

    def open(self, method, request=None, seconds=math.inf):
        opening = self._channel.stream(method, request, connect_by=now() + 30, deadline=now() + seconds)
        return _AsyncioStream(self, self.run(opening))

    def close(self):
        self.run(self._channel.aclose())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


class _AsyncioStream:
    def __init__(self, caller, stream):
        self._run, self._stream, self.cancel = caller.run, stream, stream.cancel

    def read(self):
        return self._run(self._stream.read())

    def send(self, request, timeout=math.inf):
        self._run(self._stream.send(request, timeout))

    def end_requests(self):
        async def end():
            self._stream.end_requests()

        self._run(end())


class Grpcio:
    def __init__(self, peer, listener, options=(), **settings):
        fixed_window = ("grpc.http2.bdp_probe", 0)  # Or gRPC would read ahead on the caller's behalf.
        options = (*CHANNEL_OPTIONS, fixed_window, *options)
        self.channel = grpc.insecure_channel(f"unix:{peer.socket(listener)}", options, **settings)
        self.close = self.channel.close

    def call(self, method, request, seconds=30, **options):
        with _as_ours():
            return self.channel.unary_unary(method.path)(request, timeout=seconds, **options)

    def open(self, method, request=None, seconds=None):
        return _GrpcioStream(self.channel, method, request, seconds)


class _GrpcioStream:
    def __init__(self, channel, method, request, seconds):
        self._requests = queue.SimpleQueue()
        if request is None:
            self._call = channel.stream_stream(method.path)(iter(self._requests.get, None), timeout=seconds)
        else:
            self._call = channel.unary_stream(method.path)(request, timeout=seconds)
        self._call.add_callback(self.end_requests)
        self.send, self.cancel = self._requests.put, self._call.cancel

    def read(self):
        with _as_ours():
            return next(self._call, None)

    def end_requests(self):
        self._requests.put(None)


@contextmanager
def _as_ours():
    try:
        yield
    except grpc.RpcError as error:
        trailers = [tuple(each) for each in error.trailing_metadata() or ()]
        raise RpcError(Code(error.code().value[0]), error.details(), trailers) from None
