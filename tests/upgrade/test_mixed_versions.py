"""The last release and the present code, side by side and one after the other."""

import os
import random
import signal
import subprocess
import sys
import tempfile
import unicodedata
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.faults import checker
from tests.faults.world import STREAM_LIMIT, World
from tests.support.command import output, run
from tests.support.fleet import ANY_PORT
from tests.support.waiting import until
from tests.support.web import fetch
from warmside import Client, Error
from warmside.wire.address import FAST_SOCKET_NAME

pytestmark = pytest.mark.timeout(300)


def test_each_client_sidecar_and_server_works_with_the_other_versions(fleet, released):
    pythons, servers, sidecars = (released, sys.executable), [], []
    for fleet.python in pythons:
        servers.append(fleet.server(lease=10))
    for fleet.python in pythons:
        sidecars += fleet.sidecars(*servers)
    assert [(each.address / FAST_SOCKET_NAME).exists() for each in sidecars] == [False, False, True, True]
    addresses = [node.address for node in (*sidecars, *servers)]
    for version, python in enumerate(pythons):
        for at in range(len(addresses)):
            turned = addresses[at:] + addresses[:at]
            assert output(run(python, Path(__file__).with_name("app.py"), f"app-{version}-{at}", *turned)) == "passed\n"


@pytest.mark.parametrize("older", ["server", "sidecar"])
def test_files_on_the_ssd_are_read_and_their_views_counted_beside_an_older_process(fleet, released, older):
    (fleet.origin / "film").write_bytes(content := random.Random(1).randbytes(3 << 20))
    fleet.python = released if older == "server" else sys.executable
    server = fleet.server(version_check=60)
    fleet.python = released if older == "sidecar" else sys.executable
    cache = fleet.sidecar(server).client()
    cache.files.warm("film")
    for views in (3, 6):
        assert [cache.files.open("film").read() for _ in range(3)] == [content] * 3
        assert cache.files.stat("film").views == views


@pytest.mark.parametrize("order", ["servers first", "apps first"])
def test_a_fleet_under_load_is_upgraded_one_process_at_a_time(fleet, released, order):
    fleet.python = released
    world = World(fleet, seed=1, lease=3, ssd=fleet.folder / "ssd", mutant=None)

    def let_every_app_work():
        """Until each has written some hundred lines more."""
        world.wait_until_well()
        journals = [max(fleet.folder.glob(f"{app.host}-*.journal")) for app in world.apps]
        sizes = {journal: journal.stat().st_size for journal in journals}
        until(lambda: all(journal.stat().st_size > size + 20_000 for journal, size in sizes.items()), 60)

    let_every_app_work()
    parts = [*world.servers, *world.sidecars, *world.apps]
    for part in parts if order == "servers first" else reversed(parts):
        part.child.stop()
        part.child.log.write_text("")  # The release may log a bug of its own as it stops.
        part.python = sys.executable
        part.start()
        let_every_app_work()
    operations = world.finish()
    assert (list(checker.check(operations, STREAM_LIMIT)), checker.unexercised(operations)) == ([], set())


@contextmanager
def up(python, folder):
    command = [python, "-P", "-m", "warmside_cli", "up", f"--data-dir={folder}/data", f"--run-dir={folder}/run"]
    command += [f"--origin={folder}/origin", *(f"--{flag}={ANY_PORT}" for flag in ("listen", "http", "sidecar-http"))]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert "ready" in process.stdout.readline()
            with Client(folder / "run") as volatile, Client(folder / "run", "durable") as durable:
                yield volatile, durable
        finally:
            process.send_signal(signal.SIGINT)
    assert process.returncode == 0


