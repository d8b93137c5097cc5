"""The shared table: the sidecar's writer against the client's reader, with no server."""

import itertools
import lzma
import multiprocessing
import random
import struct
import tracemalloc
from collections import OrderedDict

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.memory import Host
from tests.support.s3fifo import s3fifo_hit_ratio
from tests.support.shared_data import public_data
from warmside._local import shared_memory
from warmside._local.shared_memory import MappedTable, SharedMemory
from warmside.wire.clock import now
from warmside.wire.table import PIECE, UNIT
from warmside_sidecar.memory import files, stamps
from warmside_sidecar.memory.arena import Arena
from warmside_sidecar.memory.eviction import POLICIES


@given(st.lists(st.one_of(st.integers(1, 3000), st.integers(-50, 0)), max_size=200))
def test_the_arena_never_hands_out_a_unit_twice_and_loses_none(steps):
    arena, held = Arena(10, 200), []
    for step in steps:
        if 0 < step <= arena.room:
            held.append(arena.allocate(step))
            assert sum(length * UNIT - PIECE.size for _, length in held[-1]) >= step
        elif held:
            for extent in held.pop(step % len(held)):
                arena.release(*extent)
        units = [unit for extents in held for start, length in extents for unit in range(start, start + length)]
        assert len(units) == len(set(units) & set(range(10, 210))) == 200 - arena.free_units
    for extent in itertools.chain(*held):
        arena.release(*extent)
    assert arena.allocate(arena.room) == [(10, 200)]


@pytest.mark.parametrize("sizes", [(40,), (40, 300, 1000), (100, 8000, 8100, 8200, 30_000)])
def test_many_holes_merge_into_one_again(sizes):
    arena, chance, held, taken = Arena(3, 10_000), random.Random(4), [], set()
    for share in (0.5, 0.9, 0.3, 1):
        while (size := chance.choice(sizes)) <= arena.room:
            held.append(arena.allocate(size))
            taken.update(unit for start, length in held[-1] for unit in range(start, start + length))
        assert len(taken) == 10_000 - arena.free_units
        chance.shuffle(held)
        for _ in range(int(share * len(held))):
            for start, length in held.pop():
                arena.release(start, length)
                taken.difference_update(range(start, start + length))
    assert arena.allocate(arena.room) == [(3, 10_000)]


