"""Runs the `warmside` command in a fork of a process that has already imported it.

Imports are most of a start, and the suite starts about a thousand servers, sidecars and commands. Each fork is a real
process that runs the real entry point. The tests of `up`, the demo, the docs and `deploy/` start fresh interpreters.
"""

import ctypes
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from multiprocessing import connection

_PR_SET_PDEATHSIG = 1

_context = multiprocessing.get_context("forkserver")
_exit_codes = threading.Lock()  # An exit code can be read from the fork server only once.
enabled = False


def enable():
    global enabled
    enabled = True
    _context.set_forkserver_preload([__name__, "tests.support.preloaded"])


class Forked:
    """The part of `subprocess.Popen` that the tests use. It closes the three files in this process."""

    def __init__(self, arguments, environment, cwd, stdin, stdout, stderr):
        self.args, self.stdout = ["warmside", *arguments], None
        with stdin, stdout, stderr:
            # A Connection is multiprocessing's way to pass a descriptor.
            streams = [connection.Connection(os.dup(file.fileno())) for file in (stdin, stdout, stderr)]
        self._process = _context.Process(target=_become_command, args=(self.args, environment, cwd, streams))
        with _exit_codes:
            self._process.start()
        for stream in streams:
            stream.close()
        self.pid = self._process.pid

    @property
    def returncode(self):
        return self.poll()

    def poll(self):
        with _exit_codes:
            return self._process.exitcode

    def wait(self, timeout=None):
        if self.poll() is None and not connection.wait([self._process.sentinel], timeout):
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def pipe():
    reading, writing = os.pipe()
    return os.fdopen(reading, "rb"), os.fdopen(writing, "wb")


def _become_command(argv, environment, cwd, streams):
    from warmside_cli.main import main

    os.setsid()
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    sys.stdin.close()
    for number, stream in enumerate(streams):
        os.dup2(stream.fileno(), number)
        stream.close()
    os.closerange(3, 1024)  # One of them would keep the fork server alive after pytest has gone.
    sys.stdin, sys.stdout = os.fdopen(0, closefd=False), os.fdopen(1, "w", closefd=False)
    sys.stderr = os.fdopen(2, "w", buffering=1, errors="backslashreplace", closefd=False)
    sys.argv = argv
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    main()
