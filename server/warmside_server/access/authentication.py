"""Validates a server's TLS and token settings before it listens, and authenticates callers."""

import hmac
import logging
from dataclasses import replace

from warmside.errors import InvalidArgument
from warmside.wire.address import HostPort
from warmside.wire.credentials import Credentials
from warmside_common.process.ports import is_loopback
from warmside_common.process.tls import ListenerTls
from warmside_server.access.guard import Guard
from warmside_server.access.private_token import page_token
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
        _check_listener(access, listen, "--listen", access.tls, "--tls")
        if not is_loopback(http):
            _check_listener(access, http, "--http", access.http_tls, "--http-tls")
        self._page_token = access.private_token and page_token(access.private_token)
        is_mutual = bool(access.http_tls and access.http_tls.client_ca)
        self.http_is_anonymous = not (access.has_tokens or is_mutual)
        self._shows_status = is_mutual or access.insecure
        if not (access.has_tokens or self._shows_status or self._page_token):
            log.warning("the status page is closed: give --token-file, --http-tls-client-ca or --insecure")

    def admit_peers(self, token: str) -> Credentials:
        """Accept the servers' shared token, and return the credentials for calling other servers."""
        if self._tokens:
            self._tokens.admit_peers(token)
        return replace(self.for_peers, token=token)

    def follow_tokens(self) -> None:
        if self.guard:
            self.guard.follow_tokens()

    def monitor(self, token: str) -> Rights | None:
        """The token's rights, if they include the status page. That page names files and users."""
        if self._page_token and hmac.compare_digest(token.encode(errors="replace"), self._page_token.encode()):
            return UNCHECKED
        if not self._tokens:
            return UNCHECKED if self._shows_status else None
        rights = self._tokens.rights_of(token)
        return rights if rights and rights.monitor else None

    def may_scrape(self, token: str) -> bool:
        """Metrics are only counts, so a server that has no tokens asks for none."""
        return not self._tokens or bool(self.monitor(token))


def _check_listener(
    access: AccessSettings, address: HostPort, flag: str, tls: ListenerTls | None, tls_flags: str
) -> None:
    is_local = is_loopback(address)
    if not (access.has_tokens or (tls and tls.client_ca) or access.insecure):
        raise InvalidArgument(
            f"{flag} {address} would be open to {'every user of this machine' if is_local else 'the network'}: "
            f"give --token-file, --tokens-file or {tls_flags}-client-ca, or else --insecure"
        )
    if access.has_tokens and not (tls or is_local):
        log.warning("%s %s has no TLS, so tokens cross the network as plain text", flag, address)
