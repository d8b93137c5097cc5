"""Podman with a store of its own, which needs no registry, and a network in this process's own namespace."""

import os
import signal
import subprocess
import sys
from contextlib import suppress

from tests.support.command import ROOT

IMAGE = "localhost/warmside:test"
GATEWAY = "10.89.0.1"
_LIMITS = ("--ulimit=nofile=1024:1024", "--ulimit=nproc=1024:1024")
"""Podman's defaults can be above what this machine allows."""
_ALSO_NEEDED = ("hatchling", "async-timeout")
"""To build the wheel, and for redis-py on Debian's Python 3.11.2."""


class CannotRun(Exception):
    pass


def call(*command, check=True):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=900)
    assert not (check and result.returncode), f"{command}\n{result.stdout[-3000:]}{result.stderr[-3000:]}"
    return result


class Podman:
    def __init__(self, folder):
        self._folder = folder
        places = [f"--{name}={folder / name}" for name in ("root", "runroot", "tmpdir")]
        self._command = ["podman", *places, "--runtime=runc", "--cgroup-manager=cgroupfs", "--events-backend=none"]
        self.addresses, self._health_checks = {}, {}

    def __call__(self, *arguments, check=True):
        return call(*self._command, *arguments, check=check)

    def make_base(self, name):
        """Debian with its own Python stands in for the Dockerfile's base image. Its pip reads a folder of wheels."""
        root = self._folder / "base"
        packages = "--variant=minbase", "--include=python3-venv,python-is-python3"
        if (result := call("debootstrap", *packages, "bookworm", root, check=False)).returncode:
            raise CannotRun(f"debootstrap cannot make a base image: {result.stdout.strip().splitlines()[-1:]}")
        (root / "etc/pip.conf").write_text("[global]\nno-index = true\nfind-links = /wheels\n")
        call("tar", "-C", root, "--exclude=./var/cache/apt", "-cf", self._folder / "base.tar", ".")
        for step in (
            ("import", self._folder / "base.tar", name),
            ("run", "--rm", "--network=none", *_LIMITS, name, "true"),
        ):
            if (result := self(*step, check=False)).returncode:
                raise CannotRun(result.stderr.strip().rpartition("\n")[2])

    def build(self, dockerfile):
        wheels = self._folder / "wheels"
        wanted = "--python-version=3.11", "--only-binary=:all:", "--constraint", ROOT / "constraints.txt"
        call(
            sys.executable, "-m", "pip", "download", "--dest", wheels, *wanted, *_ALSO_NEEDED, f"{ROOT}[server,sidecar]"
        )
        files = "--file", dockerfile, "--ignorefile", f"{dockerfile}.dockerignore", "--volume", f"{wheels}:/wheels:ro"
        self("build", "--pull=never", "--network=none", *_LIMITS, *files, "--tag", IMAGE, ROOT)

    def make_network(self, containers, on_the_gateway):
        """Only call it in a network namespace of its own."""
        call("mkdir", "-p", "/run/netns")
        call("mount", "-t", "tmpfs", "netns", "/run/netns")
        steps = ["link set lo up", "link add hub type bridge", f"address add {GATEWAY}/24 dev hub", "link set hub up"]
        self.addresses = dict.fromkeys(on_the_gateway, GATEWAY)
        for number, name in enumerate(containers, start=2):
            self.addresses[name] = address = f"{GATEWAY[:-1]}{number}"
            steps += [f"netns add {name}", f"link add port{number} type veth peer name eth0 netns {name}"]
            steps += [f"link set port{number} master hub up", f"-n {name} address add {address}/24 dev eth0"]
            steps += [f"-n {name} link set {device} up" for device in ("lo", "eth0")]
        for step in steps:
            call("ip", *step.split())

    def make_volume(self, name, definition):
        options = []
        if mount := (definition or {}).get("driver_opts"):  # Podman would take a tmpfs's size for a disk quota.
            (folder := self._folder / name).mkdir(exist_ok=True)
            call("mount", "-t", mount["type"], "-o", mount["o"], mount["device"], folder)
            options = ["--opt=type=none", "--opt=o=bind", f"--opt=device={folder}"]
        self("volume", "create", *options, name)

    def start(self, name, service):
        """Run a service as Compose describes it. Docker gives a read-only container no /tmp, so neither does this."""
        flags = [f"--env={key}={value}" for key, value in service.get("environment", {}).items()]
        for key, flag in (
            ("volumes", "volume"),
            ("cap_drop", "cap-drop"),
            ("security_opt", "security-opt"),
            ("group_add", "group-add"),
        ):
            flags += [f"--{flag}={value}" for value in service.get(key, ())]
        flags += [f"--{key}={service[key]}" for key in ("user", "entrypoint") if key in service]
        flags += ["--read-only", "--read-only-tmpfs=false"] * service.get("read_only", False)
        if check := service.get("healthcheck"):
            _, *self._health_checks[name] = check["test"]
        network = [f"--network=ns:/run/netns/{name}" if name in self.addresses else "--network=none"]
        network += [f"--add-host={host}:{address}" for host, address in self.addresses.items()]
        self(
            "run", "--detach", "--pull=never", f"--name={name}", *_LIMITS, *network, *flags, IMAGE, *service["command"]
        )

    def is_healthy(self, name):
        """Runs the check itself, because podman splits the arguments of its own at spaces."""
        return not self("exec", name, *self._health_checks[name], check=False).returncode

    def while_frozen(self, frozen, name, code):
        """Run Python code that prints a line and then reads one. In between, another container is frozen."""
        pid = int(self("inspect", "--format={{.State.Pid}}", frozen).stdout)
        command = [*self._command, "exec", "--interactive", name, "python", "-c", code]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
            process.stdout.readline()
            os.kill(pid, signal.SIGSTOP)
            try:
                return process.communicate("\n", timeout=60)[0].strip()
            finally:
                os.kill(pid, signal.SIGCONT)

    def logs(self, name):
        result = self("logs", name, check=False)
        return result.stdout + result.stderr

    def remove_containers(self):
        with suppress(OSError):
            self("rm", "--all", "--force", "--time=5", check=False)
