"""TLS for listeners. Each handshake uses the current files."""

import ssl
from dataclasses import dataclass
from pathlib import Path

import grpc

from warmside.errors import InvalidArgument
from warmside.wire.credentials import check_secret_file, read_pem
from warmside_common.process.reloading import Reloading


@dataclass(frozen=True)
class ListenerTls:
    cert: Path
    key: Path
    client_ca: Path | None = None
    """If set, callers must present a certificate that this authority has signed."""

    def for_grpc(self) -> grpc.ServerCredentials:
        latest = Reloading([self.cert, self.key, self.client_ca], self._grpc_configuration)
        in_use = latest.current()

        def if_changed() -> grpc.ServerCertificateConfiguration | None:
            nonlocal in_use
            before, in_use = in_use, latest.current()
            return None if in_use is before else in_use

        return grpc.dynamic_ssl_server_credentials(in_use, if_changed, bool(self.client_ca))  # type: ignore[arg-type]

    def for_http(self) -> ssl.SSLContext:
        latest, first = Reloading([self.cert, self.key, self.client_ca], self._context), self._context()
        first.sni_callback = lambda connection, *_: setattr(connection, "context", latest.current())
        return first

    def _grpc_configuration(self) -> grpc.ServerCertificateConfiguration:
        self._context()  # Validates the files, because gRPC would not say what is wrong.
        pair = read_pem(self.key), read_pem(self.cert)
        return grpc.ssl_server_certificate_configuration([pair], read_pem(self.client_ca) if self.client_ca else None)

    def _context(self) -> ssl.SSLContext:
        check_secret_file(self.key, "the TLS key")
        for file in filter(None, (self.cert, self.key, self.client_ca)):
            read_pem(file)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            context.load_cert_chain(self.cert, self.key, password=b"")
            if self.client_ca:
                context.load_verify_locations(self.client_ca)
                context.verify_mode = ssl.CERT_REQUIRED
        except OSError as error:
            raise InvalidArgument(
                f"{self.cert} and {self.key} are not a certificate and its unencrypted key: {error}"
            ) from None
        return context
