"""The server's rules for holders, on a fake clock."""

import pytest

from warmside.v1 import link_pb2 as pb
from warmside_server.coherence.directory import Directory, Holder


class World:
    def __init__(self, capacity=1000):
        self.time = 0.0
        self.directory = Directory(capacity, lambda: self.time)

    def holder(self, *keys):
        sent = []
        holder = Holder(
            lambda _, changes: sent.append([change.name for change in changes]), lambda: None, self.time + 3
        )
        holder.sent = sent
        self.directory.admit(holder)
        self.directory.register(holder, "n", keys, 1)
        return holder

    def write(self, name, kind=pb.CHANGE_KIND_SET, writer=None):
        settled = []
        changes = [pb.Change(kind=kind, namespace="n", name=name)]
        self.directory.invalidate(changes, lambda pending: pending or settled.append(1), writer)
        return settled

    def advance(self, time):
        self.time = time
        self.directory.expire()


@pytest.fixture
def world():
    return World()


def test_a_write_waits_for_every_holder_but_the_writer(world):
    writer, first, second, bystander = world.holder("k"), world.holder("k"), world.holder("k"), world.holder("j")
    settled = world.write("k", writer=writer)
    assert (writer.sent, first.sent, bystander.sent) == ([], [["k"]], [])
    world.directory.acknowledge(first, 1)
    assert not settled
    world.directory.remove(second)
    assert settled == [1]
    assert world.directory.size == 2


def test_each_key_of_a_batch_waits_only_for_its_own_holders(world):
    first, second, dead, reports = world.holder("a", "b"), world.holder("b"), world.holder("c"), []
    changes = [pb.Change(kind=pb.CHANGE_KIND_SET, namespace="n", name=name) for name in "abcd"]
    world.directory.invalidate(changes, reports.append)
    assert (first.sent, second.sent, dead.sent) == ([["a", "b"]], [["b"]], [["c"]])
    world.directory.acknowledge(first, 1)
    world.directory.acknowledge(second, 1)
    world.advance(3)
    assert reports == [0b0111, 0b0110, 0b0100, 0]


def test_a_removed_holder_leaves_nothing_behind(world):
    stays, leaves = world.holder("0"), world.holder(*map(str, range(30_000)))
    world.directory.remove(leaves)
    assert world.write("1")
    for _ in range(2):
        world.advance(1)
    assert world.directory._holders_of == {"n\x000": (stays,)}


def test_a_tag_goes_to_everyone(world):
    writer = world.holder()
    assert not world.write("t", pb.CHANGE_KIND_TAG, writer)
    assert writer.sent == [["t"]]


def test_a_second_write_waits_for_the_same_holder(world):
    holder = world.holder("k")
    first, second = world.write("k"), world.write("k")
    world.directory.acknowledge(holder, 1)
    assert (first, second) == ([1], [])
    world.directory.acknowledge(holder, 2)
    assert second
    assert world.write("k")


def test_an_acknowledgement_spares_a_newer_registration(world):
    holder = world.holder("k")
    world.write("k")
    world.directory.register(holder, "n", ["k"], 2)
    world.directory.acknowledge(holder, 1)
    assert not world.write("k")


def test_heartbeats_without_acknowledgements_delay_a_write_by_one_lease_at_most(world):
    holder = world.holder("k", "j")
    settled = world.write("k")
    world.advance(2.9)
    assert world.directory.renew(holder, 5.9)
    assert not settled
    world.advance(3)
    assert settled
    assert not world.directory.renew(holder, 6)
    later = world.write("j")  # The renewal may have reached it, so it is still waited for.
    world.advance(5.8)
    assert not later
    world.advance(5.9)
    assert later
    assert not world.directory.holders


def test_a_lapsed_lease_is_never_renewed(world):
    holder = world.holder()
    world.time = 3
    assert not world.directory.renew(holder, 6)


def test_a_full_directory_evicts_the_oldest_of_the_largest_holder():
    world = World(capacity=4)
    small, large = world.holder("x"), world.holder("a", "b", "c")
    world.directory.register(large, "n", ["a", "d"], 2)
    world.directory.register(large, "n", ["e"], 3)
    assert (small.sent, large.sent) == ([], [["b"]])
    assert not world.write("b")
    world.directory.acknowledge(large, 2)
    assert large.sent[-1] == ["c"]
    world.directory.acknowledge(large, 3)
    assert world.directory.size == 4
