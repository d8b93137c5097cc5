"""Validates a server's TLS and token settings before it listens, and authenticates callers."""

import logging
from dataclasses import replace

from warmside.errors import InvalidArgument
from warmside.wire.address import HostPort
from warmside.wire.credentials import Credentials
from warmside_common.process.ports import is_loopback
from warmside_server.access.guard import Guard
from warmside_server.access.rights import UNCHECKED, Rights
from warmside_server.access.tokens import Tokens
from warmside_server.settings import AccessSettings

log = logging.getLogger(__name__)


class Authentication:
    def __init__(self, access: AccessSettings, listen: HostPort, http: HostPort) -> None:
        self._tokens = Tokens(access) if access.has_tokens else None
        self.guard = Guard(self._tokens) if self._tokens else None
        self.grpc_tls = access.tls.for_grpc() if access.tls else None
        self.http_tls = access.http_tls.for_http() if access.http_tls else None
        self.for_peers = Credentials(access.peer_tls)
        self.for_peers.check()
        listeners = ((listen, "--listen", access.tls, "--tls"), (http, "--http", access.http_tls, "--http-tls"))
        for address, flag, tls, tls_flags in listeners:
            if is_loopback(address) or access.insecure:
                continue
            if not (access.has_tokens or (tls and tls.client_ca)):
                raise InvalidArgument(
                    f"{flag} {address} would be open to the network: "
                    f"give --token-file, --tokens-file or {tls_flags}-client-ca, or else --insecure"
                )
            if not tls:
                log.warning("%s %s has no TLS, so tokens cross the network as plain text", flag, address)

    def admit_peers(self, token: str) -> Credentials:
        """Accept the servers' shared token, and return the credentials for calling other servers."""
        if self._tokens:
            self._tokens.admit_peers(token)
        return replace(self.for_peers, token=token)

    def follow_tokens(self) -> None:
        if self.guard:
            self.guard.follow_tokens()

    def monitor(self, token: str) -> Rights | None:
        """The token's rights, if they include monitoring."""
        rights = self._tokens.rights_of(token) if self._tokens else UNCHECKED
        return rights if rights and rights.monitor else None
