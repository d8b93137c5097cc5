"""Files from a folder, through server, block stream and SSD."""

import io
import os
import random
import zipfile

import pytest

from warmside import InvalidArgument, LimitReached, NotFound, PermissionDenied

MIB = 1 << 20


@pytest.fixture
def put(site, namespace):
    (site.origin / namespace).mkdir()

    def put(name, content):
        (site.origin / namespace / name).write_bytes(content)
        return f"{namespace}/{name}"

    return put


@pytest.mark.parametrize("size", [0, 1, 65536, MIB, 2 * MIB + 12345])
def test_a_file_comes_from_the_origin_and_then_from_ssd(site, a, put, size):
    content = os.urandom(size)
    path = put("영상 100% #1.mp4", content)
    for cache, source in ((a, "origin"), (a, "disk"), (site.first.client(), "origin")):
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


def test_warm_fills_the_gaps_and_reports_progress(site, a, put):
    content = os.urandom(4 * MIB + 1)
    path, reports = put("f", content), []
    with a.files.open(path) as file:
        file.seek(2 * MIB)
        file.read(10)
    assert a.files.warm(path, progress=lambda done, size: reports.append(done)).size == len(content)
    assert reports == [0, MIB, 2 * MIB, 3 * MIB, 4 * MIB, 4 * MIB + 1]
    with a.files.open(path) as file:
        assert (file.read(), set(file.sources)) == (content, {"disk"})
    with pytest.raises(LimitReached, match="no SSD"):
        site.first.client().files.warm(path)


def test_a_replacement_of_the_same_size_and_time_is_noticed(site, a, put):
    for number in range(5):
        path = put("f", b"%d" % number)
        os.utime(site.origin / path, (0, 0))
        assert a.files.open(path).read() == b"%d" % number
    (site.origin / path).unlink()
    with pytest.raises(NotFound):
        a.files.open(path)


def test_nothing_outside_the_origin_is_reached(site, a, put, namespace):
    inside = site.origin / namespace
    (site.folder / "secret").write_text("secret")
    (inside / "out").symlink_to(site.folder)
    (inside / "in").symlink_to(site.origin / put("f", b"fine"))
    os.mkfifo(inside / "pipe")
    assert a.files.open(f"{namespace}/in").read() == b"fine"
    for path in ("out/secret", "out/absent"):
        with pytest.raises(PermissionDenied):
            a.files.open(f"{namespace}/{path}")
    for path in ("../secret", "/secret", "a//b", "a/./b", "", "a\0"):
        with pytest.raises(InvalidArgument):
            a.files.open(path)
    for path in (namespace, f"{namespace}/pipe", f"{namespace}/f/below", "x" * 300):
        with pytest.raises(NotFound):
            a.files.open(path)
