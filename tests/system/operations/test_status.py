"""The fleet's status, when a server cannot give its part, and when a host delays writes."""

import json
import re

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.command import output, warmside
from tests.support.fleet import freeze, thaw
from tests.support.waiting import until

SLOW = 'slow"\n\x1b[31m'


def status_of(server):
    return json.loads(server.http("/status.json")[1])


def delays_in_metrics(server):
    families = {each.name: each for each in text_string_to_metric_families(server.http("/metrics")[1])}
    return {sample.labels["host"]: sample.value for sample in families["warmside_slow_host_seconds"].samples}


def test_a_server_that_does_not_answer_is_listed_without_its_dependencies(fleet):
    asked, other = fleet.servers({}, {}, lease=30)

    def has_answered():
        return {server["address"]: bool(server.get("dependencies")) for server in status_of(asked)["servers"]}

    freeze(other.child)
    try:
        assert has_answered() == {asked.address: True, other.address: False}
    finally:
        thaw(other.child)
    until(lambda: has_answered() == {asked.address: True, other.address: True})


@pytest.mark.long
def test_a_slow_host_that_keeps_its_lease_is_named_also_to_the_writers_server(fleet):
    writers, other = fleet.servers({}, {}, lease=10)
    link = fleet.proxy(other.port)
    slow = fleet.sidecar(link, host_name=SLOW)
    link.delay = 0.2
    for _ in range(4):
        writers.client().invalidate(tags=["any"])

    for server in (writers, other):
        [line] = (line for line in server.child.output().splitlines() if "slow" in line)
        assert re.search(rf"WARNING the host {re.escape(repr(SLOW))}.* took \d\.\d s", line)
    assert (delays_in_metrics(other)[SLOW] > 1, delays_in_metrics(writers)) == (True, {})
    status = status_of(writers)
    assert [(host["name"], host["server"]) for host in status["slow_hosts"]] == [(SLOW, other.address)]
    assert [(alert["name"], SLOW in alert["text"]) for alert in status["alerts"]] == [("WarmsideSlowHost", True)]
    printed = output(warmside("status", "-a", writers.address))
    assert re.search(rf"WARNING: The host slow.*\nslow host .*\nslow\S+ +{other.address} +\d\.\d s", printed, re.DOTALL)
    assert "\x1b" not in printed + writers.child.output() + other.child.output()
    assert slow.metric("warmside_lease_lapses_total") == 0


def test_a_frozen_host_is_still_named_when_it_has_lost_its_lease(fleet):
    server = fleet.server()
    freeze(fleet.sidecar(server, host_name="frozen").child)
    server.client().invalidate(tags=["any"])
    until(lambda: not status_of(server)["hosts"])
    assert [host["name"] for host in status_of(server)["slow_hosts"]] == list(delays_in_metrics(server)) == ["frozen"]
    assert "the host 'frozen' took" in server.child.output()


def test_a_slow_server_is_named_and_its_host_is_not(fleet):
    writers, other = fleet.servers({}, {}, lease=1.5)
    fleet.sidecar(other)
    freeze(other.child)
    writers.client().invalidate(tags=["any"])
    assert f"the server at {other.address} took" in writers.child.output()
    assert "the host" not in writers.child.output()
