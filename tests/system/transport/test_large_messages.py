"""Large requests take turns, and a caller that stalls with one does not block the others."""

from contextlib import closing

import pytest

from tests.support import interop as rpc
from tests.support.frames import RawCaller, message, request_fields
from warmside.wire.clock import now
from warmside.wire.limits import MIB
from warmside.wire.status import Code, RpcError
from warmside.wire.transport.http2 import SIZE_HEADER, Call, ClientConnection

LARGE = bytes(12 * MIB)
"""More than the peer's room, so it goes alone."""
ANNOUNCED = SIZE_HEADER.encode(), b"%d" % len(LARGE)


def echo(caller, content=b"small"):
    return caller.outcome(caller.start(rpc.ECHO.path, message(content)))[1] == message(content)


def begin_large(caller, *fields):
    """Send half of it, and return once the listener has taken that."""
    stream = caller.start(rpc.ECHO.path, message(LARGE)[: 6 * MIB], ANNOUNCED, *fields, end=False)
    while caller.http2.queued_body_size(stream):
        caller.receive()
    return stream


@pytest.mark.parametrize("listener", ["light", "grpcio"])
def test_a_large_request_stays_with_its_caller_until_its_turn_and_smaller_ones_pass(peer, listener):
    with closing(RawCaller(peer.socket())) as holder, closing(RawCaller(peer.socket(listener))) as caller:
        holder_stream = begin_large(holder)
        assert echo(caller)
        waiting = caller.start(rpc.ECHO.path, message(LARGE), ANNOUNCED)
        assert all([echo(caller), echo(caller, bytes(MIB)), echo(caller)])
        assert caller.http2.queued_body_size(waiting) > len(LARGE) - MIB // 4
        holder.http2.reset_stream(holder_stream)
        assert echo(holder)
        assert caller.outcome(waiting)[1] == message(LARGE)


@pytest.mark.parametrize("listener", ["light", "grpcio"])
def test_a_request_that_gets_no_turn_in_half_its_time_is_refused(peer, listener):
    with closing(RawCaller(peer.socket())) as holder, closing(RawCaller(peer.socket(listener))) as caller:
        begin_large(holder)
        trailers, _ = caller.outcome(caller.start(rpc.ECHO.path, message(LARGE), ANNOUNCED, (b"grpc-timeout", b"2S")))
        assert (trailers[b"warmside-error"], trailers[b"warmside-outcome"]) == (b"overloaded", b"not-applied")


@pytest.mark.parametrize("listener", ["light", "grpcio"])
def test_a_caller_that_stalls_in_its_request_loses_its_room(peer, listener):
    with closing(RawCaller(peer.socket(listener))) as stalled, closing(peer.channel()) as channel:
        stream = begin_large(stalled)
        assert channel.unary(rpc.ECHO, LARGE, now() + 60) == LARGE
        if listener == "light":
            trailers, _ = stalled.outcome(stream)
            assert (int(trailers[b"grpc-status"]), trailers[b"warmside-outcome"]) == (Code.UNAVAILABLE, b"not-applied")
        else:
            stalled.http2.send_data(stream, message(LARGE)[6 * MIB :], end_stream=True)
            assert echo(stalled)
            assert stalled.outcome(stream)[1] == message(LARGE)


def test_a_request_that_has_not_gone_out_whole_is_known_not_to_be_applied():
    connection, small, large = ClientConnection(), Call(), Call()
    for call, content in ((small, b"small"), (large, LARGE)):
        connection.start(call, request_fields(rpc.ECHO.path), content)
    connection.data_to_send()
    for call in (small, large):
        call.fail(RpcError(Code.UNAVAILABLE, "the connection is lost"))
    assert (small.error.sent, large.error.sent) == (True, False)
