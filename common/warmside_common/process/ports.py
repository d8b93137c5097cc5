"""Binds TCP ports, and finds out who can reach them."""

import errno
import ipaddress
import socket

from warmside.errors import InvalidArgument
from warmside.wire.address import HostPort


class PortInUse(InvalidArgument):
    """Another process listens there."""


def bind(address: HostPort, flag: str) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        return socket.create_server((address.host, address.port), family=family, backlog=1024)
    except OSError as error:
        reason = (error.strerror or str(error)).partition(" (while")[0]
        kind = PortInUse if error.errno == errno.EADDRINUSE else InvalidArgument
        raise kind(f"cannot listen on {address} ({flag}): {reason}") from None


def reachable(address: HostPort) -> HostPort:
    """The address at which other hosts reach a listener."""
    return HostPort(socket.gethostname(), address.port) if address.host in ("0.0.0.0", "::") else address


def is_loopback(address: HostPort) -> bool:
    try:
        found = socket.getaddrinfo(address.host, None)
    except (OSError, UnicodeError):
        return True  # The bind will fail, and its error is clearer.
    return all(ipaddress.ip_address(entry[4][0]).is_loopback for entry in found)
