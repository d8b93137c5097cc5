"""The Java example and its JUnit tests, built in a copy outside the checkout."""

import os
import re
import shutil
import signal
import subprocess
from collections import Counter
from contextlib import suppress
from xml.etree import ElementTree

import pytest

from tests.support.command import ROOT, SCRIPTS

pytestmark = [pytest.mark.java, pytest.mark.timeout(600)]  # The first run downloads Maven's plugins.
FOLDER = ROOT / "clients/java"
SOCKETS = ("fast.sock", "sidecar.sock")
SHARED = {"text": "안녕", "bytes": b"\x00\xff", "json": {"id": 2**53 + 1}}


def run_in(folder, *command, **variables):
    """Returns the output. Maven starts JVMs of its own, so the whole process group is stopped."""
    environment = os.environ | {"PATH": f"{SCRIPTS}{os.pathsep}{os.environ['PATH']}"} | variables
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=folder, env=environment, start_new_session=True, **pipes) as process:
        try:
            printed, errors = process.communicate()
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == 0, printed + errors
    return re.sub(r"\x1b\[\d*m", "", printed)  # Some builds of Maven print colour codes even to a pipe.


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """The tests share one copy, so that the stubs are compiled once."""
    copy = tmp_path_factory.mktemp("java") / "example"
    return shutil.copytree(FOLDER, copy, ignore=shutil.ignore_patterns("target", "protos"))


@pytest.fixture(scope="module")
def readme_output(project, site):
    (site.origin / "film.mp4").write_bytes(b"0123456789")
    [commands] = re.findall(r"```sh\n(.*?)```", (project / "README.md").read_text(), re.DOTALL)
    return run_in(project, "sh", "-ec", commands, WARMSIDE_ADDRESS=str(site.a.address))


def test_the_commands_in_the_readme_run_outside_the_checkout(readme_output, site):
    assert readme_output == "hello\na costly answer\n2345\n"
    python = site.b.client()
    assert (python.get("greeting"), python.get("why")) == ("hello", "a costly answer")


@pytest.mark.usefixtures("readme_output")
def test_stock_grpc_java_passes_the_contract_on_both_sockets(project, site, b, namespace):
    for key, value in SHARED.items():
        b.set(key, value)
    properties = {"runDir": site.a.address, "origin": site.origin, "namespace": namespace}
    flags = [f"-Dwarmside.{name}={value}" for name, value in properties.items()]
    run_in(project, "mvn", "--batch-mode", "test", "-Dprotos=protos", *flags)

    # Maven also succeeds if tests are skipped or not found.
    for name, times in (("ContractTest", len(SOCKETS)), ("CacheTest", 1)):
        source = (project / f"src/test/java/warmside/example/{name}.java").read_text()
        report = ElementTree.parse(project / f"target/surefire-reports/TEST-warmside.example.{name}.xml")
        cases = [case for case in report.iter("testcase") if case.find("skipped") is None]
        passed = Counter(re.match(r"\w+", case.get("name"))[0] for case in cases)
        assert passed
        assert passed == dict.fromkeys(re.findall(r"@Test\s+void (\w+)", source), times)
    for socket in SOCKETS:
        assert {key: b.get(f"{socket}:{key}") for key in SHARED} == SHARED
