"""Becomes a program that cannot outlive its parent: launcher.py PARENT SIGNAL IDENTITY PROGRAM...

It is a script of its own because none of this is safe between fork and exec in a process with threads.
"""

import ctypes
import os
import sys

NOBODY = 65534
_CLONE_NEWUSER = 0x10000000
_PR_SET_PDEATHSIG = 1


def _appear_as_nobody(libc: ctypes.CDLL) -> None:
    """In a user namespace, root has another number, and still owns its files."""
    if libc.unshare(_CLONE_NEWUSER):
        sys.exit("user namespaces are not allowed here")
    for name, content in (("setgroups", "deny"), ("uid_map", f"{NOBODY} 0 1"), ("gid_map", f"{NOBODY} 0 1")):
        with open(f"/proc/self/{name}", "w") as file:
            file.write(content)


def main() -> None:
    parent, signal, identity, *command = sys.argv[1:]
    libc = ctypes.CDLL(None)
    if identity == "mapped":
        _appear_as_nobody(libc)
    elif identity == "nobody":
        os.setgroups([])
        os.setgid(NOBODY)
        os.setuid(NOBODY)
    libc.prctl(_PR_SET_PDEATHSIG, int(signal))  # Last, because a change of identity clears it.
    if os.getppid() == int(parent):
        os.execv(command[0], command)


if __name__ == "__main__":
    main()
