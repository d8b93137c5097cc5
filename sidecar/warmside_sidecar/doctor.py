"""Checks the dependencies of a sidecar with the given settings."""

import os
import shutil
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import aclosing
from dataclasses import replace
from pathlib import Path

import psutil

from warmside.errors import Error
from warmside.wire.address import socket_target
from warmside.wire.table import TABLE_NAME
from warmside_common.process import diagnostics
from warmside_common.process.diagnostics import FAIL, OK, WARN, Diagnostic
from warmside_sidecar.disk.worker import check_budget
from warmside_sidecar.link.servers import ServerAddress, Servers
from warmside_sidecar.link.session import Session
from warmside_sidecar.memory import files as table_files
from warmside_sidecar.settings import SidecarSettings


async def examine(settings: SidecarSettings) -> AsyncIterator[Diagnostic]:
    yield diagnostics.examine_port(settings.http, "--http")
    disk = examine_disk(settings.disk_dir, settings.disk, settings.disk_floor)
    for diagnostic in (*examine_run_dir(settings.run_dir, settings.memory), *disk):
        yield diagnostic
    credentials, listener = settings.credentials, settings.http_tls
    try:
        credentials.check()
        if listener:
            listener.for_http()
    except Error as error:
        yield Diagnostic(FAIL, "access", str(error), "Correct the --token-file or --tls flag that names this file")
        return
    own = (tls.cert for tls in (credentials.tls, listener) if tls)
    authorities = credentials.tls.ca if credentials.tls else None, listener.client_ca if listener else None
    for diagnostic in diagnostics.examine_certificates(own, authorities):
        yield diagnostic
    await (servers := Servers(settings.servers, credentials)).look_up()
    visits = [await _Visit().to(server, settings) for server in servers.all()]
    one_will_do = any(visit.level == OK for visit in visits)
    for visit in visits:
        yield replace(visit, level=WARN) if one_will_do and visit.level == FAIL else visit


def examine_run_dir(folder: Path, memory: int | None) -> Iterator[Diagnostic]:
    try:
        socket_target(folder)
    except Error as error:
        yield Diagnostic(FAIL, "--run-dir", str(error), "Give a shorter --run-dir")
        return
    try:
        table_files.plan(memory or 0, None)
    except Error as error:
        yield Diagnostic(FAIL, "--memory", str(error), "Give another --memory")
        return
    yield diagnostics.examine_folder(folder, "--run-dir")
    place = diagnostics.nearest_existing(folder).resolve()
    mounts = (mount for mount in psutil.disk_partitions(all=True) if place.is_relative_to(mount.mountpoint))
    if max(reversed(list(mounts)), key=lambda mount: len(mount.mountpoint)).fstype != "tmpfs":
        yield Diagnostic(
            WARN, "--run-dir", "it is not on tmpfs, so hits write to a disk", "Use one under /dev/shm or /run"
        )
    in_use = (folder / TABLE_NAME).stat().st_size if os.path.exists(folder / TABLE_NAME) else 0
    if (room := shutil.disk_usage(place).free + in_use) < (memory or 0):
        yield Diagnostic(FAIL, "--memory", f"the run folder has only {room:,} bytes", "Lower it, or enlarge /dev/shm")


def examine_disk(folder: Path, budget: int, floor: int) -> Iterator[Diagnostic]:
    if budget:
        check_budget(budget)
        yield diagnostics.examine_folder(folder, "--disk-dir")
        total, _, free = shutil.disk_usage(diagnostics.nearest_existing(folder))
        if free < floor:
            yield Diagnostic(WARN, "--disk-floor", f"only {free:,} bytes are free, so nothing is cached", "Make room")
        elif total < budget:
            yield Diagnostic(WARN, "--disk", f"the whole disk has only {total:,} bytes", "Lower --disk")


class _Visit:
    """Takes a lease, and gives it back at once."""

    async def to(self, server: ServerAddress, settings: SidecarSettings) -> Diagnostic:
        async with aclosing(Session(server.name, settings.credentials, "warmside doctor", self, server.ip)) as session:
            ending = await session.run()
        if session.lease_seconds:
            return Diagnostic(OK, "--server", f"{session.name} grants a lease")
        if session.was_refused:
            advice = "Give --token-file with a token that has sidecar = true in the server's tokens file"
        else:
            advice = "Start it, check its --listen and any firewall, and use --tls-ca if and only if it has TLS"
        return Diagnostic(FAIL, "--server", f"{session.name}: {ending}", advice)

    def on_lease(self, session: Session, deadline: float) -> None:
        session.leave()

    def on_changes(self, changes: Sequence[object]) -> None:
        pass

    def on_order(self, session: Session, order_id: int, order: object) -> None:
        pass

    def on_end(self, session: Session) -> None:
        pass
