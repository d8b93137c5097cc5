"""A cancelled move of a hash slot leaves keys on the other node. They must not count when they meet the rest again."""

import itertools
from contextlib import ExitStack

import pytest
from redis.crc import key_slot

from tests.support import engines
from tests.support.fleet import Fleet
from tests.support.waiting import until

pytestmark = pytest.mark.deployments

NAMESPACES = (name for name in map(str, itertools.count()) if key_slot(name.encode()) < 5000)
"""The first node has their slots."""
WRITES = {
    "delete": lambda cache: cache.delete("k"),
    "overwrite": lambda cache: cache.set("k", "new"),
    "tag": lambda cache: cache.invalidate("t"),
    "clear": lambda cache: cache.clear(),
}


class Slot:
    def __init__(self, fleet, namespace):
        self._password, self._number = fleet.valkey.password, key_slot(namespace.encode())

    def set(self, *nodes, to):
        for node in nodes:
            node.client.execute_command("CLUSTER", "SETSLOT", self._number, *to)

    def begin_move(self, source, target):
        self.set(target, to=("IMPORTING", source.id))
        self.set(source, to=("MIGRATING", target.id))

    def send_keys(self, source, target, ending=b""):
        names = source.client.execute_command("CLUSTER", "GETKEYSINSLOT", self._number, 100)
        if chosen := [name for name in names if name.endswith(ending)]:
            source.client.migrate("127.0.0.1", target.port, chosen, 0, 5000, replace=True, auth=self._password)

    def move(self, source, target):
        self.begin_move(source, target)
        self.send_keys(source, target)
        self.set(target, source, to=("NODE", target.id))


@pytest.fixture(scope="module")
def cluster(postgres):
    with ExitStack() as stack:
        fleet = stack.enter_context(Fleet(postgres, engines.Cluster(engines.Yard(stack))))
        fleet.only = fleet.server(lease=4)
        yield fleet


@pytest.mark.parametrize("reunion", ["the slot moves after all", "the keys are sent back"])
@pytest.mark.parametrize("stranded", [b"", b":e:k", b":t:t", b":keys"], ids=["all", "entry", "tag", "index"])
@pytest.mark.parametrize("write", WRITES)
def test_no_old_value_comes_back_after_a_cancelled_move(cluster, write, stranded, reunion):
    (source, target, _), namespace = cluster.valkey.nodes, next(NAMESPACES)
    cache, slot = cluster.only.client(namespace), Slot(cluster, namespace)
    cache.set("k", "old", tags=["t"])
    slot.begin_move(source, target)
    slot.send_keys(source, target, stranded)
    slot.set(source, to=["STABLE"])
    WRITES[write](cache)
    if reunion == "the slot moves after all":
        slot.set(target, to=["STABLE"])
        slot.move(source, target)
    else:  # As `redis-cli --cluster fix` does.
        slot.send_keys(target, source)
        slot.set(target, to=["STABLE"])
    assert until(lambda: [cache.get("k")]) in ([None], ["new"])
    cache.set("k", "newest", tags=["t"])
    assert cache.get("k") == "newest"


def test_a_move_empties_only_the_node_that_receives_keys(cluster):
    (source, target, _), moved, staying = cluster.valkey.nodes, next(NAMESPACES), next(NAMESPACES)
    caches = [cluster.only.client(name) for name in (moved, staying)]
    for cache in caches:
        cache.set("k", "kept")
    Slot(cluster, moved).move(source, target)
    assert [until(lambda cache=cache: [cache.get("k")]) for cache in caches] == [[None], ["kept"]]
    assert all(source.client.pttl(key) > 0 for key in source.client.keys(f"*{{{staying}}}*"))
    assert "is over" not in cluster.only.child.output()
