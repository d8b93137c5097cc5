"""An empty grpc.aio server: it answers every Get with one constant 1 KiB value. Usage: floor.py TARGET"""

import sys

import grpc
import uvloop

from warmside.v1.entry_pb2 import Entry, Value
from warmside.v1.values_pb2 import GetResponse
from warmside.v1.values_pb2_grpc import ValueServiceServicer, add_ValueServiceServicer_to_server

VALUE = bytes(range(256)) * 4
_RESPONSE = GetResponse(entry=Entry(value=Value(data=VALUE)))


class Empty(ValueServiceServicer):
    async def Get(self, request, context):
        return _RESPONSE


async def serve(target):
    server = grpc.aio.server()
    add_ValueServiceServicer_to_server(Empty(), server)
    server.add_insecure_port(target)
    await server.start()
    print("ready", flush=True)
    await server.wait_for_termination()


if __name__ == "__main__":
    uvloop.run(serve(sys.argv[1]))
