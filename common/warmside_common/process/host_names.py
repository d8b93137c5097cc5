"""The names by which a caller without a token may ask for an HTTP port.

A web page can point its own domain at any address, and the browser then lets it read the answers from there (DNS
rebinding). Such a request still has the page's domain in its `Host` header.
"""

import ipaddress
import socket
from collections.abc import Collection
from urllib.parse import urlsplit

from warmside.wire.address import HostPort
from warmside_common.process.ports import is_loopback

_PRIVATE_SUFFIXES = (".internal", ".local", ".svc")


class HostNames:
    def __init__(self, listener: HostPort, more: Collection[str]) -> None:
        self._names = {name.lower().rstrip(".") for name in ("localhost", socket.gethostname(), listener.host, *more)}
        self._is_on_the_network = not is_loopback(listener)

    def admits(self, header: str) -> bool:
        """Nobody on the internet can register a private name. Whoever can on this network can also call the port."""
        try:
            name = (urlsplit(f"//{header}").hostname or "").rstrip(".")
        except ValueError:
            return False
        is_private = "." not in name or name.endswith(_PRIVATE_SUFFIXES)
        return name in self._names or _is_ip(name) or (is_private and self._is_on_the_network)


def _is_ip(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True