def test_no_release_goes_through_all_the_holes_of_a_large_arena():
    class Counting(Arena):
        looks = 0

        def _length_from(self, start):
            self.looks += 1
            return super()._length_from(start)

    records, units = 8192, 1024
    arena, most = Counting(1, records * units), 0
    held = [arena.allocate(units * UNIT - PIECE.size)[0] for _ in range(records)]
    for extent in held[::2] + random.Random(5).sample(held[1::2], records // 2):
        arena.looks = 0
        arena.release(*extent)
        most = max(most, arena.looks)
    assert most < records // 8
    assert arena.allocate(arena.room) == [(1, records * units)]


@pytest.mark.parametrize("eviction", POLICIES)
def test_the_heap_stays_within_its_plan_when_the_table_is_full_of_holes(eviction):
    def full_of_holes():
        host = Host(1 << 20, eviction=eviction)
        for number in range(host.layout.entries):
            host.put(str(number), bytes(300))
        for number in range(0, host.layout.entries, 2):
            host.tier.drop("n", str(number))
        return host

    full_of_holes()  # What the interpreter, or coverage, sets up for code that first runs is not the table's.
    tracemalloc.start()
    try:
        host = full_of_holes()
        used = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert used < files.heap_bytes(1 << 20, host.layout.entries, host.layout.slots, eviction) + 50_000


@given(st.lists(st.tuples(st.sampled_from(["put", "put", "get", "drop"]), st.sampled_from("abcdefgh")), min_size=50))
def test_lru_is_exact(steps):
    host, model = Host(entries=4, eviction="lru"), OrderedDict()
    for number, (action, key) in enumerate(steps):
        if action == "get":
            assert host.get(key) == model.get(key)
            if key in model:
                model.move_to_end(key)
            continue
        model.pop(key, None)
        if action == "drop":
            host.tier.drop("n", key)
        else:
            model[key] = bytes([number % 256])
            host.put(key, model[key])
            if len(model) > 4:
                model.popitem(last=False)
        assert {key for key in "abcdefgh" if host.tier.recall("n", key)} == set(model)


@pytest.mark.parametrize("eviction", POLICIES)
def test_every_entry_is_either_readable_or_reported_as_evicted(eviction):
    host, chance, model = Host(256 << 10, eviction=eviction), random.Random(1), {}
    host.tier.on_evicted = lambda namespace, key, registration: model.pop(key)
    for step in range(8000):
        key = str(int(chance.paretovariate(0.3)) % 2000)
        assert host.get(key) == model.get(key)
        if chance.random() < 0.6:
            data = chance.randbytes(chance.choice([0, 100, 100, 100, 1000, 30_000 if step % 40 == 0 else 10]))
            assert host.put(key, data)
            model[key] = data
    assert {key: host.get(key) for key in model} == model
    assert host.tier.count("n") == len(model) > 100


@pytest.mark.parametrize("eviction", POLICIES)
@pytest.mark.parametrize("read", [True, False])
def test_a_shift_from_small_to_large_values_uses_the_whole_budget(eviction, read):
    host = Host(4 << 20, eviction=eviction)
    for number in range(10_000):
        host.put(f"small{number}", bytes(100))
        host.get(f"small{number // 3 * 3}")
    for number in range(200):
        host.put(f"large{number}", bytes(50_000))
        assert not read or host.get(f"large{number}") == bytes(50_000)
    assert host.tier.used_bytes > 0.85 * (4 << 20)
    assert not host.put("too large", bytes(3 << 20))


def test_what_makes_a_hit_a_miss():
    host = Host()
    validity = host.tier.validity
    for spoil in (
        lambda: validity.set_lease(now()),
        validity.bump_all_generations,
        lambda: validity.bump_generation("n"),
        lambda: validity.bump_generation("n", "t"),
        lambda: host.put("k", b"v", lifetime=0),
        lambda: host.tier.drop("n", "k"),
    ):
        validity.set_lease(now() + 1000)
        host.put("k", b"v", ["t", "u"])
        assert host.get("k") == host.tier.hit("n", "k").value.data == b"v"
        assert MappedTable(host.folder, "other").find("k") is None
        spoil()
        assert (host.get("k"), host.tier.hit("n", "k")) == (None, None)


def test_tags_that_share_a_generation_do_not_cancel_out():
    host = Host(64 << 10)
    tags = (f"t{number}" for number in itertools.count())
    for bucket in (host.layout.bucket("n"), host.layout.bucket("n", "t")):
        alike = list(itertools.islice((tag for tag in tags if host.layout.bucket("n", tag) == bucket), 2))
        host.put("k", b"v", alike)
        assert host.get("k") == b"v"
        host.tier.validity.bump_generation("n", alike[0])
        assert host.get("k") is None


def test_tidying_frees_what_has_expired_or_was_cleared():
    host = Host()
    host.put("cleared")
    host.tier.clear("n")
    host.put("expired", lifetime=0)
    host.put("live")
    host.tier.sweep()
    assert [key for key in ("cleared", "expired", "live") if host.tier.recall("n", key)] == ["live"]
    assert host.tier.count("n") == 1


@pytest.mark.parametrize("eviction", POLICIES)
def test_random_damage_makes_misses_and_nothing_worse(eviction):
    host, chance, model = Host(64 << 10, eviction=eviction), random.Random(2), {}
    hits = 0
    for _ in range(5000):
        key = str(chance.randrange(150))
        host.table[chance.randrange(host.layout.slots_offset, len(host.table))] = chance.randrange(256)
        place = chance.randrange(len(host.stamps) // 8) * 8
        host.stamps[place : place + 8] = chance.choice([chance.randbytes(8), struct.pack("d", float("nan"))])
        if chance.random() < 0.3:
            model[key] = chance.randbytes(chance.randrange(1, 900))
            host.put(key, model[key])
        entry = host.tier.hit("n", key)
        assert {host.get(key), entry and entry.value.data} <= {None, model.get(key)}
        hits += bool(entry)
        list(host.tier.stamps.new_hits())
    assert hits > 1000


def test_a_reader_never_sees_a_torn_record():
    host = Host(64 << 10)
    context = multiprocessing.get_context("fork")

    def read():
        hits = 0
        while hits < 30_000:
            for key in "abcdefgh":
                if data := host.get(key):
                    assert data == (key.encode() + data[1:2]) * (len(data) // 2)
                    hits += 1

    reader, chance = context.Process(target=read, daemon=True), random.Random(3)
    reader.start()
    while reader.is_alive():
        key = chance.choice("abcdefgh")
        host.put(key, (key.encode() + chance.randbytes(1)) * chance.randrange(1, 7000))
    assert reader.exitcode == 0


@pytest.mark.parametrize("eviction", POLICIES)
def test_a_batch_of_evictions_spares_a_bounded_number_of_entries(eviction):
    class AllHit:
        looks = 0

        def last_hit(self, number):
            self.looks += 1
            return 2.0

        def hit_count(self, number):
            self.looks += 1
            return 3

    all_hit, time = AllHit(), 1.0
    policy = POLICIES[eviction](100_000, all_hit, lambda: time)
    for number in range(100_000):
        policy.add(number, number << 32, 100)
    time = 3.0
    for _ in range(1000):
        policy.remove(policy.victim())
    assert 20_000 < all_hit.looks < 45_000


@pytest.mark.parametrize("offset", [0, 8, 16, 24, 40], ids=["magic", "format", "seed", "clock", "slots"])
def test_a_table_that_is_not_understood_is_not_read(offset):
    host = Host()
    host.put("k")
    assert SharedMemory(host.folder, "n").find_in_new_table("k")
    host.table[offset] ^= 1
    assert SharedMemory(host.folder, "n").find_in_new_table("k") is None


def new_hits(host):
    return sum(gains[0] for namespace, gains in host.tier.stamps.new_hits() if namespace == "n")


def test_a_reader_without_a_lane_has_hits_and_gets_the_lane_of_one_that_has_gone(monkeypatch):
    monkeypatch.setattr(shared_memory, "_LANE_RETRY_SECONDS", 0)
    host = Host(64 << 10)
    host.put("k")
    others = [MappedTable(host.folder, f"other-{number}") for number in range(host.layout.lanes - 1)]
    late = SharedMemory(host.folder, "n")
    assert late.find_in_new_table("k")
    assert (new_hits(host), bool(late.find("k")), new_hits(host)) == (0, True, 0)
    assert host.tier.stamps.hit_count(0) == 2
    del others[7]
    assert new_hits(host) == 0
    assert (bool(late.find("k")), bool(host.find("k")), new_hits(host)) == (True, True, 2)


def test_reused_lanes_count_each_hit_once_and_behind_many_idle_readers(monkeypatch):
    monkeypatch.setattr(stamps, "_MAX_LOCKED_TRIED", 8)
    host, counted = Host(64 << 10), 0
    host.put("k")
    idle = [MappedTable(host.folder, f"idle-{number}") for number in range(20)]
    for number in range(200):
        assert MappedTable(host.folder, f"gone-{number}").has_lane
        assert MappedTable(host.folder, "n").find("k")
        counted += new_hits(host)
    assert counted == 200
    assert [host.stamps[:].count(f"idle-{number}\0".encode()) for number in range(len(idle))] == [1] * 20


@pytest.mark.long
@pytest.mark.parametrize(("entries", "lru", "s3fifo"), [(500, 45.6, 49.6), (2000, 55.5, 58.3)])
def test_hit_ratios_on_a_real_trace(entries, lru, s3fifo):
    trace = lzma.decompress(public_data("traces/web07.trace.xz").read_bytes())
    keys = [str(key) for (key,) in struct.iter_unpack(">i", trace)]

    def hit_ratio(eviction):
        host = Host(4 << 20, entries, eviction)
        return 100 - 100 * sum(not host.find(key) and host.put(key) for key in keys) / len(keys)

    assert round(hit_ratio("lru"), 1) == lru
    assert hit_ratio("s3fifo") >= s3fifo - 0.5
    assert hit_ratio("adaptive") >= s3fifo - 0.5
    assert round(s3fifo_hit_ratio(keys, entries), 1) == s3fifo
