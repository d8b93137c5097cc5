"""Leaves the token of `warmside up` where the clients of the same user find it, while the server has its port."""

import hmac
import logging
import secrets
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from warmside.wire import private_tokens
from warmside.wire.address import HostPort

log = logging.getLogger(__name__)


def new_private_token() -> str:
    """Each start has a new one, so that the file of a killed server is of no use to the next owner of its port."""
    return secrets.token_hex(32)


def page_token(private_token: str) -> str:
    """It opens only the HTTP port, because a link ends up in a browser's history and in the arguments of processes."""
    return hmac.digest(private_token.encode(), b"status page", "sha256").hex()[:32]


def page_link(scheme: str, address: str, private_token: str | None) -> str:
    """A browser does not send a fragment to the server."""
    host, port = HostPort.parse(address)
    local = HostPort({"0.0.0.0": private_tokens.LOOPBACK, "::": "::1"}.get(host, host), port)
    return f"{scheme}://{local}/" + (f"#token={page_token(private_token)}" if private_token else "")


@contextmanager
def published(token: str, listener: HostPort) -> Iterator[None]:
    """Enter it only once the port is bound. Before that, clients could send the token to another user's process."""
    folder = private_tokens.folder()
    with suppress(FileExistsError):
        folder.mkdir(mode=0o700)
    with ExitStack() as stack:
        if not private_tokens.is_our_folder(folder):
            log.warning("%s is not this user's alone, so clients of port %d will find no token", folder, listener.port)
        else:
            for ip in _addresses_of(listener.host):
                file = private_tokens.file_for(HostPort(ip, listener.port))
                (draft := file.with_name(f".{file.name}")).write_text(token)
                draft.replace(file)
                stack.callback(file.unlink, missing_ok=True)
        yield


def _addresses_of(host: str) -> list[str]:
    """The IP addresses at which a client on this machine reaches a listener."""
    if host == "0.0.0.0":
        return [host, private_tokens.LOOPBACK]
    if host == "::":
        return [host, "::1"]
    return [host if ":" in host else socket.gethostbyname(host)]
