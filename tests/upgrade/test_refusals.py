"""Daemons of different releases refuse each other, each in one line."""

import sys

import pytest

from tests.support.command import complaint, run, warmside
from tests.support.waiting import until
from warmside import Unavailable

pytestmark = pytest.mark.timeout(300)


@pytest.mark.parametrize("older", ["server", "sidecar"])
def test_a_sidecar_and_a_server(fleet, earlier, older):
    fleet.python = earlier if older == "server" else sys.executable
    server = fleet.server()
    fleet.python = earlier if older == "sidecar" else sys.executable
    sidecar = fleet.sidecar(server)
    until(lambda: f"upgrade the {older}" in sidecar.child.output())
    assert (sidecar.child.output().count("earlier Warmside release"), sidecar.is_ready()) == (1, False)
    if older == "server":
        with pytest.raises(Unavailable, match="upgrade the server"):
            sidecar.client().set("k", 1)


def test_two_servers(fleet, earlier):
    fleet.python = earlier
    old = fleet.server()
    assert f"{old.address} is of an earlier Warmside release" in complaint(warmside("server", *fleet.server_flags()), 2)
    old.client("durable").set("k", 1)
    old.child.stop()
    fleet.python = sys.executable
    assert fleet.server().client("durable").get("k") == 1
    refusal = complaint(run(earlier, "-P", "-m", "warmside_cli", "server", *fleet.server_flags()), 2)
    assert refusal.endswith("upgrade it")
