"""Makes the imports of a server or a sidecar, which are most of its start, cheaper."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_AUTHORITIES = "SSL_CERT_FILE"


@contextmanager
def quickly() -> Iterator[None]:
    """Pause the garbage collector, because imported objects live as long as the process."""
    gc.disable()
    try:
        _import_aiohttp()
        with suppress(ImportError):  # A recent typer loads these only at its first flag, which a standby reads late.
            from pydantic import Field, TypeAdapter  # noqa: F401
        yield
    finally:
        gc.freeze()
        gc.enable()


def _import_aiohttp() -> None:
    """Import it without CA certificates. It would parse them twice, for an HTTP client that neither role uses."""
    before = os.environ.get(_AUTHORITIES)
    os.environ[_AUTHORITIES] = os.devnull
    try:
        import aiohttp  # noqa: F401
    finally:
        if before is None:
            del os.environ[_AUTHORITIES]
        else:
            os.environ[_AUTHORITIES] = before
