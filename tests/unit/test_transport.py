"""The light transport's rules, with no sockets."""

import asyncio
import gzip
import logging
import random
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import fuzzing
from tests.support.frames import message, request_fields
from warmside.errors import Unavailable
from warmside.wire.clock import now
from warmside.wire.status import Code, RpcError
from warmside.wire.transport import headers
from warmside.wire.transport.endpoint import Attempts, Target
from warmside.wire.transport.framing import MessageReader
from warmside.wire.transport.http2 import Call, ClientConnection
from warmside.wire.transport.keepalive import SILENCE_SECONDS
from warmside_common.process import logs
from warmside_common.rpc.http2_server import IncomingCall, ServerConnection, timeout_seconds, trailers_of
from warmside_common.rpc.router import status_of

MESSAGES = st.lists(st.binary(max_size=20) | st.integers(0, 40_000).map(bytes), max_size=6)


def split(data, randomness):
    cuts = sorted(randomness.randint(0, len(data)) for _ in range(randomness.choice([0, 3, 300])))
    return [data[start:end] for start, end in pairwise([0, *cuts, len(data)])]


@given(MESSAGES, st.integers().map(random.Random))
def test_messages_come_out_whole_however_their_bytes_are_split(messages, randomness):
    reader = MessageReader()
    reader.headers = [(b"grpc-encoding", b"gzip")]
    body = b"".join(randomness.choice([message(each), message(gzip.compress(each), 1)]) for each in messages)
    for piece in split(body, randomness):
        reader.feed(piece)
    assert [reader.take() for _ in range(len(reader.messages))] == messages
    assert (reader.is_in_a_message, reader.unread_bytes) == (False, 0)


@given(st.lists(MESSAGES, min_size=1, max_size=3), st.integers().map(random.Random))
def test_calls_come_out_whole_however_the_connections_bytes_are_split(conversations, randomness):
    client, server, calls = ClientConnection(), ServerConnection(IncomingCall), [Call() for _ in conversations]
    for call, messages in zip(calls, conversations, strict=True):
        client.start(call, request_fields("/echo"), None)
        for each in messages:
            client.send(call, each)
        client.end_requests(call)
    finished = set()
    while not all(call.has_ended for call in calls):
        sent = client.data_to_send()
        for piece in split(sent, randomness):
            server.receive(piece)
            for call in server.changes():
                while call.messages:
                    server.send(call, server.take(call))
                if call.has_ended and call not in finished:
                    finished.add(call)
                    server.finish(call, None)
        answered = server.data_to_send()
        assert sent or answered, "each end waits for the other"
        for piece in split(answered, randomness):
            client.receive(piece)
            client.changes()
    assert [(list(call.messages), call.error) for call in calls] == [(messages, None) for messages in conversations]


@given(st.text(max_size=300), st.sampled_from(list(Code)[1:]), st.binary(max_size=20))
def test_a_status_survives_its_trailers(text, code, data):
    error = headers.error_in(trailers_of(RpcError(code, text, [("x-bin", data)])))
    assert (error.code, error.details, error.trailers) == (code, text, [("x-bin", data)])


@given(st.floats(0.001, 1e8))
def test_a_timeout_is_never_rounded_up(seconds):
    _, value = headers.of_timeout(seconds)
    assert len(value) <= 9
    assert seconds * 0.999 - 0.001 <= timeout_seconds(value) <= seconds * (1 + 1e-12)


@pytest.mark.parametrize(
    ("status", "code"), [(b"404", Code.UNIMPLEMENTED), (b"503", Code.UNAVAILABLE), (b"200", Code.UNKNOWN)]
)
def test_a_proxys_own_answer_becomes_a_status(status, code):
    assert headers.error_in([(b":status", status)]).code == code


def test_a_silent_address_makes_way_and_later_gets_a_longer_turn():
    silent, refusing = Target(2, ("192.0.2.1", 1)), Target(2, ("192.0.2.2", 1))
    attempts, turns = Attempts([silent, refusing], now() + 1000), []
    for target, until in attempts:
        turns.append((target, round(until - now())))
        attempts.note_failure(TimeoutError() if len(turns) == 1 else ConnectionRefusedError())
    assert turns == [(silent, 0), (refusing, 0), (silent, SILENCE_SECONDS)]


async def test_random_conversations_break_no_rule():
    """`make fuzz` does this for much longer, and steers by coverage."""
    randomness = random.Random(1)
    for _ in range(1500):
        data = bytes(randomness.choice([0, 0, 1, 2, 3, randomness.randrange(256)]) for _ in range(80))
        fuzzing.check_reader(data)
        fuzzing.check_client(data)
        await fuzzing.check_listener(data)


def test_a_relayed_call_that_runs_out_of_time_ends_as_the_callers_deadline_would():
    late, early = (status_of(Unavailable("no answer"), now() + left) for left in (0.001, 60))
    assert (late.code, early.code, late.trailers) == (Code.DEADLINE_EXCEEDED, Code.UNAVAILABLE, early.trailers)


def test_only_grpcs_own_noise_about_a_cancelled_call_is_kept_out_of_the_log():
    def is_logged(name, error):
        return logs._is_relevant(logging.makeLogRecord({"name": name, "exc_info": (type(error), error, None)}))

    assert not is_logged("grpc._cython.cygrpc", asyncio.CancelledError())
    assert is_logged("grpc._cython.cygrpc", KeyError())
    assert is_logged("warmside_server", asyncio.CancelledError())
