"""Listings that are shared, fresh enough, and bounded in bytes. The origin is a real folder, behind a gate."""

import asyncio
import os
import random
import unicodedata
from collections import Counter

import pytest

from warmside import NotFound, Overloaded
from warmside.v1.files_pb2 import ListFilesRequest
from warmside_common.files.recent_changes import RecentChanges
from warmside_server.files.listings import Listings
from warmside_server.origin import scans
from warmside_server.origin.folder import FolderAdapter
from warmside_server.origin.guarded import Origin

PART_BYTES = 8000


class GatedFolder(FolderAdapter):
    """A scan reads the folder, and then waits for the gate. So it misses what is written meanwhile."""

    def __init__(self, root):
        super().__init__(str(root))
        self.root, self.gate, self.scans, self.waiting, self.largest = root, asyncio.Event(), Counter(), 0, 0
        self.gate.set()

    async def scan(self, folder, consume):
        self.scans[folder] += 1
        records, _ = result = await super().scan(folder, consume)
        self.largest = max(self.largest, sum(len(record) + 33 for record in records))
        if records:
            self.waiting += 1
            await self.gate.wait()
            self.waiting -= 1
        return result

    def fill(self, folder, names):
        (self.root / folder).mkdir(exist_ok=True)
        for name in names:
            (self.root / folder / name).touch()

    async def until_waiting(self, count):
        async with asyncio.timeout(30):
            while self.waiting < count:  # noqa: ASYNC110
                await asyncio.sleep(0.005)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(scans, "_SMALL_BYTES", 2000)
    monkeypatch.setattr(scans, "_LARGE_BYTES", PART_BYTES)
    monkeypatch.setattr(scans, "_SORT_EVERY", 50)
    return GatedFolder(tmp_path)


def origin_of(folder):
    return Origin(folder, 30, print, read_only=False)


async def names(listings, folder, size=1000, token=""):
    page = await listings.page(ListFilesRequest(folder=folder, page_size=size, page_token=token))
    return [os.path.basename(entry.path) for entry in page.entries], page.next_page_token


@pytest.mark.parametrize(
    ("fresh_seconds", "is_announced", "late_sees"),
    [(600, False, ["a"]), (600, True, ["a", "b"]), (0, False, ["a", "b"])],
)
async def test_callers_share_a_scan_unless_it_began_too_early_for_them(folder, fresh_seconds, is_announced, late_sees):
    async with origin_of(folder) as origin:
        listings = Listings(origin, changes := RecentChanges(), fresh_seconds)
        folder.fill("f", "a")
        folder.gate.clear()
        first = asyncio.create_task(names(listings, "f"))
        await folder.until_waiting(1)
        folder.fill("f", "b")
        if is_announced:
            changes.note("f/b")
        late = [asyncio.create_task(names(listings, "f")) for _ in range(50)]
        await asyncio.sleep(0)
        first.cancel()  # The others still need its scan.
        folder.gate.set()
        assert await asyncio.gather(*late) == [(late_sees, "")] * 50
        assert folder.scans["f"] == len(late_sees)


@pytest.mark.parametrize("size", [1, 7, 1000])
async def test_a_folder_of_many_parts_is_listed_whole_and_in_order(folder, size):
    chance = random.Random(size)
    files = {"".join(chance.choices("a-b 노🌇", k=chance.randint(1, 9))) for _ in range(600)}
    folder.fill("f", [*files, *(f"._{number}" for number in range(300))])
    async with origin_of(folder) as origin:
        listings = Listings(origin, RecentChanges(), 0)
        found, token = await names(listings, "f", size)
        while token:
            more, token = await names(listings, "f", size, token)
            found += more
    assert found == sorted(files)
    assert folder.largest <= PART_BYTES
    assert 10 < folder.scans["f"] < 30


async def test_too_many_large_folders_are_refused_and_small_ones_are_not(folder):
    for number in range(9):
        folder.fill(f"large-{number}", map(str, range(60)))
    folder.fill("empty", ())
    async with origin_of(folder) as origin:
        listings = Listings(origin, RecentChanges(), 0)
        folder.gate.clear()
        calls = [asyncio.create_task(names(listings, f"large-{number}")) for number in range(9)]
        [refused], admitted = await asyncio.wait(calls, return_when=asyncio.FIRST_COMPLETED)
        assert isinstance(refused.exception(), Overloaded)
        await folder.until_waiting(2)
        assert (await names(listings, "empty"), folder.waiting) == (([], ""), 2)
        folder.gate.set()
        assert [len(found) for found, _ in await asyncio.gather(*admitted)] == [60] * 8
        assert len((await names(listings, f"large-{calls.index(refused)}"))[0]) == 60


async def test_mixed_spellings_are_found_in_a_folder_of_many_parts_and_share_their_scans(folder):
    asked = [f"가나{number}" for number in range(400)]
    stored = [f"가{unicodedata.normalize('NFD', '나')}{number}" for number in range(400)]
    folder.fill("f", stored)
    async with origin_of(folder) as origin:
        found = await asyncio.gather(*(origin.stat(f"f/{name}") for name in asked[::10]))
        assert [each.path for each in found] == [f"f/{name}" for name in stored[::10]]
        with pytest.raises(NotFound):
            await origin.stat("f/가나")
        folder.fill("small", stored[:3])
        assert (
            await asyncio.gather(*(origin.twins(f"small/{asked[0]}") for _ in range(50)))
            == [[f"small/{stored[0]}"]] * 50
        )
    assert folder.largest <= PART_BYTES
    assert folder.scans["small"] <= 2
