"""gRPC calls on one HTTP/2 connection: what both ends share, and the caller's end. No I/O.

A driver gives `receive` what it reads, writes what `data_to_send` gives, and after either asks `changes` for the
calls that have changed.

* A call whose messages are not taken stops granting window, so its sender has to wait. Other calls go on.
* A bad message ends its own call, and no other.
* A call is known not to have begun only if the other end has said so, by REFUSED_STREAM or GOAWAY.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Generic, TypeVar

import ngh2
from google.protobuf.message import DecodeError
from ngh2 import DataReceived, ResponseReceived, StreamClosed, TrailersReceived

from warmside.wire.limits import MIB
from warmside.wire.method import Method, Response
from warmside.wire.status import Code, RpcError
from warmside.wire.transport import headers
from warmside.wire.transport.framing import MessageReader, prefix_of
from warmside.wire.transport.headers import Header

_MAX_UNREAD_BYTES = MIB
_CONNECTION_WINDOW = 1 << 30
"""Only each stream's window holds a sender back."""
CONFIGURATION = ngh2.Configuration(
    # By default 1,000 quick resets end the connection, and each deadline that expires is one.
    stream_reset_rate_limit=(1 << 60, 1 << 60),
    glitch_rate_limit=(1 << 60, 1 << 60),
)
_CODES_BY_RESET: dict[int, Code] = {
    ngh2.ErrorCode.REFUSED_STREAM: Code.UNAVAILABLE,
    ngh2.ErrorCode.CANCEL: Code.CANCELLED,
    ngh2.ErrorCode.ENHANCE_YOUR_CALM: Code.RESOURCE_EXHAUSTED,
    ngh2.ErrorCode.INADEQUATE_SECURITY: Code.PERMISSION_DENIED,
}


class ProtocolError(ConnectionError):
    """The other end has broken HTTP/2, so the connection is over."""


class Call(MessageReader):
    """The received parts of one call."""

    __slots__ = ("error", "has_ended", "id", "is_closed", "is_paused", "is_sending")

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

    def fail(self, error: RpcError) -> None:
        if not self.has_ended:
            self.has_ended, self.error = True, error


C = TypeVar("C", bound=Call)


class Http2Connection(Generic[C]):
    def __init__(self, role: ngh2.Role, window: int, settings: dict[int, int]) -> None:
        self.calls: dict[int, C] = {}
        self.is_over = False
        """The driver must close the connection after it has written the pending data."""
        self._window = window
        self._h2 = ngh2.Connection(role, CONFIGURATION)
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

    def send(self, call: C, message: bytes) -> None:
        """Send a message. Like all methods that send, it does nothing if the call is over, which `changes` reports."""
        try:
            self._h2.send_data(call.id, prefix_of(message))
            self._h2.send_data(call.id, message)
        except ngh2.NGH2Error:
            call.is_sending = False

    def reset(self, call: C) -> None:
        call.discard()
        call.is_sending, call.has_ended, call.is_closed = False, True, True
        if self.calls.pop(call.id, None):
            with suppress(ngh2.NGH2Error):
                self._h2.reset_stream(call.id)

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

    def start(self, call: C, request_headers: Sequence[Header], message: bytes | None) -> None:
        """Start a call. With a message, that is its only request. Otherwise use `send`."""
        h2 = self._h2
        try:
            call.id = stream = h2.send_request(request_headers)
        except ngh2.NGH2Error:
            self.takes_calls = False
            call.fail(RpcError(Code.UNAVAILABLE, "the connection is closing", sent=False))
            return
        self.calls[stream] = call
        if message is None:
            call.is_sending = True
        else:
            h2.send_data(stream, prefix_of(message))
            h2.send_data(stream, message, end_stream=True)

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
                        call.has_ended, call.error = True, headers.error_in(event.headers)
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
                        call.fail(_error_of(event))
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
        elif isinstance(event, ngh2.GoAwayReceived):
            self.takes_calls = False
        elif isinstance(event, ngh2.ConnectionClosed):
            self.takes_calls, self.is_over = False, True


def _error_of(closed: StreamClosed) -> RpcError:
    was_refused = closed.error_code == ngh2.ErrorCode.REFUSED_STREAM
    details = "it refused the call" if was_refused else f"the call was reset, with HTTP/2 error {closed.error_code}"
    return RpcError(_CODES_BY_RESET.get(closed.error_code, Code.INTERNAL), details, sent=not was_refused)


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
