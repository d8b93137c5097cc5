"""Files from a folder, through server, block stream and SSD."""

import asyncio
import io
import os
import random
import zipfile

import pytest

from warmside import AsyncClient

MIB = 1 << 20


@pytest.mark.parametrize("size", [0, 1, 65536, MIB, 2 * MIB + 12345])
def test_a_file_comes_from_the_origin_and_then_from_ssd(site, a, put, size):
    content = os.urandom(size)
    path = put("영상 100% #1.mp4", content)
    for cache, source in ((a, "origin"), (a, "disk"), (site.first.client(), "origin")):
        if source == "disk":
            a.files.warm(path)
        with cache.files.open(path) as file:
            assert file.read() == content
            assert (file.size, +file.sources) == (size, {source: size} if size else {})


def test_it_behaves_like_a_local_file(a, put):
    chance = random.Random(7)
    content = chance.randbytes(5 * MIB + 17)
    local, remote = io.BytesIO(content), a.files.open(put("f", content))
    for _ in range(150):
        offset, whence = chance.choice(
            [(chance.randrange(6 * MIB), 0), (chance.randrange(99), 1), (-chance.randrange(MIB), 2)]
        )
        size = chance.choice([0, 1, 5000, 70_000, MIB + 1])
        assert remote.seek(offset, whence) == local.seek(offset, whence)
        assert (remote.read(size), remote.readline(), remote.tell()) == (
            local.read(size),
            local.readline(),
            local.tell(),
        )
    remote.close()
    with pytest.raises(ValueError, match="closed"):
        remote.read()


def test_the_standard_library_can_read_through_it(a, put):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as writer:
        writer.writestr("inside.txt", "hello")
    assert zipfile.ZipFile(a.files.open(put("a.zip", archive.getvalue()))).read("inside.txt") == b"hello"
    assert list(io.TextIOWrapper(a.files.open(put("a.txt", "가\n나".encode())), "utf-8")) == ["가\n", "나"]


async def test_the_async_client_has_it_all(site, put, namespace):
    path = put("f", b"content")
    async with AsyncClient(site.a.address) as cache, cache.events.subscribe("cache_hit", prefix=path) as hits:
        assert [entry.path async for entry in cache.files.iter_folder(namespace)] == [path]
        assert [holding.cached_bytes for holding in await cache.files.warm(path)] == [7]
        async with cache.files.stream(path, user=namespace) as stream:
            ending = asyncio.create_task(stream.wait_until_ended())
            assert stream.path
            assert (await anext(hits)).user == namespace
            assert await cache.release_slot(namespace)
            assert "freed" in await ending


def test_paging_keeps_a_file_whose_name_is_the_escaped_name_of_another(site, a, namespace):
    (folder := site.origin / namespace).mkdir(exist_ok=True)
    for name in (os.fsdecode(b"b\xff"), "b\\xff", "c"):
        (folder / name).write_bytes(b"1")
    first = a.files.list_folder(namespace, page_size=1)
    second = a.files.list_folder(namespace, page_size=1, page_token=first.next_page_token)
    assert [len(page.entries) + len(page.skipped) for page in (first, second)] == [2, 1]
