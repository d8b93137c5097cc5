"""The behaviours of gRPC's interoperability tests: grpcio against the light transport, each way, and it with itself."""

import asyncio
import json
import random
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import grpc
import pytest

from tests.support import interop as rpc
from tests.support.callers import Asyncio, Blocking, Grpcio
from tests.support.command import ROOT, output, run
from tests.support.waiting import background, until
from warmside.wire.address import Address
from warmside.wire.clock import now
from warmside.wire.credentials import Credentials
from warmside.wire.limits import MAX_MESSAGE_BYTES, MIB
from warmside.wire.method import Unary
from warmside.wire.status import Code, RpcError
from warmside.wire.transport.blocking import Channel
from warmside.wire.transport.endpoint import Endpoint

PAIRS = [(Grpcio, "light"), (Blocking, "grpcio"), (Asyncio, "grpcio"), (Blocking, "light"), (Asyncio, "light")]
SIZES = [31415, 9, 0, 2653, 58979, 5 * MIB]


def pairs(*chosen):
    ids = [f"{kind.__name__}-{listener}" for kind, listener in chosen]
    return pytest.mark.parametrize(("kind", "listener"), chosen, ids=ids)


@pytest.fixture(params=PAIRS, ids=lambda pair: f"{pair[0].__name__}-{pair[1]}")
def caller(request, peer):
    kind, listener = request.param
    with closing(kind(peer, listener)) as caller:
        yield caller
        assert caller.call(rpc.ECHO, b"still usable") == b"still usable"
        until(lambda: peer.count("open") == 0)


def failure_of(work, *arguments):
    with pytest.raises(RpcError) as raised:
        work(*arguments)
    return raised.value


@pytest.mark.parametrize("size", [0, 1, 16379, 16380, 271828, 17 * MIB])
def test_a_unary_call(caller, size):
    request = random.Random(size).randbytes(size)
    assert caller.call(rpc.ECHO, request) == request


def test_a_stream_of_responses(caller):
    assert list(map(len, iter(caller.open(rpc.SIZES, json.dumps(SIZES).encode()).read, None))) == SIZES


def test_a_stream_of_requests(caller):
    stream = caller.open(rpc.TOTAL)
    for size in SIZES:
        stream.send(bytes(size))
    stream.end_requests()
    assert list(iter(stream.read, None)) == [b"%d" % sum(SIZES)]


@pytest.mark.parametrize("sizes", [SIZES, []], ids=["ping-pong", "empty"])
def test_a_stream_in_each_direction(caller, sizes):
    stream = caller.open(rpc.PING_PONG)
    for size in sizes:
        stream.send(request := random.Random(size).randbytes(size))
        assert stream.read() == request
    stream.end_requests()
    assert stream.read() is None


def test_responses_come_before_the_failure_that_follows_them(caller):
    stream = caller.open(rpc.SIZES, b"[1, 2, -1]")
    assert [stream.read(), stream.read(), failure_of(stream.read).code] == [bytes(1), bytes(2), Code.DATA_LOSS]


@pytest.mark.parametrize("exchanges", [0, 1], ids=["after it began", "after a response"])
def test_cancelling_a_stream_ends_its_handler(caller, peer, exchanges):
    stream = caller.open(rpc.PING_PONG)
    for _ in range(exchanges):
        stream.send(b"ping")
        assert stream.read() == b"ping"
    until(lambda: peer.count("open"))
    reader = background(stream.read)
    stream.cancel()
    assert reader.exception(30).code == Code.CANCELLED


def test_cancelling_at_once(caller):
    for _ in range(50):
        (stream := caller.open(rpc.PING_PONG)).cancel()
        assert failure_of(stream.read).code == Code.CANCELLED


def test_cancelling_after_the_end_does_nothing(caller):
    stream = caller.open(rpc.SIZES, b"[1]")
    assert list(iter(stream.read, None)) == [bytes(1)]
    stream.cancel()


@pairs((Grpcio, "light"), (Blocking, "light"), (Asyncio, "light"))
def test_requests_that_are_cut_off_do_not_pass_for_complete(peer, kind, listener):
    before = peer.count("totals")
    with closing(kind(peer, listener)) as caller:
        (stream := caller.open(rpc.TOTAL)).send(b"a part")
        until(lambda: peer.count("open"))
        stream.cancel()
        until(lambda: not peer.count("open"))
    assert peer.count("totals") == before


