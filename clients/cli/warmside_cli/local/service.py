"""A server or a sidecar as a child process."""

import json
import os
import re
import signal
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from warmside_cli.local import standby
from warmside_cli.local.child import Child

ANY_PORT = "127.0.0.1:0"


class Service(Child):
    def __init__(
        self,
        role: str,
        settings: Mapping[str, object],
        log: Path,
        descriptors: Sequence[int] = (),
        environment: Mapping[str, str] | None = None,
        python: str = sys.executable,
    ) -> None:
        super().__init__(
            f"the {role}",
            [python, "-P", "-m", "warmside_cli", role],
            log,
            orphan_signal=signal.SIGTERM if role == "sidecar" else signal.SIGKILL,  # A sidecar frees its table.
            environment={**(environment or {}), **variables_for(settings)},
            descriptors=descriptors,
            announces=True,
        )
        self.addresses: dict[str, str] = {}

    def wait_until_ready(self) -> None:
        self.addresses = dict(re.findall(r"\b(grpc|http)=(\S+)", self.announcement().partition(" run_dir=")[0]))


class Standby(Service):
    """Loads its code at once, and does nothing else until it is given its settings."""

    def __init__(self, role: str, log: Path, descriptors: Sequence[int]) -> None:
        theirs, ours = os.pipe()
        self._pipe = os.fdopen(ours, "w")
        with os.fdopen(theirs):
            super().__init__(role, {}, log, [*descriptors, theirs], {standby.VARIABLE: str(theirs)})

    def proceed(self, settings: Mapping[str, object]) -> None:
        with suppress(BrokenPipeError), self._pipe:  # If it has died, `wait_until_ready` reports why.
            json.dump(variables_for(settings), self._pipe)

    def kill(self) -> None:
        self._pipe.close()
        super().kill()


def variables_for(settings: Mapping[str, object]) -> dict[str, str]:
    """Settings travel as variables, because any user can read a process's arguments."""
    return {f"WARMSIDE_{name.upper()}": str(value) for name, value in settings.items() if value is not None}
