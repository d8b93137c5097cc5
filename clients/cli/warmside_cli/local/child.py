"""A child process that is always stopped, and whose failure is one line."""

import os
import select
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from warmside import Error, InvalidArgument, Unavailable
from warmside_cli.local import launcher

_START_SECONDS = 120.0
_STOP_SECONDS = 30.0
_MAX_OLD_LOG_BYTES = 10_000_000
_OWN_ERROR = "warmside: "
_ERRORS = {2: InvalidArgument, 3: Unavailable}


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def inherited_environment() -> dict[str, str]:
    """Without this process's own settings, which would override the child's defaults."""
    return {name: value for name, value in os.environ.items() if not name.startswith(("WARMSIDE_", "PG"))}


@contextmanager
def interrupted_by_signals() -> Iterator[None]:
    """Turn the first stop signal into a KeyboardInterrupt. Later ones must not interrupt the clean-up."""
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    before = {number: signal.getsignal(number) for number in numbers}

    def interrupt(*_: object) -> None:
        for number in numbers:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    for number in numbers:
        if number != signal.SIGHUP or before[number] != signal.SIG_IGN:  # Respect nohup.
            signal.signal(number, interrupt)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class Child:
    """Start it from the main thread: the kernel ends it when the thread that started it ends."""

    def __init__(
        self,
        name: str,
        command: Sequence[object],
        log: Path,
        *,
        stop_signal: int = signal.SIGTERM,
        orphan_signal: int = signal.SIGKILL,
        identity: str = "same",
        environment: Mapping[str, str] | None = None,
        descriptors: Sequence[int] = (),
        announces: bool = False,
    ) -> None:
        self.name = name
        self.log = log
        self._stop_signal = stop_signal
        prefix = [sys.executable, "-I", "-S", launcher.__file__, os.getpid(), int(orphan_signal), identity]
        log.parent.mkdir(parents=True, exist_ok=True)
        with open(log, "wb" if log.exists() and log.stat().st_size > _MAX_OLD_LOG_BYTES else "ab") as output:
            self._log_start = output.tell()
            self.process = subprocess.Popen(
                [str(part) for part in (*prefix, *command)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE if announces else output,
                stderr=output,
                cwd="/",
                env=inherited_environment() | dict(environment or {}),
                pass_fds=descriptors,
                start_new_session=True,  # Ctrl-C is for the parent, which stops its children in order.
            )

    def output(self) -> str:
        return self.log.read_bytes()[self._log_start :].decode(errors="replace")

    def wait_until(self, is_ready: Callable[[], object]) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while not is_ready():
            if self.process.poll() is not None:
                raise self.failure()
            if time.monotonic() > deadline:
                raise Unavailable(f"{self.name} did not start within {_START_SECONDS:g} s; see {self.log}")
            time.sleep(0.01)

    def announcement(self) -> str:
        """The first line of its standard output."""
        stdout = self.process.stdout
        assert stdout
        self.wait_until(lambda: select.select([stdout], [], [], 0)[0])
        if line := stdout.readline():
            return os.fsdecode(line).rstrip("\n")
        self.process.wait()
        raise self.failure()

    def run_to_end(self) -> None:
        try:
            if self.process.wait(_START_SECONDS):
                raise self.failure()
        finally:
            self.stop()

    def failure(self) -> Error:
        code = self.process.returncode
        lines = self.output().strip().splitlines() or [""]
        if lines[-1].startswith(_OWN_ERROR):
            return _ERRORS.get(code, Error)(lines[-1].removeprefix(_OWN_ERROR))
        cause = next((line for line in reversed(lines) if "FATAL" in line or "error" in line), lines[-1])
        ending = f"was killed by signal {-code}" if code < 0 else f"stopped: {cause}"
        return Unavailable(f"{self.name} {ending} (see {self.log})")

    def stop(self) -> None:
        self.process.send_signal(self._stop_signal)
        self.process.send_signal(signal.SIGCONT)
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(_STOP_SECONDS)
        self.kill()

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
        if self.process.stdout:
            self.process.stdout.close()