@pytest.mark.parametrize("listener", ["light", "grpcio"])
async def test_cancelling_a_task_ends_its_unary_call(peer, listener):
    channel = peer.async_channel(listener)
    call = asyncio.create_task(channel.unary(rpc.SLEEP, b"100", now() + 100))
    await asyncio.to_thread(until, lambda: peer.count("open"))
    call.cancel()
    await asyncio.to_thread(until, lambda: not peer.count("open"))
    await channel.aclose()


def test_a_deadline_reaches_the_handler_and_ends_it(caller):
    assert 500 < json.loads(caller.call(rpc.TIME_LEFT, b"", 600)) < 610
    assert failure_of(caller.call, rpc.SLEEP, b"100", 0.05).code == Code.DEADLINE_EXCEEDED
    assert failure_of(caller.open(rpc.PING_PONG, None, 0.05).read).code == Code.DEADLINE_EXCEEDED


@pytest.mark.parametrize("text", ["plain", "a\t\ntest with whitespace\r\nand BMP ☺ and non-BMP 😈, 100%41 한글"])
def test_a_status_keeps_its_text_and_its_trailers(caller, text):
    error = failure_of(caller.call, rpc.FAIL, text.encode())
    assert (error.code, error.details, tuple(error.trailers)) == (Code.UNKNOWN, text, rpc.TRAILERS)


@pairs((Grpcio, "light"), (Blocking, "light"))
def test_a_status_keeps_white_space_at_its_ends_and_is_cut_to_fit(peer, kind, listener):
    with closing(kind(peer, listener)) as caller:
        assert failure_of(caller.call, rpc.FAIL, b"\t\n a b \t\n ").details == "\t\n a b \t\n "
        assert failure_of(caller.call, rpc.FAIL, "한".encode() * 10_000).details == "한" * 800


def test_a_bug_shows_only_in_the_log(caller):
    error = failure_of(caller.call, rpc.CRASH, b"")
    assert (error.code, "secret" in error.details) == (Code.UNKNOWN, False)


@pytest.mark.parametrize("path", ["/interop.Test/Unknown", "/interop.Unknown/Echo"])
def test_an_unknown_method(caller, path):
    assert failure_of(caller.call, Unary(path, bytes, bytes), bytes(3 * MIB)).code == Code.UNIMPLEMENTED


@pairs((Blocking, "grpcio"), (Blocking, "light"), (Asyncio, "light"))
def test_a_message_beyond_the_limit_is_refused_each_way(peer, kind, listener):
    with closing(kind(peer, listener)) as caller:
        assert failure_of(caller.call, rpc.ECHO, bytes(MAX_MESSAGE_BYTES + 1)).code == Code.RESOURCE_EXHAUSTED
        if listener == "light":
            stream = caller.open(rpc.SIZES, b"[%d]" % (MAX_MESSAGE_BYTES + 1))
            assert failure_of(stream.read).code == Code.RESOURCE_EXHAUSTED
        assert caller.call(rpc.ECHO, b"next") == b"next"


@pytest.mark.parametrize("compression", [grpc.Compression.Gzip, grpc.Compression.Deflate])
def test_the_listener_takes_compressed_requests_and_metadata(peer, compression):
    with closing(Grpcio(peer, "light", compression=compression)) as caller:
        assert caller.call(rpc.ECHO, b"text " * 100_000, metadata=rpc.TRAILERS) == b"text " * 100_000
        stream = caller.open(rpc.PING_PONG)
        for request in (bytes(50_000), b"x"):  # The second is too small to be compressed.
            stream.send(request)
            assert stream.read() == request
        stream.cancel()


def test_the_channel_sends_metadata_and_follows_a_goaway():
    def echo_metadata(request, context):
        return repr([tuple(each) for each in context.invocation_metadata() if each.key.startswith("x-")]).encode()

    peers = set()

    def note_peer(request, context):
        peers.add(context.peer())
        return echo_metadata(request, context)

    with ThreadPoolExecutor(2) as threads:
        server = grpc.server(threads, options=[("grpc.max_connection_age_ms", 100)])
        methods = {"Echo": grpc.unary_unary_rpc_method_handler(note_peer)}
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("interop.Test", methods)])
        address = Address.resolve(f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}")
        server.start()
        with ExitStack() as stack:
            stack.callback(lambda: server.stop(None).wait())
            channel = stack.enter_context(closing(Channel(Endpoint(address, Credentials(), rpc.TRAILERS))))
            while len(peers) < 4:
                assert channel.unary(rpc.ECHO, b"", now() + 30) == repr(list(rpc.TRAILERS)).encode()


