"""The policies alone, on made-up workloads, beside a plain S3-FIFO."""

import itertools
import random

import pytest
from xxhash import xxh3_64_intdigest

from tests.benchmarks.report import Score
from tests.support.s3fifo import s3fifo_hit_ratio
from warmside_sidecar.memory.eviction import POLICIES
from warmside_sidecar.memory.ghosts import MAIN, SMALL, History
from warmside_sidecar.memory.loops import LoopDetector

REQUESTS = 30_000


class Cache:
    """Keys under a policy, which sees hits only as stamps."""

    def __init__(self, eviction, entries, seconds_each=1e-5):
        self._seconds_each = seconds_each
        self.time, self.numbers, self._keys, self._spare = 1.0, {}, {}, list(range(entries))
        self._times, self._counts = [0.0] * entries, [0] * entries
        self.last_hit, self.hit_count = self._times.__getitem__, self._counts.__getitem__
        self._policy = POLICIES[eviction](entries, self, lambda: self.time)

    def read(self, key):
        self.time += self._seconds_each
        if (number := self.numbers.get(key)) is not None:
            self._times[number] = self.time
            self._counts[number] += 1
            return True
        if not self._spare:
            self.drop(self._keys[self._policy.victim()])
        number = self.numbers[key] = self._spare.pop()
        self._keys[number], self._times[number], self._counts[number] = key, 0.0, 0
        self._policy.add(number, xxh3_64_intdigest(repr(key).encode()), 100)
        return False

    def drop(self, key):
        self._spare.append(self.numbers.pop(key))
        self._policy.remove(self._spare[-1])

    def hit_ratio(self, keys):
        return 100 * sum(map(self.read, keys)) / len(keys)


def zipf():
    return random.Random(1).choices(range(5000), [(rank + 1) ** -0.9 for rank in range(5000)], k=REQUESTS)


def scans():
    return [key if step % 3000 < 2000 else -step for step, key in enumerate(zipf())]


