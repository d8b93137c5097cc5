"""gRPC calls on one HTTP/2 connection: what both ends share, and the caller's end. No I/O.

A driver gives `receive` what it reads, writes what `data_to_send` gives, and after either asks `changes` for the
calls that have changed.

* A call whose messages are not taken stops granting window, so its sender has to wait. Other calls go on.
* A bad message ends its own call, and no other.
* A call is known not to have begun only if the other end has said so, by REFUSED_STREAM or GOAWAY, or if its
  only request has not gone out whole.
* A large request is announced in a header, because grpcio does not tell a handler the size of an unread one.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Generic, TypeVar

import ngh2
from google.protobuf.message import DecodeError
from ngh2 import DataReceived, ResponseReceived, StreamClosed, TrailersReceived

from warmside.wire.limits import MAX_LINK_BYTES, MIB
from warmside.wire.method import Method, Response
from warmside.wire.status import Code, RpcError
from warmside.wire.transport import headers
from warmside.wire.transport.framing import Message, MessageReader, prefix_of
from warmside.wire.transport.headers import Header

SIZE_HEADER = "warmside-request-bytes"
_MAX_UNREAD_BYTES = MIB
_CONNECTION_WINDOW = 1 << 30
"""Only each stream's window holds a sender back."""
CONFIGURATION = ngh2.Configuration(
    # By default 1,000 quick resets end the connection, and each deadline that expires is one.
    stream_reset_rate_limit=(1 << 60, 1 << 60),
    glitch_rate_limit=(1 << 60, 1 << 60),
)
_CODES_BY_RESET: dict[int, Code] = {
    ngh2.ErrorCode.CANCEL: Code.CANCELLED,
    ngh2.ErrorCode.ENHANCE_YOUR_CALM: Code.RESOURCE_EXHAUSTED,
    ngh2.ErrorCode.INADEQUATE_SECURITY: Code.PERMISSION_DENIED,
}


class ProtocolError(ConnectionError):
    """The other end has broken HTTP/2, so the connection is over."""


class Call(MessageReader):
    """The received parts of one call."""

    __slots__ = ("error", "has_ended", "id", "is_closed", "is_paused", "is_sending", "is_unsent")

    def __init__(self) -> None:
        MessageReader.__init__(self)
        self.id = 0
        self.has_ended = False
        """Nothing more will arrive. Messages may still be there to take."""
        self.error: RpcError | None = None
        self.is_sending = False
        """This end has sent its headers, and not yet its end."""
        self.is_paused = False
        self.is_closed = False
        self.is_unsent = False
        """A part of its only request is still here."""

    def fail(self, error: RpcError) -> None:
        if not self.has_ended:
            if self.is_unsent and error.code == Code.UNAVAILABLE:
                error = RpcError(error.code, error.details, error.trailers, sent=False)
            self.has_ended, self.error = True, error


C = TypeVar("C", bound=Call)


class Http2Connection(Generic[C]):
    def __init__(
        self, role: ngh2.Role, window: int, settings: dict[int, int], configuration: ngh2.Configuration = CONFIGURATION
    ) -> None:
        self.calls: dict[int, C] = {}
        self.is_over = False
        """The driver must close the connection after it has written the pending data."""
        self._window = window
        self._h2 = ngh2.Connection(role, configuration)
        self._h2.initiate_connection({ngh2.Setting.INITIAL_WINDOW_SIZE: window, **settings})
        self._h2.set_local_window_size(_CONNECTION_WINDOW)

    def receive(self, data: bytes | memoryview) -> None:
        try:
            self._h2.receive_data(data)
        except ngh2.NGH2Error as error:
            self.is_over = True
            raise ProtocolError(f"it does not speak HTTP/2 as it should: {error}") from None

    def data_to_send(self, max_bytes: int | None = None) -> bytes:
        try:
            return self._h2.data_to_send(max_bytes)
        except ngh2.NGH2Error:
            self.is_over = True
            return b""

    def unsent_bytes(self, call: C) -> int:
        return self._h2.queued_body_size(call.id)

    def take(self, call: C) -> bytes:
        """The call's next message, which must be there. Afterwards there may be data to send."""
        message = call.take()
        if call.is_paused and call.unread_bytes <= _MAX_UNREAD_BYTES:
            self._pause(call, False)
        return message

    def send(self, call: C, message: Message) -> None:
        """Send a message. Like all methods that send, it does nothing if the call is over, which `changes` reports."""
        try:
            self._queue(call.id, message)
        except ngh2.NGH2Error:
            call.is_sending = False

    def reset(self, call: C) -> None:
        call.discard()
        call.is_sending, call.has_ended, call.is_closed = False, True, True
        if self.calls.pop(call.id, None):
            with suppress(ngh2.NGH2Error):
                self._h2.reset_stream(call.id)

    def _queue(self, stream: int, message: Message) -> None:
        self._h2.send_data(stream, prefix_of(message))
        for part in (message,) if isinstance(message, bytes) else message:
            self._h2.send_data(stream, part)

    def _feed(self, call: C, event: DataReceived) -> None:
        try:
            call.feed(event.data)
        except RpcError as error:
            call.fail(error)
            return
        if event.end_stream:
            self._end(call)
        elif call.unread_bytes > _MAX_UNREAD_BYTES and not call.is_paused:
            self._pause(call, True)

    def _end(self, call: C) -> None:
        if call.is_in_a_message:
            call.fail(RpcError(Code.INTERNAL, "the stream ended in the middle of a message"))
        call.has_ended = True

    def _pause(self, call: C, is_paused: bool) -> None:
        call.is_paused = is_paused
        with suppress(ngh2.NGH2Error):  # Data within the window that was already granted may still arrive.
            self._h2.set_local_window_size(0 if is_paused else self._window, stream_id=call.id)


