"""The floor: an empty grpc.aio server, which answers every Get with one constant 1 KiB value, and GetMany with 100."""

import sys

import grpc
import uvloop

from warmside.v1.entry_pb2 import Entry, Value
from warmside.v1.values_pb2 import GetManyResponse, GetResponse
from warmside.v1.values_pb2_grpc import ValueServiceServicer, add_ValueServiceServicer_to_server
from warmside_cli.local.child import Child

VALUE = bytes(range(256)) * 4
_RESPONSE = GetResponse(entry=Entry(value=Value(data=VALUE)))
_BATCH = GetManyResponse(entries=[_RESPONSE.entry] * 100)


class Empty(ValueServiceServicer):
    async def Get(self, request, context):
        return _RESPONSE

    async def GetMany(self, request, context):
        return _BATCH


def start(fleet):
    """Start it in a process of its own, and return its socket."""
    socket = fleet.folder / "floor.sock"
    child = Child("the empty server", [sys.executable, __file__, socket], fleet.folder / "floor.log", announces=True)
    fleet.stack.callback(child.kill)
    child.announcement()
    return socket


async def _serve(socket):
    server = grpc.aio.server()
    add_ValueServiceServicer_to_server(Empty(), server)
    server.add_insecure_port(f"unix:{socket}")
    await server.start()
    print("ready", flush=True)
    await server.wait_for_termination()


if __name__ == "__main__":
    uvloop.run(_serve(sys.argv[1]))
