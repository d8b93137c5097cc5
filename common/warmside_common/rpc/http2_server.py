"""The listener's end of the light transport's HTTP/2 connection, under the rules of `Http2Connection`. No I/O.

A call begins with a small window. A large message gets no more until it is let in, so its sender keeps the rest.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import TypeVar
from urllib.parse import quote

import ngh2
from ngh2 import DataReceived, RequestReceived, StreamClosed, StreamReset, TrailersReceived

from warmside.wire.limits import MAX_LINK_BYTES, MIB
from warmside.wire.status import Code, RpcError
from warmside.wire.transport.framing import ENCODINGS, Message
from warmside.wire.transport.headers import CONTENT_TYPE, OK, Header, of_metadata
from warmside.wire.transport.http2 import CONFIGURATION, Call, Http2Connection

MAX_STREAMS = 50_000
FIRST_WINDOW = 40 * 1024
"""Each waiting request costs this much. A client's batch of 32 values of 1 KiB still fits."""
_CONFIGURATION = replace(CONFIGURATION, auto_window_update=False)
_RESPONSE = ((b":status", b"200"), CONTENT_TYPE, (b"grpc-accept-encoding", b",".join(ENCODINGS)))
_SECONDS_BY_UNIT = {b"H": 3600.0, b"M": 60.0, b"S": 1.0, b"m": 1e-3, b"u": 1e-6, b"n": 1e-9}
_MAX_TIMEOUT_DIGITS = 16
"""Twice the number that gRPC allows."""
_MAX_DETAIL_BYTES = 2400
"""When it is escaped, this is under the 8 KiB of trailers that gRPC clients accept."""
_UNESCAPED = bytes(range(0x20, 0x7F)).replace(b"%", b"")


class IncomingCall(Call):
    __slots__ = ("is_let_in", "unacknowledged_bytes", "window")

    def __init__(self) -> None:
        Call.__init__(self)
        self.is_let_in = False
        """Whether a large message may arrive."""
        self.unacknowledged_bytes = 0
        self.window = FIRST_WINDOW


C = TypeVar("C", bound=IncomingCall)


class ServerConnection(Http2Connection[C]):
    def __init__(self, new_call: type[C]) -> None:
        settings: dict[int, int] = {
            ngh2.Setting.MAX_CONCURRENT_STREAMS: MAX_STREAMS,
            ngh2.Setting.MAX_HEADER_LIST_SIZE: CONFIGURATION.max_inbound_header_list_size,
        }
        super().__init__(ngh2.Role.SERVER, FIRST_WINDOW, settings, _CONFIGURATION)
        self._new_call = new_call

    def changes(self) -> dict[C, None]:
        """The calls that have changed, in order. A call that its caller has reset is closed, even if it is complete."""
        calls = self.calls
        changed: dict[C, None] = {}
        for event in self._h2.events():
            if type(event) is DataReceived:
                if (call := calls.get(event.stream_id)) and not call.has_ended:
                    call.unacknowledged_bytes += len(event.data)
                    self._feed(call, event)
                    self._grant_window(call)
                    changed[call] = None
                else:
                    self._acknowledge(len(event.data), event.stream_id)
            elif type(event) is RequestReceived:
                call = calls[event.stream_id] = self._new_call()
                call.id, call.headers, call.has_ended = event.stream_id, event.headers, event.end_stream
                changed[call] = None
            elif type(event) is StreamClosed or type(event) is StreamReset:
                if call := calls.pop(event.stream_id, None):
                    call.is_closed = call.has_ended = True
                    self._grant_window(call)
                    changed[call] = None
            elif type(event) is TrailersReceived:
                if call := calls.get(event.stream_id):
                    self._end(call)
                    changed[call] = None
            elif type(event) is ngh2.ConnectionClosed:
                self.is_over = True
        return changed

    def let_in(self, call: C) -> None:
        call.is_let_in = True
        self._grant_window(call)

    def reset(self, call: C) -> None:
        super().reset(call)
        self._grant_window(call)

    def answer(self, call: C, message: Message) -> None:
        """Send a whole unary response."""
        h2, stream = self._h2, call.id
        try:
            h2.send_response(stream, _RESPONSE)
            self._queue(stream, message)
            h2.send_trailers(stream, OK)
        except ngh2.NGH2Error:
            return

    def send(self, call: C, message: Message) -> None:
        if not call.is_sending:
            call.is_sending = True
            with suppress(ngh2.NGH2Error):
                self._h2.send_response(call.id, _RESPONSE)
        super().send(call, message)

    def finish(self, call: C, error: RpcError | None) -> None:
        """Send the status. Later data from the caller is dropped."""
        trailers = trailers_of(error) if error else OK
        with suppress(ngh2.NGH2Error):
            if call.is_sending:
                self._h2.send_trailers(call.id, trailers)
            else:
                self._h2.send_response(call.id, [*_RESPONSE, *trailers], end_stream=True)
        call.discard()
        call.is_sending, call.has_ended = False, True
        self._grant_window(call)

    def refuse_content(self, call: C) -> None:
        """Refuse a request that is not gRPC. Its sender would take the status 200 for success."""
        call.discard()
        call.has_ended = True
        self._grant_window(call)
        with suppress(ngh2.NGH2Error):
            self._h2.send_response(call.id, [(b":status", b"415")], end_stream=True)

    def go_away(self) -> None:
        """Accept no more calls, and tell the other end the last one that may have begun."""
        with suppress(ngh2.NGH2Error):
            self._h2.send_goaway()

    def _pause(self, call: C, is_paused: bool) -> None:
        call.is_paused = is_paused
        self._grant_window(call)

    def _grant_window(self, call: C) -> None:
        """Unless the call must wait. One that has ended still gives its bytes back to the connection's window."""
        if not call.has_ended:
            if call.is_paused or (call.arriving_bytes > MAX_LINK_BYTES and not call.is_let_in):
                return
            if (window := min(call.arriving_bytes, MIB)) > call.window:
                call.window = window
                with suppress(ngh2.NGH2Error):
                    self._h2.set_local_window_size(window, stream_id=call.id)
        if size := call.unacknowledged_bytes:
            call.unacknowledged_bytes = 0
            self._acknowledge(size, call.id)

    def _acknowledge(self, size: int, stream: int) -> None:
        try:
            self._h2.acknowledge_received_data(size, stream)
        except ngh2.NGH2Error:
            return


@lru_cache(64)
def timeout_seconds(timeout: bytes | None) -> float:
    if timeout is None:
        return math.inf
    digits, unit = timeout[:-1], timeout[-1:]
    if not (digits.isdigit() and len(digits) <= _MAX_TIMEOUT_DIGITS and unit in _SECONDS_BY_UNIT):
        raise RpcError(Code.INTERNAL, f"grpc-timeout is digits and a unit, not {timeout!r:.40}")
    return int(digits) * _SECONDS_BY_UNIT[unit]


def trailers_of(error: RpcError) -> list[Header]:
    text = error.details.encode(errors="replace")[:_MAX_DETAIL_BYTES].decode(errors="ignore")
    details = quote(text, _UNESCAPED)
    if details != details.strip():  # HTTP/2 forbids a space at either end of a value.
        details = details.replace(" ", "%20")
    return [(b"grpc-status", b"%d" % error.code), (b"grpc-message", details.encode()), *of_metadata(error.trailers)]