class ClientConnection(Http2Connection[C]):
    def __init__(self) -> None:
        super().__init__(ngh2.Role.CLIENT, 4 * MIB, {ngh2.Setting.ENABLE_PUSH: 0})
        self.is_ready = False
        """The other end's settings have arrived, so it is alive and has accepted any certificate."""
        self.takes_calls = True
        self._awaits_ping = False
        self._unsent: set[C] = set()

    def data_to_send(self, max_bytes: int | None = None) -> bytes:
        data = Http2Connection.data_to_send(self, max_bytes)
        if self._unsent and data:
            for call in [call for call in self._unsent if call.is_closed or not self.unsent_bytes(call)]:
                call.is_unsent = False
                self._unsent.remove(call)
        return data

    def start(self, call: C, request_headers: Sequence[Header], message: bytes | None) -> None:
        """Start a call. With a message, that is its only request. Otherwise use `send`."""
        h2 = self._h2
        if is_large := (size := len(message or b"")) > MAX_LINK_BYTES:
            request_headers = [*request_headers, (SIZE_HEADER.encode(), b"%d" % size)]
        try:
            call.id = stream = h2.send_request(request_headers)
        except ngh2.NGH2Error:
            self.takes_calls = False
            call.fail(RpcError(Code.UNAVAILABLE, "the connection is closing", sent=False))
            return
        self.calls[stream] = call
        if is_large:
            call.is_unsent = True
            self._unsent.add(call)
        if message is None:
            call.is_sending = True
        else:
            h2.send_data(stream, prefix_of(message))
            h2.send_data(stream, message, end_stream=True)

    def ping(self) -> None:
        """One at a time, because pings that queue behind data arrive in a bunch, and gRPC hangs up on those."""
        if not self._awaits_ping:
            self._awaits_ping = True
            with suppress(ngh2.NGH2Error):
                self._h2.ping()

    def end_requests(self, call: C) -> None:
        call.is_sending = False
        with suppress(ngh2.NGH2Error):
            self._h2.end_stream(call.id)

    def changes(self) -> list[C]:
        """The calls that have changed. A call may be listed more than once."""
        calls, changed, answered = self.calls, [], []
        for event in self._h2.events():
            if type(event) is DataReceived:
                if (call := calls.get(event.stream_id)) and not call.has_ended:
                    self._feed(call, event)
                    if event.end_stream:
                        call.error = call.error or headers.error_in(())
                    if call.has_ended:
                        answered.append(call)
                    if call.messages or call.has_ended:
                        changed.append(call)
            elif type(event) is ResponseReceived:
                if call := calls.get(event.stream_id):
                    call.headers = event.headers
                    if event.end_stream or event.headers[0][1] != b"200":
                        if error := headers.error_in(event.headers):
                            call.fail(error)
                        call.has_ended = True
                        answered.append(call)
                        changed.append(call)
            elif type(event) is TrailersReceived:
                if (call := calls.get(event.stream_id)) and not call.has_ended:
                    if event.headers != headers.OK and (error := headers.error_in(event.headers)):
                        call.fail(error)
                    self._end(call)
                    answered.append(call)
                    changed.append(call)
            elif type(event) is StreamClosed:
                if call := calls.pop(event.stream_id, None):
                    call.is_sending, call.is_closed = False, True
                    if not call.has_ended:
                        call.fail(_error_of(event, is_unsent=call.is_unsent))
                        changed.append(call)
            elif type(event) is not ngh2.WindowUpdated:
                self._note(event)
        for call in answered:
            if not call.is_closed:
                self._stop_sending(call)
        return changed

    def _stop_sending(self, call: C) -> None:
        """The answer has arrived before the request's end. Its messages are kept."""
        call.is_sending, call.is_closed = False, True
        del self.calls[call.id]
        with suppress(ngh2.NGH2Error):
            self._h2.reset_stream(call.id)

    def _note(self, event: ngh2.Event) -> None:
        if isinstance(event, ngh2.SettingsReceived):
            self.is_ready = True
        elif isinstance(event, ngh2.PingAcknowledged):
            self._awaits_ping = False
        elif isinstance(event, ngh2.GoAwayReceived):
            self.takes_calls = False
        elif isinstance(event, ngh2.ConnectionClosed):
            self.takes_calls, self.is_over = False, True


def _error_of(closed: StreamClosed, *, is_unsent: bool) -> RpcError:
    if is_unsent or closed.error_code == ngh2.ErrorCode.REFUSED_STREAM:
        return RpcError(Code.UNAVAILABLE, "it refused the call", sent=False)
    details = f"the call was reset, with HTTP/2 error {closed.error_code}"
    return RpcError(_CODES_BY_RESET.get(closed.error_code, Code.INTERNAL), details)


def decode(method: Method[Any, Response], message: bytes) -> Response:
    try:
        return method.decode(message)
    except DecodeError as error:
        raise RpcError(Code.INTERNAL, f"the response is malformed: {error}") from None


def only_response(method: Method[Any, Response], call: Call) -> Response:
    """The response of a unary call that has ended."""
    if call.error:
        raise call.error
    if len(call.messages) != 1:
        raise RpcError(Code.INTERNAL, f"a unary call has one response, not {len(call.messages)}")
    return decode(method, call.take())