def test_a_data_folder_and_an_ssd_of_the_release_open_whole(released):
    randomness = random.Random(1)
    values = {f"k{number}": randomness.randbytes(number * 40) for number in range(300)} | {
        "large": randomness.randbytes(3_000_000),
        "json": {"값": [1, b"\xff"]},
    }
    film, picture = randomness.randbytes(5_000_000), randomness.randbytes(10_000)
    with tempfile.TemporaryDirectory(prefix="warmside-") as name:
        folder = Path(name)
        (folder / "origin").mkdir()
        (folder / "origin/film").write_bytes(film)
        with up(released, folder) as (volatile, durable):
            versions = [cache.set_many(values, tags=["t"]) for cache in (volatile, durable)]
            volatile.files.warm("film")
            volatile.files.put("picture", picture)
            lock = volatile.locks.acquire("job", ttl=600)
            assert volatile.run_once("reward", lambda: volatile.increment("credits", by=7)) == 7
        with up(sys.executable, folder) as (volatile, durable):
            for cache, written in zip((volatile, durable), versions, strict=True):
                found = {
                    key: (each.value, each.version, each.source) for key, each in cache.get_entries(values).items()
                }
                assert found == {key: (value, written[key], "disk") for key, value in values.items()}
                assert {entry.key: entry.value for entry in cache.iter_entries()} == values
                cache.invalidate("t")
                assert cache.get_many(values) == {}
            with volatile.files.stream("film", "kim") as stream, volatile.files.open("picture") as file:
                assert (Path(stream.path).read_bytes() == film, file.read() == picture) == (True, True)
            assert (volatile.run_once("reward", lambda: 0), volatile.increment("credits")) == (7, 8)
            assert volatile.locks.get("job") == lock


def test_old_and_new_apps_share_results_and_records_and_an_old_server_still_starts(fleet, released):
    fleet.server(lease=10)
    fleet.python = released
    old_server = fleet.server(lease=10)
    fleet.python = sys.executable
    sidecar = fleet.sidecar(old_server)
    new_sidecar = fleet.sidecar(fleet.server(lease=10))

    def app(python, node, *keys):
        return output(run(python, Path(__file__).with_name("memoizing_app.py"), node.address, *keys)).splitlines()

    results = "Row(cells=(1, 2)) nan nan"
    assert app(released, sidecar, "old", "guarded") == [results, "old", "guarded", "ordinary score score old guarded"]
    assert app(sys.executable, sidecar, "old", "guarded") == [results, "old", "guarded", "score"]
    assert app(sys.executable, new_sidecar, "old", "new", "nan") == [results, "old", "new", "nan", "new nan"]
    # The old app cannot read a snapshot, so it computes, and does not take the snapshot's bytes for the result.
    assert app(released, new_sidecar, "new", "nan") == [results, "new", "not stored", "score score"]

    steps = new_sidecar.client().idempotency
    steps.release(steps.reserve("cancelled", request={"a": 1}), remember=True)
    assert app(released, old_server, "cancelled")[1] == "not stored"


def test_twins_copies_and_folder_links_across_versions(fleet, released):
    for name in ("봄", unicodedata.normalize("NFD", "봄")):
        (fleet.origin / name).write_text(name)
    new_server = fleet.server(lease=10)
    fleet.python = released
    old_server = fleet.server(lease=10)
    old_host = fleet.sidecar(new_server).client().files
    fleet.python = sys.executable
    new_host = fleet.sidecar(old_server).client().files
    for host in (old_host, new_host):
        for name in os.listdir(fleet.origin):
            assert host.open(name).read() == name.encode()
            host.warm(name)
            assert (host.open(name).read(), host.stat(name).source) == (name.encode(), "disk")
    assert fetch(new_host.url("봄", folder=True)).body == "봄".encode()
    with pytest.raises(Error, match="too old"):
        old_host.url("봄", folder=True)


def test_an_old_server_neither_grants_grace_nor_removes_a_server_that_has_it(fleet, released):
    def graces():
        return sorted(seconds for (seconds,) in fleet.sql("SELECT grace_seconds FROM warmside.servers"))

    proxy = fleet.proxy(fleet.postgres.port)
    new = fleet.server(postgres=fleet.postgres_url_through(proxy), postgres_grace=8)
    until(lambda: fleet.sql("SELECT FROM warmside.servers WHERE grace_seconds > 0 AND beat > 6"))
    proxy.refusing = True
    proxy.cut()
    fleet.python = released
    old = fleet.launch_server()
    until(lambda: "has lapsed" in old.child.output())
    assert new.is_ready()
    assert (old.ready().is_ready(), new.is_ready()) == (True, False)
    proxy.heal()
    until(new.is_ready)
    assert graces() == [0, 0]
