"""A caller that breaks the rules gets a status, costs bounded memory, and harms no other call."""

import gzip
import socket
from contextlib import closing, suppress

import pytest

from tests.support import frames
from tests.support import interop as rpc
from tests.support.frames import RawCaller, message
from tests.support.waiting import until
from warmside.wire.limits import MAX_BYTES_IN_FLIGHT, MAX_MESSAGE_BYTES, MIB
from warmside.wire.status import Code

GZIP = b"grpc-encoding", b"gzip"
BAD_BODIES = {
    "half a prefix": (b"\0\0", (), Code.INTERNAL),
    "truncated": (message(b"abc", size=4), (), Code.INTERNAL),
    "no message": (b"", (), Code.UNIMPLEMENTED),
    "two messages": (2 * message(b"abc"), (), Code.UNIMPLEMENTED),
    "oversized": (message(b"abc", size=MAX_MESSAGE_BYTES + 1), (), Code.RESOURCE_EXHAUSTED),
    "four gibibytes": (message(b"", size=2**32 - 1), (), Code.RESOURCE_EXHAUSTED),
    "an unknown flag": (message(b"abc", 2), (), Code.INTERNAL),
    "compressed with no encoding": (message(gzip.compress(b"abc"), 1), (), Code.INTERNAL),
    "an unknown encoding": (message(b"abc", 1), [(b"grpc-encoding", b"snappy")], Code.UNIMPLEMENTED),
    "damaged gzip": (message(b"abc", 1), [GZIP], Code.INTERNAL),
    "truncated gzip": (message(gzip.compress(b"abc")[:-4], 1), [GZIP], Code.INTERNAL),
    "a bad timeout": (message(b"abc"), [(b"grpc-timeout", b"soon")], Code.INTERNAL),
}


def code_of(caller, stream):
    return Code(int(caller.outcome(stream)[0][b"grpc-status"]))


def is_usable(caller):
    return caller.outcome(caller.start(rpc.ECHO.path, message(b"next")))[1] == message(b"next")


@pytest.mark.parametrize("name", BAD_BODIES)
def test_a_bad_request_ends_its_own_call_only(peer, name):
    body, fields, code = BAD_BODIES[name]
    with closing(RawCaller(peer.socket())) as caller:
        neighbour = caller.start(rpc.TOTAL.path, message(b"abc", size=6), end=False)
        assert code_of(caller, caller.start(rpc.ECHO.path, body, *fields)) == code
        caller.http2.send_data(neighbour, b"def", end_stream=True)
        assert (is_usable(caller), caller.outcome(neighbour)[1]) == (True, message(b"6"))


def test_a_stream_that_ends_within_a_message_is_not_taken_for_complete(peer):
    before = peer.count("totals")
    with closing(RawCaller(peer.socket())) as caller:
        assert code_of(caller, caller.start(rpc.TOTAL.path, message(b"abc") + b"\0")) == Code.INTERNAL
    assert peer.count("totals") == before


def test_the_listener_ends_a_call_at_its_deadline_by_itself(peer):
    with closing(RawCaller(peer.socket())) as caller:
        for body, end in ((message(b"100"), True), (b"\0", False)):
            stream = caller.start(rpc.SLEEP.path, body, (b"grpc-timeout", b"20m"), end=end)
            assert code_of(caller, stream) == Code.DEADLINE_EXCEEDED
        until(lambda: not peer.count("open"))


def test_what_is_not_grpc_is_turned_away(peer):
    with closing(RawCaller(peer.socket())) as caller, socket.socket(socket.AF_UNIX) as plain:
        stream = caller.start(rpc.ECHO.path, b"{}", (b"content-type", b"application/json"))
        assert caller.outcome(stream)[0] == {b":status": b"415"}
        plain.settimeout(30)
        plain.connect(str(peer.socket()))
        plain.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert len(b"".join(iter(lambda: plain.recv(1000), b""))) < 100
        assert is_usable(caller)


def test_a_message_that_inflates_without_end_is_refused(peer):
    with closing(RawCaller(peer.socket())) as caller:
        bomb = message(gzip.compress(bytes(MAX_MESSAGE_BYTES + 1), 1), 1)
        assert code_of(caller, caller.start(rpc.ECHO.path, bomb, GZIP)) == Code.RESOURCE_EXHAUSTED


def test_unfinished_uploads_share_one_budget(own_peer):
    almost = message(bytes(MAX_MESSAGE_BYTES - 1), size=MAX_MESSAGE_BYTES)
    before = own_peer.resident_bytes
    with closing(RawCaller(own_peer.socket())) as caller:
        streams = []
        for _ in range(MAX_BYTES_IN_FLIGHT // MAX_MESSAGE_BYTES + 4):
            streams.append(caller.start(rpc.TOTAL.path, almost, end=False))
            while caller.http2.queued_body_size(streams[-1]):
                caller.receive()
        assert is_usable(caller)
        assert own_peer.resident_bytes - before < MAX_BYTES_IN_FLIGHT + 2 * MAX_MESSAGE_BYTES
        refused = [stream for stream in streams if caller.has_ended(stream)]
        assert {code_of(caller, stream) for stream in refused} == {Code.RESOURCE_EXHAUSTED}


@pytest.mark.parametrize("flood", ["calls", "pings"])
def test_a_caller_that_never_reads_costs_bounded_memory(own_peer, flood):
    """Each call is answered with a mebibyte."""
    before, fields = own_peer.resident_bytes, frames.request_fields(rpc.ECHO.path, GZIP)
    body = message(gzip.compress(bytes(MIB)), 1)
    calls = (
        frames.headers_frame(stream, fields) + frames.frame(frames.DATA, frames.END_STREAM, stream, body)
        for stream in range(1, 2000, 2)
    )
    pings = [frames.frame(frames.PING, 0, 0, bytes(8))] * 500_000
    with socket.socket(socket.AF_UNIX) as deaf:
        deaf.settimeout(30)
        deaf.connect(str(own_peer.socket()))
        with suppress(ConnectionError):
            deaf.sendall(
                b"".join([frames.PREFACE, frames.frame(frames.SETTINGS, 0, 0), *(pings if flood == "pings" else calls)])
            )
        with closing(RawCaller(own_peer.socket())) as caller:
            assert all(is_usable(caller) for _ in range(100))
        assert own_peer.resident_bytes - before < 64 * MIB
