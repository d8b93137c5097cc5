"""The server's rules for holders and for other servers, on a fake clock."""

from dataclasses import replace

import pytest

from warmside.v1 import link_pb2 as pb
from warmside_server.coherence.directory import Directory, Holder
from warmside_server.coherence.roster import Member, Roster
from warmside_server.stores.base import StoreClock
from warmside_server.stores.redis.identity import RedisIdentity, Run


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


def test_a_server_lapses_when_its_beat_has_stood_still_for_its_lease():
    roster, other = Roster("me"), Member("other", "", lease=3, term=1, beat=7, seen=1)
    roster.observe([other, replace(other, id="me")], now=10)
    roster.observe([other], now=12)
    assert (roster.condemn_lapsed(12.9), roster.condemn_lapsed(13), roster.next_lapse()) == ([], [other], 13)
    roster.observe([replace(other, beat=8)], now=12.5)
    assert roster.condemn_lapsed(15.4) == []
    assert (roster.all_have_seen(1), roster.all_have_seen(2)) == (True, False)


def test_a_slow_reading_does_not_move_the_store_clock_back():
    clock = StoreClock()
    clock.observe(1000, sent=10, received=10)
    clock.observe(1001, sent=11, received=15)
    assert clock.milliseconds_at(20) == 1_010_000
    clock.observe(500, sent=16, received=16)
    assert clock.milliseconds_at(20) == 504_000


def test_a_server_with_grace_lapses_a_lease_after_its_last_grant_or_its_fence():
    roster, known = Roster("me"), Member("known", "", lease=3, term=1, beat=7, seen=1, grace=300, granters=["me"])
    stranger = replace(known, id="stranger", granters=[])
    roster.observe([known, stranger], now=10)
    assert (roster.grant_grace("known", 1, now=20), roster.grant_grace("known", 2, now=20)) == (True, False)
    assert (roster.condemn_lapsed(22.9), roster.in_doubt(), roster.condemn_lapsed(23)) == ([], [stranger], [known])
    assert not roster.grant_grace("known", 1, now=23)
    roster.note_fenced(stranger, now=100)
    assert (roster.condemn_lapsed(102.9), roster.condemn_lapsed(103)) == ([known], [known, stranger])


@pytest.mark.parametrize(
    ("later", "continues"),
    [
        (Run("run", "first", 0, was_promoted=True), True),
        (Run("run", "second", 0), True),
        (Run("run", "second", 0, was_promoted=True), False),
        (Run("run", "second", 500), False),
        (Run("another run", "first"), False),
    ],
)
def test_whether_a_primary_has_lost_nothing(later, continues):
    assert RedisIdentity([later]).continues(RedisIdentity.parse("run/first/0")) == continues


@pytest.mark.parametrize("hidden", [None, "master_replid2", "total_net_repl_input_bytes"])
def test_a_new_replication_id_is_harmless_only_with_proof(hidden):
    info = {"run_id": "run", "master_replid": "b", "master_replid2": "000", "total_net_repl_input_bytes": "0"}
    shown = {name: value for name, value in info.items() if name != hidden}
    assert Run.of(shown).continues(Run("run", "a")) == (hidden is None)
