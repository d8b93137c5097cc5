"""Warmside's hops with none of its rules: what a read or a write costs in grpc.aio, redis-py and the kernel alone.

Usage: bare_relay.py server REDIS_URL, or bare_relay.py sidecar SERVER SOCKET. It takes one call at a time.
"""

import asyncio
import sys

import grpc
import redis.asyncio
import uvloop

from warmside.v1.values_pb2 import GetRequest, GetResponse, SetRequest, SetResponse
from warmside_cli.local.child import Child

_GET, _SET, _DROP, _DROPPED = b"g", b"s", b"d", b"a"


def start(fleet):
    """Start a server and three sidecars, and return the target of one. The other two hear of each write."""

    def child(name, *arguments):
        started = Child(name, [sys.executable, __file__, *arguments], fleet.folder / f"{name}.log", announces=True)
        fleet.stack.callback(started.kill)
        return started.announcement().strip()

    server = child("bare", "server", fleet.valkey.url)
    targets = [child(f"bare-{number}", "sidecar", server, fleet.folder / f"bare-{number}.sock") for number in range(3)]
    return targets[0]


async def _serve(service, handlers, target):
    server = grpc.aio.server()
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(service, handlers)])
    port = server.add_insecure_port(target)
    await server.start()
    print(target if target.startswith("unix:") else f"127.0.0.1:{port}", flush=True)
    await server.wait_for_termination()


async def server(redis_url):
    store = redis.asyncio.ConnectionPool.from_url(redis_url).make_connection()
    links, dropped = [], asyncio.Queue()

    async def ask(*command):
        await store.send_command(*command)
        return await store.read_response()

    async def link(messages, context):
        links.append(context)
        await context.send_initial_metadata(())
        async for message in messages:
            if message == _DROPPED:
                dropped.put_nowait(None)
            elif message.startswith(_GET):
                await context.write(_GET + await ask("GET", message[1:]))
            else:
                await ask("SET", *message[1:].split(b"\0", 1))
                holders = [other for other in links if other is not context]
                await asyncio.gather(*(holder.write(_DROP) for holder in holders), *(dropped.get() for _ in holders))
                await context.write(_SET)

    await _serve("Bare", {"Link": grpc.stream_stream_rpc_method_handler(link)}, "127.0.0.1:0")


async def sidecar(server_address, socket):
    channel, replies = grpc.aio.insecure_channel(server_address, [("grpc.enable_http_proxy", 0)]), asyncio.Queue()
    link = channel.stream_stream("/Bare/Link")()
    await link.initial_metadata()

    async def listen():
        while True:
            if (message := await link.read()) == _DROP:
                await link.write(_DROPPED)
            else:
                replies.put_nowait(message[1:])

    async def ask(message):
        return (await asyncio.gather(link.write(message), replies.get()))[1]

    async def get(request, context):
        return GetResponse(entry={"value": {"data": await ask(_GET + request.key.encode())}})

    async def put(request, context):
        await ask(b"%s%s\0%s" % (_SET, request.key.encode(), request.value.data))
        return SetResponse(stored=True)

    handlers = {
        "Get": grpc.unary_unary_rpc_method_handler(get, GetRequest.FromString, GetResponse.SerializeToString),
        "Set": grpc.unary_unary_rpc_method_handler(put, SetRequest.FromString, SetResponse.SerializeToString),
    }
    await asyncio.gather(listen(), _serve("warmside.v1.ValueService", handlers, f"unix:{socket}"))


if __name__ == "__main__":
    uvloop.run({"server": server, "sidecar": sidecar}[sys.argv[1]](*sys.argv[2:]))
