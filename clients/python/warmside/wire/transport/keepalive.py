"""When to ping a server, and when its connection counts as dead. A Unix socket needs neither.

* The driver calls `tick` every `PING_SECONDS`. The pings keep a firewall from forgetting the connection, and tell the
  server that its caller is there. They are HTTP/2's, because a proxy answers TCP's keepalive by itself.
* Any byte that arrives is a sign of life. So is a backlog that leaves this host, because a ping waits behind it.
* Silence is counted in ticks and not in seconds, so a process that was itself paused does not blame the other end.
"""

import errno
import socket
import struct
import sys
from contextlib import suppress
from typing import Any

from warmside.wire.transport.http2 import ClientConnection

PING_SECONDS = 2.0
_SILENT_TICKS = 3
PING_TIMEOUT_SECONDS = _SILENT_TICKS * PING_SECONDS
SILENCE_SECONDS = PING_SECONDS + PING_TIMEOUT_SECONDS
"""The longest time from a connection's last sign of life to its end."""

_TCP_INFO = struct.Struct("120xQ16xI")
"""`tcpi_bytes_acked` and `tcpi_notsent_bytes`, in Linux's `struct tcp_info`."""


class Keepalive:
    def __init__(self, http2: ClientConnection[Any]) -> None:
        self.has_heard = True
        """The driver sets this whenever it receives something."""
        self._http2 = http2
        self._silent_ticks = self._acknowledged_bytes = self._unsent_bytes = 0

    def tick(self, raw: socket.socket) -> None:
        """Afterwards there may be a ping to send. Raises ConnectionError if the other end has been silent too long."""
        is_draining = self._is_draining(raw)
        self._silent_ticks = 0 if self.has_heard or is_draining else self._silent_ticks + 1
        if self._silent_ticks >= _SILENT_TICKS:
            raise ConnectionError(errno.ETIMEDOUT, f"it has not answered a ping for {PING_TIMEOUT_SECONDS:g} s")
        self.has_heard = False
        self._http2.ping()

    def _is_draining(self, raw: socket.socket) -> bool:
        """Whether the other end has taken bytes that had to wait here. A black hole takes either none or all."""
        had_backlog, acknowledged = self._unsent_bytes > 0, self._acknowledged_bytes
        if sys.platform == "linux":
            with suppress(OSError, struct.error):
                info = raw.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
                self._acknowledged_bytes, self._unsent_bytes = _TCP_INFO.unpack(info)
        return had_backlog and self._acknowledged_bytes > acknowledged
