"""`warmside up` on free ports and in a temporary folder."""

import re
import subprocess
import tempfile
from pathlib import Path

import psutil

from tests.support.command import SCRIPTS
from warmside_cli.local.service import ANY_PORT


class Up:
    def __init__(self, stack):
        self._stack = stack
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="warmside-")))
        self.arguments = ["up", f"--data-dir={self.folder}/my data", f"--run-dir={self.folder}/run", "--memory=8MiB"]
        self.arguments += [f"--{flag}={ANY_PORT}" for flag in ("listen", "http", "sidecar-http")]

    def start(self):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        self.process = self._stack.enter_context(subprocess.Popen([SCRIPTS / "warmside", *self.arguments], **pipes))
        self._stack.callback(self.process.terminate)
        assert "ready" in self.process.stdout.readline(), self.process.stderr.read()
        self.family = psutil.Process(self.process.pid).children(recursive=True)
        assert len(self.family) >= 4
        self.welcome = "".join(self.process.stdout.readline() for _ in range(8))
        self.link, self.server = (re.search(rf"{row} +(\S+)", self.welcome)[1] for row in ("Status", "Server"))
