"""Follows docs/tutorial.md block by block, on free ports and in a temporary home."""

import os
import re
import shutil
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from tests.support.command import ROOT, SCRIPTS, output, run
from tests.support.samba import program
from warmside_cli.local.child import Child, free_port

pytestmark = pytest.mark.long

PAGE = (ROOT / "docs/tutorial.md").read_text()


class Reader:
    def __init__(self, stack):
        self._stack = stack
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="warmside-")))
        self.ports = {str(port): f"127.0.0.1:{free_port()}" for port in range(7400, 7404)}
        self._terminals = []
        self._environment = {
            "PATH": f"{SCRIPTS}:{os.environ['PATH']}",
            "WARMSIDE_ADDRESS": f"{self.folder}/run",
            "WARMSIDE_RUN_DIR": f"{self.folder}/run",
            "WARMSIDE_DATA_DIR": f"{self.folder}/data",
            "WARMSIDE_LISTEN": self.ports["7400"],
            "WARMSIDE_SERVER": self.ports["7400"],
            "WARMSIDE_HTTP": self.ports["7401"],
            "WARMSIDE_SIDECAR_HTTP": self.ports["7402"],
        }

    def blocks(self):
        page = re.sub(r"127\.0\.0\.1:(740\d)", lambda match: self.ports[match[1]], PAGE)
        return re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL)

    def install(self, script):
        checkout = self.folder / "checkout"
        for name in output(run("git", "ls-files", "-z", cwd=ROOT)).split("\0")[:-1]:
            (checkout / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, checkout / name)
        pinned = os.environ | {"PATH": self._environment["PATH"], "PIP_CONSTRAINT": str(ROOT / "constraints.txt")}
        subprocess.run(["bash", "-e", "-c", script], cwd=checkout, env=pinned, check=True)
        self._environment["PATH"] = f"{checkout}/.venv/bin:{os.environ['PATH']}"

    def leave_running(self, script):
        *preparations, last = script.splitlines()
        start = self.folder / "tutorial" if self._terminals else self.folder
        command = [shutil.which("bash"), "-e", "-c", "\n".join([f"cd {start}", *preparations, f"exec {last}"])]
        log = self.folder / f"terminal-{len(self._terminals)}.log"
        self._terminals.append(child := Child(last, command, log, environment=self._environment, announces=True))
        self._stack.callback(child.stop)
        assert "ready" in child.announcement()

    def status_link(self):
        return next(line for line in self._terminals[0].process.stdout if b"Status" in line).split()[1].decode()

    def type_in(self, transcript):
        """Checks what each command prints, and returns the last output."""
        for command, expected in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", transcript, re.MULTILINE):
            printed = output(run("bash", "-c", command, env=self._environment, cwd=self.folder / "tutorial"))
            assert re.fullmatch(re.escape(expected).replace(r"\.\.\.", ".+"), printed), (command, printed)
        return printed.strip()


@pytest.mark.timeout(600)
@pytest.mark.parametrize("installs", [False, pytest.param(True, marks=pytest.mark.deployments)])
def test_the_tutorial(installs):
    program("ffmpeg")
    with ExitStack() as stack:
        reader = Reader(stack)
        (_, installation), *steps = reader.blocks()
        if installs:
            reader.install(installation)
        for language, text in steps:
            if language == "python":
                (reader.folder / "tutorial/shop.py").write_text(text)
            elif language == "sh":
                reader.leave_running(text)
            else:
                url = reader.type_in(text)

        page = stack.enter_context(sync_playwright()).chromium.launch(executable_path=program("chromium")).new_page()
        page.goto(url)
        page.wait_for_function("document.querySelector('video').readyState >= 2")
        page.evaluate("const video = document.querySelector('video'); video.currentTime = 15; video.play()")
        page.wait_for_function("document.querySelector('video').currentTime > 15.2")
        reader.type_in("$ warmside warm film.mp4 > /dev/null\n$ warmside files where | grep -c film.mp4\n1\n")
        page.goto(reader.status_link())
        page.wait_for_selector("#summary:has-text('2 hosts')")
