"""A server or a sidecar as a child process."""

import re
import signal
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from warmside_cli.local.child import Child


class Service(Child):
    def __init__(
        self,
        role: str,
        settings: Mapping[str, object],
        log: Path,
        descriptors: Sequence[int] = (),
        environment: Mapping[str, str] | None = None,
    ) -> None:
        # As variables, because any user can read a process's arguments.
        variables = {f"WARMSIDE_{name.upper()}": str(value) for name, value in settings.items() if value is not None}
        super().__init__(
            f"the {role}",
            [sys.executable, "-P", "-m", "warmside_cli", role],
            log,
            orphan_signal=signal.SIGTERM if role == "sidecar" else signal.SIGKILL,  # A sidecar frees its table.
            environment={**(environment or {}), **variables},
            descriptors=descriptors,
            announces=True,
        )
        self.addresses: dict[str, str] = {}

    def wait_until_ready(self) -> None:
        self.addresses = dict(re.findall(r"\b(grpc|http)=(\S+)", self.announcement().partition(" run_dir=")[0]))
