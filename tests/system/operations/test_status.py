"""The fleet's status, when a server cannot give its part."""

import json

from tests.support.fleet import freeze, thaw
from tests.support.waiting import until


def test_a_server_that_does_not_answer_is_listed_without_its_dependencies(fleet):
    asked, other = fleet.servers({}, {}, lease=30)

    def has_answered():
        servers = json.loads(asked.http("/status.json")[1])["servers"]
        return {server["address"]: bool(server.get("dependencies")) for server in servers}

    freeze(other.child)
    try:
        assert has_answered() == {asked.address: True, other.address: False}
    finally:
        thaw(other.child)
    until(lambda: has_answered() == {asked.address: True, other.address: True})
