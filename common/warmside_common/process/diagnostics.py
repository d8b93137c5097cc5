"""The results of `warmside doctor`, and the checks that server and sidecar share."""

import os
import ssl
import stat
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from warmside.errors import Error
from warmside.wire.address import HostPort
from warmside.wire.credentials import SYSTEM, File
from warmside_common.process.ports import PortInUse, bind

OK, WARN, FAIL = "ok", "warn", "FAIL"
_SOON_DAYS = 14


@dataclass(frozen=True)
class Diagnostic:
    level: str
    subject: str
    text: str
    advice: str = ""


def examine_port(address: HostPort, flag: str) -> Diagnostic:
    try:
        bind(address, flag).close()
    except PortInUse:
        return Diagnostic(
            WARN, flag, f"{address} is in use", f"Fine if this is running already; else give another {flag}"
        )
    except Error as error:
        return Diagnostic(FAIL, flag, str(error), "Give an address of this machine, and a port above 1023")
    return Diagnostic(OK, flag, f"{address} is free")


def nearest_existing(folder: Path) -> Path:
    return next(place for place in (folder, *folder.absolute().parents) if os.path.exists(place))


def examine_folder(folder: Path, flag: str) -> Diagnostic:
    try:
        tempfile.TemporaryFile(dir=nearest_existing(folder)).close()
    except OSError as error:
        advice = f"Make it a folder of this user's (uid {os.geteuid()}), or give another {flag}"
        return Diagnostic(FAIL, flag, f"cannot write to {folder}: {error.strerror}", advice)
    return Diagnostic(OK, flag, f"{folder} can be written")


def examine_secrets(*files: File | None) -> Iterator[Diagnostic]:
    for file in _distinct(files):
        if os.path.exists(file) and os.stat(file).st_mode & stat.S_IROTH:
            yield Diagnostic(WARN, "secrets", f"every user can read {file}", f"chmod o-r {file}")


def examine_certificates(own: Iterable[File | None], authorities: Iterable[File | None]) -> Iterator[Diagnostic]:
    """Check expiry. A process's own chain needs every certificate, but one valid authority may be enough."""
    for file in _distinct(own):
        yield _examine_expiry(file, needed=min)
    for file in _distinct(file for file in authorities if file != SYSTEM):
        yield _examine_expiry(file, needed=max)


def _examine_expiry(file: str, needed: Callable[[list[float]], float]) -> Diagnostic:
    try:
        ends = _ends_of_certificates(file)
    except OSError:
        return Diagnostic(FAIL, "TLS", f"{file} holds no certificate that can be read", "Give one in PEM")
    if not ends:
        return Diagnostic(
            WARN, "TLS", f"this Python cannot read when {file} expires", f"openssl x509 -enddate -in {file}"
        )
    first, now = min(ends), time.time()
    level = FAIL if needed(ends) <= now else WARN if first < now + _SOON_DAYS * 86400 else OK
    which = file if first == max(ends) else f"one certificate in {file}"
    text = f"{which} {'is' if first > now else 'was'} valid until {time.strftime('%F %R UTC', time.gmtime(first))}"
    return Diagnostic(level, "TLS", text, "" if level == OK else "Replace it; no restart is needed")


def _ends_of_certificates(file: str) -> list[float]:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(file)
    certificates = context.get_ca_certs()
    # That lists only authorities. The function for other certificates is private, so another Python may lack it.
    with suppress(AttributeError, TypeError):
        certificates.append(ssl._ssl._test_decode_cert(file))  # type: ignore[attr-defined]
    return [ssl.cert_time_to_seconds(str(each["notAfter"])) for each in certificates]


def _distinct(files: Iterable[File | None]) -> list[str]:
    return list(dict.fromkeys(os.path.expanduser(file) for file in files if file))
