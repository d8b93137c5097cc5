"""The SSD's index, and its thread on a disk that misbehaves."""

import asyncio
import random
import threading
from contextlib import aclosing, closing

import pytest

from warmside import InvalidArgument
from warmside.v1.entry_pb2 import Entry
from warmside.v1.files_pb2 import FileInfo
from warmside_sidecar.disk import file_index
from warmside_sidecar.disk.index import FILES, DiskIndex
from warmside_sidecar.disk.values import DiskValues
from warmside_sidecar.disk.worker import Disk


async def test_a_hung_disk_is_passed_by_until_it_answers(tmp_path):
    disk, answered, started = Disk(tmp_path, 1 << 20, timeout=0.2), threading.Event(), []
    assert await disk.run(lambda index: answered.wait(30), "missed") == "missed"
    assert await disk.run(started.append, "missed") == "missed"
    answered.set()
    while await disk.run(lambda index: "hit", "missed") != "hit":  # noqa: ASYNC110
        await asyncio.sleep(0.01)
    assert started == []
    await disk.aclose()


def shelve(index, path, size=100_000):
    return file_index.reserve(index, FileInfo(path=path, identity=path, size=size))


def test_an_inventory_goes_through_no_other_files(tmp_path):
    with closing(DiskIndex(tmp_path, 1 << 30, 0, {})) as index:
        with index.transaction():
            for path in ("a", "a.b", "a/1", "a/2", "a0", *(f"b/{number}" for number in range(300))):
                file_index.enter(index, FileInfo(path=path, identity=path))
        steps = []
        index._database.set_progress_handler(lambda: steps.append(1), 1)
        names, after = [], b""
        while page := file_index.inventory(index, "a", after, 1):
            names += [name for name, _ in page]
            after = names[-1]
        assert names == [b"a", b"a/1", b"a/2"]
        assert len(steps) < 1000
        assert len(file_index.inventory(index, "", b"", 500)) == 305


def test_nothing_is_evicted_for_what_cannot_fit_beside_the_pinned(tmp_path):
    protected = {}
    with closing(DiskIndex(tmp_path, 1 << 20, 0, protected)) as index:
        pinned = shelve(index, "pinned", 500_000).item
        index.pin(pinned)
        index.pin(pinned)
        protected[pinned] = 1
        assert shelve(index, "small")
        assert not shelve(index, "large", 600_000)
        assert not index.evicted
        assert shelve(index, "middling", 380_000)
    with closing(DiskIndex(tmp_path, 1 << 20, 0, {})) as index:
        assert not shelve(index, "large", 600_000)
        assert not index.evicted
        file_index.discard(index, {"pinned": None})
        assert shelve(index, "large", 600_000)


def test_a_file_that_cannot_be_removed_does_not_save_those_after_it(tmp_path):
    with closing(DiskIndex(tmp_path, 1 << 20, 0, {})) as index:
        broken, _, _ = (index.file_of(shelve(index, path).item) for path in "abc")
        broken.unlink()
        broken.mkdir()
        with pytest.raises(IsADirectoryError):
            file_index.discard(index, dict.fromkeys("abc"))
        assert [file_index.load(index, path) for path in "bc"] == [None, None]


def test_a_block_is_published_only_while_its_file_is_there(tmp_path):
    protected = {}
    with closing(DiskIndex(tmp_path, 1 << 20, 0, protected)) as index:
        item = shelve(index, "film").item
        assert file_index.publish(index, item, 0, b"checksums")
        protected[item] = 1
        index.discard(item)
        assert not index.bloom_filter.may_have(FILES, "film")
        protected.clear()
        index.remove_discarded()
        assert not file_index.publish(index, item, 0, b"checksums")


def test_a_damaged_index_does_not_stop_a_start(tmp_path):
    path, chance = tmp_path / "warmside-index.sqlite", random.Random(3)
    with closing(DiskIndex(tmp_path, 1 << 20, 0, {})) as index:
        shelve(index, "film")
    whole = path.read_bytes()
    name = whole.index(b"tablerecords") + len(b"table")
    for place, bit in [(name, 0), (name, 5), (name, 7), *((chance.randrange(100, 4096), 7) for _ in range(200))]:
        path.unlink()
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1 << bit]) + whole[place + 1 :])
        with closing(DiskIndex(tmp_path, 1 << 20, 0, {})) as index:
            assert index.counts[FILES] <= 1


def test_an_index_from_a_newer_release_is_refused_and_kept(tmp_path):
    with closing(DiskIndex(tmp_path, 1 << 20, 0, {})) as index:
        index.run("PRAGMA user_version = 2")
    newer = (tmp_path / "warmside-index.sqlite").read_bytes()
    with pytest.raises(InvalidArgument, match="format 2"):
        DiskIndex(tmp_path, 1 << 20, 0, {})
    assert (tmp_path / "warmside-index.sqlite").read_bytes() == newer


def test_the_uses_of_many_files_are_recorded_in_order(tmp_path):
    names = [str(number) for number in range(400)]
    with closing(DiskIndex(tmp_path, 1 << 20, 0, {})) as index:
        for name in names:
            index.add(FILES, name, None)
        file_index.use(index, ["absent", *reversed(names)])
        assert [name.decode() for (name,) in index.run("SELECT name FROM items ORDER BY used DESC")] == names


async def test_a_value_that_is_read_counts_as_used(tmp_path):
    async with aclosing(Disk(tmp_path, 64 << 20)) as disk, aclosing(DiskValues(disk)) as values:
        for key in "abc":
            values.put("n", Entry(key=key, value={"text": key}), 60)
        await values.sizes("n")
        assert [entry.value.text for entry in (await values.recall("n", "ba", bool)).values()] == ["b", "a"]
        await values.sizes("n")
        assert await disk.run(lambda index: index.run("SELECT name FROM items ORDER BY used"), None) == [
            (b"c",),
            (b"b",),
            (b"a",),
        ]
