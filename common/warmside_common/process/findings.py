"""What `warmside doctor` finds, and the checks that server and sidecar share."""

import os
import ssl
import stat
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from warmside.errors import Error
from warmside.wire.address import HostPort
from warmside.wire.credentials import SYSTEM, File
from warmside_common.process.ports import PortInUse, bind

OK, WARN, FAIL = "ok", "warn", "FAIL"
_SOON_DAYS = 14


@dataclass(frozen=True)
class Finding:
    level: str
    subject: str
    text: str
    advice: str = ""


def examine_port(address: HostPort, flag: str) -> Finding:
    try:
        bind(address, flag).close()
    except PortInUse:
        return Finding(WARN, flag, f"{address} is in use", f"Fine if this is running already; else give another {flag}")
    except Error as error:
        return Finding(FAIL, flag, str(error), "Give an address of this machine, and a port above 1023")
    return Finding(OK, flag, f"{address} is free")


def nearest_existing(folder: Path) -> Path:
    return next(place for place in (folder, *folder.absolute().parents) if os.path.exists(place))


def examine_folder(folder: Path, flag: str) -> Finding:
    try:
        tempfile.TemporaryFile(dir=nearest_existing(folder)).close()
    except OSError as error:
        advice = f"Make it a folder of this user's (uid {os.geteuid()}), or give another {flag}"
        return Finding(FAIL, flag, f"cannot write to {folder}: {error.strerror}", advice)
    return Finding(OK, flag, f"{folder} can be written")


def examine_secrets(*files: File | None) -> Iterator[Finding]:
    for file in _distinct(files):
        if os.path.exists(file) and os.stat(file).st_mode & stat.S_IROTH:
            yield Finding(WARN, "secrets", f"every user can read {file}", f"chmod o-r {file}")


def examine_certificates(own: Iterable[File | None], authorities: Iterable[File | None]) -> Iterator[Finding]:
    """A process's own chain needs each of its links. Of the authorities in a file, one may be enough."""
    for file in _distinct(own):
        yield _examine_expiry(file, needed=min)
    for file in _distinct(file for file in authorities if file != SYSTEM):
        yield _examine_expiry(file, needed=max)


def _examine_expiry(file: str, needed: Callable[[list[float]], float]) -> Finding:
    try:
        ends = _ends_of_certificates(file)
    except OSError:
        return Finding(FAIL, "TLS", f"{file} holds no certificate that can be read", "Give one in PEM")
    first, now = min(ends), time.time()
    level = FAIL if needed(ends) <= now else WARN if first < now + _SOON_DAYS * 86400 else OK
    which = file if first == max(ends) else f"one certificate in {file}"
    text = f"{which} {'is' if first > now else 'was'} valid until {time.strftime('%F %R UTC', time.gmtime(first))}"
    return Finding(level, "TLS", text, "" if level == OK else "Replace it; no restart is needed")


def _ends_of_certificates(file: str) -> list[float]:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(file)
    # The standard library lists only authorities, and has no public way to read another certificate.
    first = ssl._ssl._test_decode_cert(file)  # type: ignore[attr-defined]
    return [ssl.cert_time_to_seconds(str(each["notAfter"])) for each in (first, *context.get_ca_certs())]


def _distinct(files: Iterable[File | None]) -> list[str]:
    return list(dict.fromkeys(os.path.expanduser(file) for file in files if file))
