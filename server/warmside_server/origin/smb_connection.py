"""Adapts smbprotocol's connection to a busy server: it takes any descriptor, can be aborted, and copies less."""

import errno
import hmac
import socket
import struct
import threading
import uuid
from contextlib import suppress
from typing import Any

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from smbprotocol.connection import Connection, Request, SigningAlgorithms
from smbprotocol.exceptions import SMBException
from smbprotocol.header import Commands, NtStatus, SMB2HeaderRequest
from smbprotocol.transport import Tcp

_NONCE_OF_AN_ANSWER = struct.Struct("<QI")
_LARGE_FRAME_BYTES = 65536
_CONNECT_SECONDS = 2.0
_UNSOLICITED = 2**64 - 1


class _BlockingTcp(Tcp):  # type: ignore[misc]
    """smbprotocol's transport waits in select(), which fails on descriptors above 1,023."""

    def __init__(self, server: str, port: int, aborted: threading.Event) -> None:
        super().__init__(server, port)
        self._aborted = aborted
        self.connected = False

    def connect(self) -> None:
        """Keeps trying until it is aborted, because a NAS that is waking up does not answer at first."""
        while not self.connected:
            try:
                self._sock = socket.create_connection((self.server, self.port), _CONNECT_SECONDS)
                self._sock.settimeout(None)
                self._sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self.connected = True
            except OSError as error:
                if not (isinstance(error, TimeoutError) or error.errno == errno.EHOSTUNREACH):
                    raise
            if self._aborted.wait(0 if self.connected else 0.2):
                raise TimeoutError

    def _recv(self, length: int, timeout: float) -> tuple[bytes | memoryview | None, float]:
        data = b""
        with suppress(OSError):
            while len(data) < length and (more := self._sock.recv(length - len(data), socket.MSG_WAITALL)):
                data += more
        if len(data) == length:
            # A view can be sliced into responses without a copy.
            return memoryview(data) if length > _LARGE_FRAME_BYTES else data, timeout
        self.connected = False
        return None, timeout


class _Requests(dict[int, Any]):
    """The NAS may break an oplock that is already given back. smbprotocol would die on that notice."""

    def __missing__(self, message_id: int) -> Any:
        if message_id != _UNSOLICITED:
            raise KeyError(message_id)
        return Request(SMB2HeaderRequest(), None, None)


class SmbConnection(Connection):  # type: ignore[misc]
    def __init__(self, host: str, port: int, *, signed: bool) -> None:
        self._aborted = threading.Event()
        super().__init__(uuid.uuid4(), host, port, require_signing=signed)
        self.outstanding_requests = _Requests()

    def abort(self) -> None:
        """Shut the socket down, from any thread. Nothing else wakes a thread that waits for a response."""
        self._aborted.set()
        with suppress(OSError, AttributeError):
            self.transport._sock.shutdown(socket.SHUT_RDWR)

    def release(self) -> None:
        self.abort()
        with suppress(AttributeError):
            self._t_worker.join()
        with suppress(OSError, AttributeError):
            self.transport._sock.close()

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "transport" and value:  # `connect` has no hook for the transport.
            value = _BlockingTcp(value.server, value.port, self._aborted)
        super().__setattr__(name, value)

    def verify_signature(self, header: Any, session_id: int, force: bool = False) -> None:
        """Replaces smbprotocol's check of a read, which copies the data three times and accepts unsigned responses."""
        kind = header["command"].get_value(), header["status"].get_value()
        if kind != (Commands.SMB2_READ, NtStatus.STATUS_SUCCESS) or not self.require_signing:
            super().verify_signature(header, session_id, force)
            return
        *head, signature, body = (field.pack() for field in header.fields.values())
        signed = b"".join(head) + bytes(len(signature)), body
        expected = self._signature_of(
            signed, self.session_table[session_id].signing_key, header["message_id"].get_value()
        )
        if not hmac.compare_digest(signature, expected):
            raise SMBException("the signature of a read is wrong")

    def _signature_of(self, parts: tuple[bytes, bytes], key: bytes, message_id: int) -> bytes:
        """Avoids copies only for GMAC, which SMB 3.1.1 prefers.

        The other algorithms are too slow for copies to matter.
        """
        if self.signing_algorithm_id == SigningAlgorithms.AES_GMAC:
            gmac = Cipher(algorithms.AES(key), modes.GCM(_NONCE_OF_AN_ANSWER.pack(message_id, 1))).encryptor()
            for part in parts:
                gmac.authenticate_additional_data(part)
            gmac.finalize()
            return gmac.tag
        return bytes(self._generate_signature(b"".join(parts), key, message_id, True, Commands.SMB2_READ))
