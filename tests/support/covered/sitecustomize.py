"""Loaded by every process of `make coverage`, so that one which is killed first saves what it measured.

It dies inside the signal's handler, so it cleans up no more than after a plain SIGKILL.
"""

import os
import signal
import subprocess
from contextlib import suppress

import coverage

SAVE_AND_DIE = signal.SIGRTMAX - 1


def save_and_die(*_):
    try:
        coverage.Coverage.current().save()
    finally:
        os.kill(os.getpid(), signal.SIGKILL)


def can_save(pid):
    with open(f"/proc/{pid}/status") as lines:
        status = dict(line.split(":", 1) for line in lines)
    return "stopped" not in status["State"] and int(status["SigCgt"], 16) >> (SAVE_AND_DIE - 1) & 1


def kill(process, original=subprocess.Popen.kill):
    with suppress(OSError, subprocess.TimeoutExpired):
        if process.poll() is None and can_save(process.pid):
            process.send_signal(SAVE_AND_DIE)
            process.wait(5)
    original(process)


if coverage.Coverage.current():
    signal.signal(SAVE_AND_DIE, save_and_die)
    subprocess.Popen.kill = kill
