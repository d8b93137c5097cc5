"""Takes a TCP port, or says why not."""

import socket

from warmside.errors import InvalidArgument
from warmside.wire.address import HostPort


def bind(address: HostPort, flag: str) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        return socket.create_server((address.host, address.port), family=family, backlog=1024)
    except OSError as error:
        reason = (error.strerror or str(error)).partition(" (while")[0]
        raise InvalidArgument(f"cannot listen on {address} ({flag}): {reason}") from None


def reachable(address: HostPort) -> HostPort:
    """How others get to a listener."""
    return HostPort(socket.gethostname(), address.port) if address.host in ("0.0.0.0", "::") else address