def shifts():
    return [(key, step // 5000) for step, key in enumerate(zipf())]


def loop():
    return [key if step % 2 else -(step // 2 % 300) for step, key in enumerate(zipf())]


def laps(length, count, name="loop"):
    return [(name, key) for key in range(length)] * count


def pairs():
    """Each key twice, a little apart, and never again."""
    chance = random.Random(2)
    times = [(key + delay, key) for key in range(REQUESTS // 2) for delay in (0, chance.expovariate(1 / 80))]
    return [key for _, key in sorted(times)]


@pytest.mark.parametrize("eviction", ["adaptive", "s3fifo"])
@pytest.mark.parametrize("workload", [zipf, scans, shifts, loop])
def test_within_half_a_point_of_a_plain_s3fifo(eviction, workload):
    keys = workload()
    assert Cache(eviction, 200).hit_ratio(keys) >= s3fifo_hit_ratio(keys, 200) - 0.5


def test_the_small_queue_grows_when_only_recency_counts_and_shrinks_again():
    cache, keys = Cache("adaptive", 200), pairs()
    assert cache.hit_ratio(keys) > s3fifo_hit_ratio(keys, 200) + 10
    keys = [("later", key) for key in zipf()]
    cache.hit_ratio(keys * 2)
    assert cache.hit_ratio(keys) >= s3fifo_hit_ratio(keys, 200) - 0.5


@pytest.mark.parametrize(("entries", "length"), [(300, 600), (100, 110), (100, 150), (100, 1000), (1000, 3000)])
def test_a_loop_gets_most_of_the_possible_hits_in_five_laps(entries, length):
    possible = 100 * entries / length * 4 / 5
    assert Cache("adaptive", entries).hit_ratio(laps(length, 5)) > 0.65 * possible


@pytest.mark.parametrize("earlier", [zipf, pairs, lambda: laps(400, 10, "other")], ids=["zipf", "pairs", "loop"])
def test_a_loop_takes_over_from_an_earlier_workload(earlier):
    cache = Cache("adaptive", 200)
    cache.hit_ratio(earlier()[:10_000] + laps(400, 5))
    assert cache.hit_ratio(laps(400, 2)) > 40


def test_a_loop_gets_hits_among_other_traffic():
    chance, looped = random.Random(4), itertools.cycle(laps(400, 1))
    keys = [next(looped) if chance.random() < 0.5 else key for key in zipf()]
    assert Cache("adaptive", 200).hit_ratio(keys) > s3fifo_hit_ratio(keys, 200) + 7


def test_a_loop_that_has_ended_gives_up_its_room():
    cache, keys = Cache("adaptive", 200), zipf()
    cache.hit_ratio(laps(400, 10) + keys[:4000])
    assert cache.hit_ratio(keys[4000:]) >= s3fifo_hit_ratio(keys, 200) - 0.5


def test_a_scan_that_runs_twice_leaves_the_working_set_alone():
    cache, working_set = Cache("adaptive", 200), laps(150, 1, "busy")
    cache.hit_ratio(working_set * 2 + laps(400, 2))
    assert cache.hit_ratio(working_set) == 100


def test_keys_that_return_in_no_order_are_not_a_loop():
    detector = LoopDetector(lambda: 0.0)
    for key in random.Random(5).choices(range(3000), k=REQUESTS):
        detector.add(key, held=1000)
        assert not detector.sustained


@pytest.mark.parametrize("evicted", [True, False])
def test_keys_that_return_in_order_are_a_loop_only_if_they_were_evicted(evicted):
    detector = LoopDetector(lambda: 0.0)
    for key in [*range(400)] * 3:
        if not evicted:
            detector.forget(key)
        detector.add(key, held=200)
    assert detector.looping == detector.sustained == evicted


@pytest.mark.parametrize("target", [30, 0, -0.5])
def test_the_benchmark_counts_no_hits_as_a_miss(target):
    assert Score("Hit ratio", 0.0, "%", at_least=target).row()[-1] == "**missed**"
    assert Score("Hit ratio", 40.0, "%", at_least=target).row()[-1] == "met"


@pytest.mark.parametrize("eviction", ["adaptive", "s3fifo"])
def test_a_busy_key_keeps_its_place_when_it_is_replaced(eviction):
    cache, scan = Cache(eviction, 100), itertools.count()
    for _ in range(5):
        cache.hit_ratio(["busy", "busy", *itertools.islice(scan, 60)])
    cache.drop("busy")
    cache.hit_ratio(["busy", *itertools.islice(scan, 1000)])
    assert cache.read("busy")


@pytest.mark.parametrize("eviction", POLICIES)
@pytest.mark.parametrize("entries", [1, 2, 3, 300])
def test_a_victim_is_always_an_entry_that_is_there(eviction, entries):
    cache, chance = Cache(eviction, entries), random.Random(3)
    for step in range(1, 10_000):
        key = int(chance.paretovariate(0.2)) % (3 * entries)
        if cache.read(key) and chance.random() < 0.2:
            cache.drop(key)
        if not step % 2000:
            for key in chance.sample(list(cache.numbers), len(cache.numbers) * 9 // 10):
                cache.drop(key)


@pytest.mark.parametrize("entries", [1, 2, 3, 40])
def test_a_victim_in_a_loop_is_always_an_entry_that_is_there(entries):
    cache, chance = Cache("adaptive", entries), random.Random(6)
    for key in laps(2 * entries + 8, 50):
        if cache.read(key) and chance.random() < 0.2:
            cache.drop(key)


def test_the_bound_on_pauses_costs_a_fast_replay_nothing():
    keys = zipf() * 4
    assert Cache("adaptive", 200, seconds_each=0).hit_ratio(keys) == Cache("adaptive", 200, 1).hit_ratio(keys)


def test_a_ghost_is_taken_once_and_ages_by_its_own_queue():
    history = History(1000)
    history.add(0xABCDEF01, SMALL, uses=7, held=64)
    for other in range(32):
        history.add(other, SMALL, uses=1, held=64)
        history.add(100 + other, MAIN, uses=1, held=64)
    assert history.take(0xABCDEF01) == (SMALL, 7, 0.5)
    assert history.take(0xABCDEF01) is None