@pairs((Grpcio, "light"), (Blocking, "light"), (Asyncio, "light"), (Asyncio, "grpcio"))
def test_a_listener_that_stops_lets_calls_end_and_its_callers_come_back(own_peer, kind, listener):
    with closing(kind(own_peer, listener)) as caller:
        ending, endless = caller.open(rpc.TOTAL), caller.open(rpc.PING_PONG)
        until(lambda: own_peer.count("open") == 2)
        own_peer.child.process.send_signal(signal.SIGSTOP)
        ending.end_requests()
        own_peer.child.stop()
        assert (ending.read(), failure_of(endless.read).code in (Code.UNAVAILABLE, Code.CANCELLED)) == (b"0", True)
        own_peer.start()
        options = {"wait_for_ready": True} if kind is Grpcio else {}
        assert caller.call(rpc.ECHO, b"again", **options) == b"again"


@pytest.mark.parametrize("listener", ["light", "grpcio"])
def test_a_listener_that_stops_waits_for_cancelled_handlers_and_logs_no_error(own_peer, listener):
    with closing(Blocking(own_peer, listener)) as caller:
        stream = caller.open(rpc.LINGER, b"")
        assert stream.read() == b"begun"
        own_peer.child.stop()
    assert own_peer.child.output() == "cleaned up\n"


@pytest.mark.parametrize("attempt", range(4))
async def test_grpcio_logs_nothing_when_it_stops_after_a_burst_of_expired_calls(own_peer, attempt):
    """Whether one of them is still on its way to a handler is a race inside grpcio."""
    channel = own_peer.async_channel("grpcio")
    stream = await channel.stream(rpc.PING_PONG, None, connect_by=now() + 30)
    for _ in range(6):
        calls = [channel.unary(rpc.SLEEP, b"100", now() + 0.05) for _ in range(500)]
        await asyncio.gather(*calls, return_exceptions=True)
    await stream.send(b"ping")
    assert await stream.read(30) == b"ping"
    await channel.aclose()
    own_peer.child.stop()
    assert own_peer.child.output() == ""


def test_a_caller_that_pings_can_hold_a_quiet_stream(peer):
    """gRPC's own limit cuts a caller off at its third ping, however far apart they are within five minutes."""
    pings = [("grpc.keepalive_time_ms", 1000), ("grpc.http2.max_pings_without_data", 0)]
    with closing(Grpcio(peer, "light", pings)) as light, closing(Grpcio(peer, "grpcio", pings)) as heavy:
        calls = [background(caller.call, rpc.SLEEP, b"5") for caller in (light, heavy)]
        assert [call.result(30) for call in calls] == [b"awake"] * 2


def test_a_reader_that_stops_holds_its_sender_back_and_no_other_call(caller, peer, namespace):
    stream = caller.open(rpc.ENDLESS, namespace.encode())
    sent = peer.settled_count(namespace)
    assert sent * 64 * 1024 < 16 * MIB
    assert caller.call(rpc.ECHO, bytes(MIB)) == bytes(MIB)
    assert all(stream.read() for _ in range(sent + 200))
    stream.cancel()


@pairs(*PAIRS[1:])
def test_a_sender_has_to_wait_for_a_handler_that_does_not_read(peer, kind, listener):
    with closing(kind(peer, listener)) as caller:
        stream = caller.open(rpc.DEAF)
        assert stream.read() == b"deaf"

        def send_too_much():
            for _ in range(32 * 16):
                stream.send(bytes(64 * 1024), 0.2)
            stream.read()

        assert background(send_too_much).exception(30).code == Code.DEADLINE_EXCEEDED


@pytest.mark.parametrize("listener", ["light", "grpcio"])
async def test_ten_thousand_expired_deadlines_leave_the_connection_usable(peer, listener):
    channel, expired = peer.async_channel(listener), 0
    connection = await channel.connect(now() + 30)
    stream = await channel.stream(rpc.PING_PONG, None, connect_by=now() + 30)
    while expired < 10_000:
        calls = [channel.unary(rpc.SLEEP, b"100", now() + 0.05) for _ in range(500)]
        errors = await asyncio.gather(*calls, return_exceptions=True)
        assert {error.code for error in errors} <= {Code.DEADLINE_EXCEEDED, Code.CANCELLED}
        expired += sum(error.sent for error in errors)
    await stream.send(b"ping")
    assert (await stream.read(30), await channel.connect(now() + 30)) == (b"ping", connection)
    await channel.aclose()
    await asyncio.to_thread(until, lambda: not peer.count("open"))


@pytest.mark.node
def test_grpc_js_calls_the_light_listener(peer):
    assert output(run("node", ROOT / "clients/node/test/interop.js", peer.socket())) == "passed\n"
    until(lambda: not peer.count("open"))
