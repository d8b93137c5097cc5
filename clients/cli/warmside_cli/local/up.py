"""`warmside up`: the embedded engines, a server and a sidecar, over one data folder."""

import fcntl
import os
import shlex
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from warmside import Conflict, Error, InvalidArgument
from warmside.wire.address import HostPort, socket_target, usual_run_dir
from warmside_cli.local.child import Child, interrupted_by_signals
from warmside_cli.local.engines import check_installed, start_engines
from warmside_cli.local.service import Service, Standby
from warmside_common.process.folders import owned_folder
from warmside_common.process.ports import bind
from warmside_server.access.private_token import page_link
from warmside_server.settings import AccessSettings, ServerSettings
from warmside_sidecar.memory.files import withdraw
from warmside_sidecar.settings import SidecarSettings

FORMAT_VERSION = 1
_LEFTOVER_SECONDS = 30


def run(
    data_dir: Path,
    server: ServerSettings,
    sidecar: SidecarSettings,
    server_flags: Mapping[str, object],
    sidecar_flags: Mapping[str, object],
) -> None:
    check_installed()
    os.umask(0o077)
    socket_target(run_dir := sidecar.run_dir)
    with suppress(KeyboardInterrupt), interrupted_by_signals(), ExitStack() as stack:
        stack.enter_context(owned_folder(data_dir, "data", sidecar.group))
        check_format(data_dir)
        if not (marker := data_dir / "format").exists() or not marker.stat().st_size:
            marker.write_text(f"{FORMAT_VERSION}\n")
        held = [_children_lock(data_dir, stack)]
        for flag, address in ports_of(server, sidecar).items():
            bind(address, flag).close()

        the_server, the_sidecar = (_standing_by(role, data_dir, held, stack) for role in ("server", "sidecar"))
        valkey, postgres = start_engines(stack, data_dir, held)

        def start(service: Standby, settings: Mapping[str, object]) -> None:
            stack.callback(service.stop)
            service.proceed(settings)
            service.wait_until_ready()

        start(the_server, {**server_flags, "redis": valkey.url, "postgres": postgres.url()})
        stack.callback(_free_table, run_dir)
        start(the_sidecar, {**sidecar_flags, "server": server.advertise or the_server.addresses["grpc"]})
        print(_welcome(data_dir, run_dir, the_server, the_sidecar, server.access), flush=True)
        _supervise([valkey.child, postgres.child, the_server, the_sidecar])


def _standing_by(role: str, data_dir: Path, held: list[int], stack: ExitStack) -> Standby:
    service = Standby(role, data_dir / f"{role}.log", held)
    stack.callback(service.kill)
    return service


def ports_of(server: ServerSettings, sidecar: SidecarSettings) -> dict[str, HostPort]:
    return {"--listen": server.listen, "--http": server.http, "--sidecar-http": sidecar.http}


def check_format(data_dir: Path) -> None:
    marker = data_dir / "format"
    found = marker.read_text().strip() if marker.exists() else ""
    if not found:
        if taken := [name for name in ("postgres", "valkey", "disk") if (data_dir / name).exists()]:
            raise InvalidArgument(f"{data_dir} is not Warmside's, but has a {taken[0]!r}; name another --data-dir")
    elif found != str(FORMAT_VERSION):
        raise InvalidArgument(f"{data_dir} has format {found:.20}, but this Warmside knows only {FORMAT_VERSION}")


def _children_lock(data_dir: Path, stack: ExitStack) -> int:
    """Every child inherits this lock, so taking it waits for the children of a killed `up` to end."""
    lock = os.open(data_dir / "children.lock", os.O_RDWR | os.O_CREAT, 0o600)
    stack.callback(os.close, lock)
    deadline = time.monotonic() + _LEFTOVER_SECONDS
    while time.monotonic() < deadline:
        with suppress(BlockingIOError):
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return lock
        time.sleep(0.02)
    raise Conflict(f"processes of an earlier `warmside up` still use {data_dir}")


def _free_table(run_dir: Path) -> None:
    """Remove the table that a killed sidecar left in memory."""
    with suppress(Error), owned_folder(run_dir, "run"):
        withdraw(run_dir)


def _supervise(children: list[Child]) -> None:
    while True:
        for child in children:
            if child.process.poll() is not None:
                raise child.failure()
        time.sleep(0.1)


def _welcome(data_dir: Path, run_dir: Path, server: Service, sidecar: Service, access: AccessSettings) -> str:
    usual, scheme = run_dir == usual_run_dir(), "https" if access.http_tls else "http"
    export = "" if usual else f"export WARMSIDE_ADDRESS={shlex.quote(str(run_dir))}\n           "
    return f"""Warmside is ready. Ctrl-C stops it.

  Shell    {export}warmside set greeting hello && warmside get greeting
  Python   from warmside import Client; cache = Client({"" if usual else repr(str(run_dir))})
  Status   {page_link(scheme, server.addresses["http"], access.private_token)}
  Sidecar  {run_dir}/fast.sock (gRPC), {scheme}://{sidecar.addresses["http"]}/metrics
  Server   {server.addresses["grpc"]} (gRPC), {scheme}://{server.addresses["http"]}/metrics
  Data     {data_dir} (the logs too)"""
