"""A sidecar that starts on a full disk."""

import os
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support.command import output, warmside
from tests.support.waiting import until
from tests.support.web import fetch
from warmside import LimitReached

pytestmark = pytest.mark.long

CONTENT = os.urandom(300_000)


class SmallDisk:
    """A tmpfs in a mount namespace, which lasts as long as its keeper. Only this class's sidecars enter it."""

    def __init__(self, fleet, keeper):
        self._fleet = fleet
        self.folder = Path(f"/proc/{keeper.pid}/root{fleet.folder}/ssd")
        self._python = fleet.folder / "python"
        user = "--user --preserve-credentials" if os.geteuid() else ""
        self._python.write_text(f'#!/bin/sh\nexec nsenter --target {keeper.pid} --mount {user} {sys.executable} "$@"\n')
        self._python.chmod(0o700)

    def sidecar(self, server):
        self._fleet.python = str(self._python)
        return self._fleet.sidecar(server, disk_dir=self._fleet.folder / "ssd/cache", disk="8MiB", disk_floor="2MiB")

    def use_up_bytes(self):
        with suppress(OSError):
            (self.folder / "filler").write_bytes(bytes(17 << 20))

    def use_up_inodes(self):
        with suppress(OSError):
            for number in range(100):
                (self.folder / f"filler-{number}").touch()

    def make_room(self):
        for filler in self.folder.glob("filler*"):
            filler.unlink()

    def content(self):
        return {path: path.read_bytes() for path in (self.folder / "cache").rglob("*") if path.is_file()}


@pytest.fixture
def disk(fleet):
    if not (shutil.which("unshare") and shutil.which("nsenter")):
        pytest.skip("it needs a mount namespace")
    (fleet.folder / "ssd").mkdir()
    script = 'mount -t tmpfs -o size=16m,nr_inodes=50 ssd "$0" && echo && exec cat'
    command = [
        "unshare",
        "--mount",
        *["--map-root-user"] * bool(os.geteuid()),
        "sh",
        "-c",
        script,
        fleet.folder / "ssd",
    ]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as keeper:
        if not keeper.stdout.readline():
            pytest.skip("it needs a mount namespace")
        yield SmallDisk(fleet, keeper)


@pytest.mark.parametrize("fill", [SmallDisk.use_up_bytes, SmallDisk.use_up_inodes])
def test_it_serves_without_its_ssd_and_says_so_until_there_is_room(fleet, disk, fill):
    (fleet.origin / "film").write_bytes(CONTENT)
    server = fleet.server(lease=10)
    fill(disk)
    sidecar = disk.sidecar(server)
    cache = sidecar.client()
    cache.set("k", CONTENT)
    assert (cache.get("k"), fetch(cache.files.url("film")).body) == (CONTENT, CONTENT)
    with pytest.raises(LimitReached, match="disk is full"):
        cache.files.warm("film")
    assert "runs without its SSD" in sidecar.child.log.read_text()
    assert (sidecar.is_ready(), sidecar.http("/health/disk")) == (True, (503, '{"disk": "down"}'))
    until(lambda: "runs without it" in output(warmside("status", env={"WARMSIDE_ADDRESS": server.address})))

    disk.make_room()
    until(lambda: sidecar.http("/health/disk")[0] == 200)
    assert [holding.cached_bytes for holding in cache.files.warm("film")] == [len(CONTENT)]


def test_the_ssd_loses_nothing_but_what_was_deleted_or_changed_meanwhile(fleet, disk):
    for name in ("kept", "deleted"):
        (fleet.origin / name).write_bytes(CONTENT)
    server = fleet.server(lease=10)
    sidecar = disk.sidecar(server)
    cache = sidecar.client()
    cache.set_many({"large": CONTENT, "small": 1, "changed": "old"})
    for name in ("kept", "deleted"):
        cache.files.warm(name)
    sidecar.child.stop()
    before = disk.content()

    disk.use_up_bytes()
    sidecar.start(memory=0)
    cache.set("changed", "new")
    cache.events.publish("content_deleted", "deleted")
    assert (fetch(cache.files.url("kept")).headers["X-Warmside-Source"], cache.get("small")) == ("origin", 1)
    assert disk.content() == before

    disk.make_room()
    until(lambda: [holding.path for holding in cache.files.locate()] == ["kept"])
    response = fetch(cache.files.url("kept"))
    assert (response.headers["X-Warmside-Source"], response.body) == ("disk", CONTENT)
    assert cache.stats().tiers["disk"].cache_size == 3
    assert cache.get_many(["large", "small", "changed"]) == {"large": CONTENT, "small": 1, "changed": "new"}
