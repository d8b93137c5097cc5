"""A stream's caller hears why it was refused, also while it is still sending."""

import asyncio
from collections import Counter

import grpc
import pytest

from warmside.wire.credentials import Credentials

TRIES = 100


@pytest.fixture
async def refusing():
    async def refuse(requests, context):
        await context.abort(grpc.StatusCode.PERMISSION_DENIED, "not for you", (("why", "rights"),))

    server = grpc.aio.server()
    handlers = {"Talk": grpc.stream_stream_rpc_method_handler(refuse)}
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("Door", handlers)])
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    yield f"127.0.0.1:{port}"
    await server.stop(None)


@pytest.mark.parametrize("token", [None, "a-token-of-16-letters"])
@pytest.mark.parametrize("size", [1, 1 << 20])
async def test_a_refusal_outlives_the_write_that_it_cuts_off(refusing, token, size):
    channel, heard = Credentials(token=token).channel(refusing), Counter()
    for _ in range(TRIES):
        call = channel.stream_stream("/Door/Talk")(iter(lambda: bytes(size), None))
        with pytest.raises(grpc.aio.AioRpcError) as refusal:
            await asyncio.wait_for(call.read(), 30)
        heard[refusal.value.code(), refusal.value.details(), refusal.value.trailing_metadata().get("why")] += 1
    await channel.close()
    assert heard == {(grpc.StatusCode.PERMISSION_DENIED, "not for you", "rights"): TRIES}
