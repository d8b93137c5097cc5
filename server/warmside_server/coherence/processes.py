"""Shows that a server has ended, where the machine can tell. That saves a newcomer the wait for its grace."""

import os
from contextlib import suppress
from pathlib import Path

from warmside_server.stores.fleet import Member


def own_process() -> str:
    """The machine's boot, the namespace of process ids, and this process's id and start."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        if start := _start_of(os.getpid()):
            return f"{boot} {os.readlink('/proc/self/ns/pid')} {os.getpid()} {start}"
    return ""


def has_ended(member: Member, own: Member) -> bool:
    """Certain, but known only of a process that shares this one's process ids."""
    if not member.process or member.process.split()[:2] != own.process.split()[:2]:
        return False
    *_, pid, start = member.process.split()
    return not _exists(int(pid)) or _start_of(int(pid)) not in (None, start)


def was_replaced(member: Member, own: Member) -> bool:
    """True if each server advertises an address of its own, as a fleet needs anyway."""
    boots = {each.process.partition(" ")[0] for each in (member, own)}
    is_on_loopback = all(each.address.startswith(("127.", "[::1]", "localhost:")) for each in (member, own))
    return member.address == own.address or (is_on_loopback and len(boots) > 1)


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
