"""Large batches that arrive together begin a few at a time, so that a heartbeat gets its turn."""

import asyncio
import sys
from collections import Counter
from contextlib import asynccontextmanager

import pytest

from tests.support.command import ROOT, output, run
from tests.support.frames import DATA, END_STREAM, PREFACE, SETTINGS, frame, headers_frame, message, request_fields
from warmside.v1.values_pb2 import DESCRIPTOR, GetManyRequest
from warmside_common.rpc.deferred import Deferred
from warmside_common.rpc.grpcio_listener import GrpcioListener
from warmside_common.rpc.light_listener import serving_light
from warmside_common.rpc.router import Router, path_of

GET_MANY = DESCRIPTOR.services_by_name["ValueService"].methods_by_name["GetMany"]
BATCHES = 20


@asynccontextmanager
async def serving_grpcio(router, path):
    listener = GrpcioListener(router)
    listener.listen_on_socket(f"unix:{path}")
    async with listener.serving():
        yield


async def most_begun_in_one_iteration(serving, path):
    router, iteration, begun = Router(), 0, Counter()
    router.add_method(GET_MANY, lambda request: begun.update([iteration]) or Deferred(b""))

    async def until_begun(calls):
        nonlocal iteration
        while begun.total() < calls:
            iteration += 1
            await asyncio.sleep(0)

    def body(stream, keys):
        return frame(DATA, END_STREAM, stream, message(GetManyRequest(keys=["k"] * keys).SerializeToString()))

    *streams, last = range(1, 2 * BATCHES + 2, 2)
    fields = request_fields(path_of(GET_MANY), (b"te", b"trailers"))
    async with serving(router, path):
        _, writer = await asyncio.open_unix_connection(path)
        writer.write(PREFACE + frame(SETTINGS, 0, 0))
        writer.write(b"".join(headers_frame(stream, fields) for stream in (*streams, last)) + body(last, 1))
        await until_begun(1)  # So all the calls before it are waiting for their requests.
        writer.write(b"".join(body(stream, 1000) for stream in streams))
        await until_begun(1 + BATCHES)
        writer.close()
    return max(begun.values())


@pytest.mark.parametrize("serving", [serving_light, serving_grpcio])
def test_few_batches_begin_in_one_loop_iteration(serving, tmp_path):
    """In another process, which keeps grpcio's asyncio threads out of this one."""
    program = f"""from {__name__} import *; from pathlib import Path
print(asyncio.run(most_begun_in_one_iteration({serving.__name__}, Path("socket"))))"""
    assert int(output(run(sys.executable, "-c", program, cwd=tmp_path, env={"PYTHONPATH": ROOT}))) <= 6
