"""Shows that a server has ended, where the machine can tell. It only saves a wait, so it errs towards "not sure"."""

import os
from contextlib import suppress
from pathlib import Path

from warmside.wire.address import HostPort
from warmside_common.process.ports import is_loopback
from warmside_server.stores.fleet import Member


def own_process() -> str:
    """The machine's boot, the namespace of process ids, and this process's id and start."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        if start := _start_of(os.getpid()):
            return f"{boot} {os.readlink('/proc/self/ns/pid')} {os.getpid()} {start}"
    return ""


def has_ended(member: Member, own: Member) -> bool:
    if not (member.process and own.process):
        return member.address == own.address
    (boot, namespace, pid, start), (own_boot, own_namespace, *_) = member.process.split(), own.process.split()
    if (boot, namespace) == (own_boot, own_namespace):
        return not _exists(int(pid)) or _start_of(int(pid)) not in (None, start)
    # Servers that know each other by loopback addresses share one machine.
    has_rebooted = boot != own_boot and all(is_loopback(HostPort.parse(each.address)) for each in (member, own))
    return has_rebooted or member.address == own.address


def _exists(pid: int) -> bool:
    """/proc may hide other users' processes."""
    try:
        os.kill(pid, 0)
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True


def _start_of(pid: int) -> str | None:
    """Empty for a process that has ended, but that its parent has not collected yet."""
    try:
        state, *fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return None
    return "" if state == "Z" else fields[18]
