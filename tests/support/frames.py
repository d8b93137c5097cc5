"""HTTP/2 frames written by hand, so that a test can send what no library would."""

import socket
import struct

import ngh2

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
DATA, HEADERS, RST_STREAM, SETTINGS, PING, GOAWAY, WINDOW_UPDATE = 0, 1, 3, 4, 6, 7, 8
END_STREAM, END_HEADERS = 1, 4


def frame(kind, flags, stream, payload=b""):
    return len(payload).to_bytes(3, "big") + struct.pack(">BBI", kind, flags, stream) + payload


def headers_frame(stream, fields, flags=0):
    """Each field is a literal of under 127 bytes, which needs no state of HPACK's."""
    block = b"".join(b"\0" + bytes([len(name)]) + name + bytes([len(value)]) + value for name, value in fields)
    return frame(HEADERS, flags | END_HEADERS, stream, block)


def request_fields(path, *more):
    pseudo = (b":method", b"POST"), (b":scheme", b"http"), (b":path", path.encode()), (b":authority", b"localhost")
    return list((dict(pseudo) | {b"content-type": b"application/grpc", b"te": b"trailers"} | dict(more)).items())


def message(content, flag=0, size=None):
    return struct.pack(">BI", flag, len(content) if size is None else size) + content


class RawCaller:
    """Sends any bytes as a call's body, and reads only when it is told to."""

    def __init__(self, path):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(30)
        self.socket.connect(str(path))
        self.http2 = ngh2.Connection(ngh2.Role.CLIENT)
        self.http2.initiate_connection()
        self._fields, self._bodies = {}, {}

    def close(self):
        self.socket.close()

    def start(self, path, body, *fields, end=True):
        stream = self.http2.send_request(request_fields(path, *fields))
        self.http2.send_data(stream, body, end_stream=end)
        self.socket.sendall(self.http2.data_to_send())
        return stream

    def receive(self):
        data = self.socket.recv(1 << 16)
        assert data, "the listener closed the connection"
        self.http2.receive_data(data)
        for event in self.http2.events():
            if isinstance(event, ngh2.ResponseReceived | ngh2.TrailersReceived):
                self._fields.setdefault(event.stream_id, {}).update(event.headers)
            elif isinstance(event, ngh2.DataReceived):
                self._bodies.setdefault(event.stream_id, bytearray()).extend(event.data)
        self.socket.sendall(self.http2.data_to_send())

    def received_bytes(self, stream):
        return len(self._bodies.get(stream, b""))

    def has_ended(self, stream):
        fields = self._fields.get(stream, {})
        return b"grpc-status" in fields or fields.get(b":status", b"200") != b"200"

    def outcome(self, stream):
        """The response's headers and trailers, and its body."""
        while not self.has_ended(stream):
            self.receive()
        return self._fields.pop(stream), bytes(self._bodies.pop(stream, b""))
