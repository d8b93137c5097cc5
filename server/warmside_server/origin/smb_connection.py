"""Adapts smbprotocol's connection to a busy server: it takes any descriptor, and copies less."""

import hmac
import socket
import struct
from contextlib import suppress
from typing import Any

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from smbprotocol.connection import Connection, SigningAlgorithms
from smbprotocol.exceptions import SMBException
from smbprotocol.header import Commands, NtStatus
from smbprotocol.transport import Tcp

_NONCE_OF_AN_ANSWER = struct.Struct("<QI")
_LARGE_FRAME_BYTES = 65536


class _BlockingTcp(Tcp):  # type: ignore[misc]
    """smbprotocol's transport waits in select(), which fails on descriptors above 1,023."""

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


class SmbConnection(Connection):  # type: ignore[misc]
    def __setattr__(self, name: str, value: Any) -> None:
        if name == "transport" and value:  # `connect` has no hook for the transport.
            value = _BlockingTcp(value.server, value.port, value.timeout)
        super().__setattr__(name, value)

    def verify_signature(self, header: Any, session_id: int, force: bool = False) -> None:
        """Replaces smbprotocol's check of a read, which copies the data three times and accepts unsigned responses."""
        if (header["command"].get_value(), header["status"].get_value()) != (
            Commands.SMB2_READ,
            NtStatus.STATUS_SUCCESS,
        ):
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
