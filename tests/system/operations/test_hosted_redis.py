"""A Redis behind a provider's proxy, which shows nothing in INFO that a failover would change."""

import re
from contextlib import suppress

import pytest
import redis

from tests.support.command import output, warmside
from tests.support.fleet import freeze, thaw
from tests.support.waiting import until
from warmside import Unavailable

pytestmark = pytest.mark.breaks_stores
HIDDEN = re.compile(rb"(?<=\n)(master_replid2?|total_net_repl_input_bytes|server_time_usec):")


def disguised(reply):
    """The length stays, so that the reply is still well formed."""
    reply = re.sub(rb"\nrun_id:\w{40}", b"\nrun_id:" + b"1" * 40, reply)
    return HIDDEN.sub(lambda field: b"x" * len(field[1]) + b":", reply)


@pytest.fixture
def hosted(fleet):
    fleet.front, fleet.url = fleet.redis_proxy()
    fleet.front.rewrite = disguised
    return fleet


def replica_of(fleet):
    """Returns a function that gives a Redis the keys of this moment, in one step."""
    keys = {key: dump for key in fleet.redis.scan_iter() if (dump := fleet.redis.dump(key))}

    def fill(client):
        steps = client.pipeline().flushall()
        for key, dump in keys.items():
            steps.restore(key, 0, dump)
        steps.execute()

    return fill


def test_it_keeps_its_values_while_nothing_happens_to_it(hosted):
    first = hosted.server(redis=hosted.url)
    first.client().set("k", "v")
    second = hosted.server(redis=hosted.url)
    output(warmside("doctor", "server", *hosted.server_flags(redis=hosted.url)))
    first.child.stop()
    assert (second.client().get("k"), first.start().client().get("k")) == ("v", "v")
    assert hosted.sql("SELECT epoch FROM warmside.fleet") == [(1,)]
    for server in (first, second):
        server.child.stop()
    assert first.start().client().get("k") == "v"


@pytest.mark.parametrize("connections", ["stay open", "are cut", "stay on the old primary"])
def test_a_failover_brings_no_old_value_back(hosted, connections):
    first, second = hosted.servers({}, {}, redis=hosted.url, lease=4)
    successor = hosted.new_valkey(password=hosted.valkey.password)
    writer, reader = first.client(), second.client()
    until(lambda: writer.set("k", "old") and reader.get("k"))
    fill = replica_of(hosted)
    writer.set("k", "new")
    freeze(first.child)  # So that the reader has to notice by itself.
    if connections == "stay open":
        fill(hosted.redis)
    else:
        with redis.Redis.from_url(successor.url) as client:
            fill(client)
        hosted.front.target = successor.port
        if connections == "are cut":
            hosted.front.cut()
        else:
            hosted.redis.client_kill_filter(_id=data_connection(hosted, reader))
    with suppress(Unavailable):
        assert reader.get("k") != "old"
    thaw(first.child)
    if connections == "stay on the old primary":
        hosted.valkey.child.kill()
    until(lambda: writer.set("other", "works") and reader.get("other"))
    assert (writer.get("k"), reader.get("k")) == (None, None)


def data_connection(fleet, cache):
    """The id of the connection on which a server reads."""
    with fleet.redis.monitor() as monitor:
        cache.get("probe")
        port = next(each for each in monitor.listen() if "probe" in each["command"].split())["client_port"]
    return next(each["id"] for each in fleet.redis.client_list() if each["addr"].endswith(f":{port}"))


def test_a_failover_while_no_server_runs_brings_no_old_value_back(hosted):
    server = hosted.server(redis=hosted.url)
    server.client().set("k", "old")
    fill = replica_of(hosted)
    server.client().set("k", "new")
    server.child.kill()
    fill(hosted.redis)
    assert server.start().client().get("k") is None
