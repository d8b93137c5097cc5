"""Parts that start side by side, or before what they need."""

import fcntl

from tests.support.command import complaint, warmside
from tests.support.fleet import ANY_PORT
from tests.support.waiting import until


def up(folder, *more):
    ports = [f"--{flag}={ANY_PORT}" for flag in ("listen", "http", "sidecar-http")]
    return warmside("up", f"--data-dir={folder}/data", f"--run-dir={folder}/run", *ports, *more)


def test_a_server_waits_for_postgres(fleet):
    proxy = fleet.proxy(fleet.postgres.port)
    proxy.refusing = True
    server = fleet.launch_server(postgres=fleet.postgres_url_through(proxy))
    until(lambda: "waiting: " in server.child.output())
    proxy.heal()
    assert server.ready().client().set("k", "v")


def test_up_passes_on_its_servers_complaint_and_leaves_no_process(fleet):
    assert "ftp:// is not supported" in complaint(up(fleet.folder, "--origin=ftp://127.0.0.1/films"), 2)
    with open(fleet.folder / "data/children.lock") as inherited_by_every_child:
        fcntl.flock(inherited_by_every_child, fcntl.LOCK_EX | fcntl.LOCK_NB)


def test_up_leaves_a_foreign_folder_alone(fleet):
    (fleet.folder / "data/postgres").mkdir(parents=True)
    assert "is not Warmside's" in complaint(up(fleet.folder), 2)
    assert not list((fleet.folder / "data/postgres").iterdir())
