"""What `warmside doctor` finds, and the checks that server and sidecar share."""

import os
import ssl
import stat
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from warmside.errors import Error
from warmside.hosting.ports import bind
from warmside.wire.address import HostPort
from warmside.wire.credentials import File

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
    except Error as error:
        if "in use" in str(error):
            return Finding(
                WARN, flag, f"{address} is in use", f"Fine if this is running already; else give another {flag}"
            )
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
    for file in (Path(file) for file in files if file and os.path.exists(file)):
        if file.stat().st_mode & stat.S_IROTH:
            yield Finding(WARN, "secrets", f"every user can read {file}", f"chmod o-r {file}")


def examine_certificates(*files: File | None) -> Iterator[Finding]:
    for file in dict.fromkeys(filter(None, files)):
        # The standard library has no public way to read a certificate from a file.
        decoded = ssl._ssl._test_decode_cert(os.fspath(file))  # type: ignore[attr-defined]
        days = (ssl.cert_time_to_seconds(decoded["notAfter"]) - time.time()) / 86400
        level = FAIL if days <= 0 else WARN if days < _SOON_DAYS else OK
        text = f"{file} is valid until {decoded['notAfter']}"
        yield Finding(level, "TLS", text, "" if level == OK else "Replace the file; no restart is needed")
