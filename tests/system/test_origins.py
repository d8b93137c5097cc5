"""The contract that every kind of origin keeps, through a real server and sidecar."""

import os
import random
import unicodedata

import pytest

from tests.support.fleet import Fleet
from tests.support.samba import Samba
from tests.support.waiting import until
from tests.support.web import fetch
from warmside import Conflict, InvalidArgument, NotFound, PermissionDenied, Unavailable

MIB = 1 << 20


@pytest.fixture(scope="module", params=["folder", "smb", "encrypted smb"])
def origin(request, postgres):
    """A fleet whose origin is the folder `root`, beside which there is more that must stay out of reach."""
    with Fleet(postgres) as fleet:
        fleet.kind, fleet.root = request.param, fleet.origin / "the root"
        fleet.root.mkdir()
        location = fleet.root
        if "smb" in request.param:
            encrypted = "encrypted" in request.param
            samba = Samba(fleet.folder / "samba", fleet.origin, "required" if encrypted else "if_required").start()
            fleet.stack.callback(samba.stop)
            location = samba.url("the%20root" + "?encrypt=true" * encrypted)
        fleet.cache = fleet.sidecar(fleet.server(origin=location, lease=10)).client()
        yield fleet


@pytest.fixture
def files(origin):
    return origin.cache.files


@pytest.fixture
def folder(origin, namespace):
    (origin.root / namespace).mkdir()
    return origin.root / namespace


@pytest.mark.parametrize("name", ["영화 한 편.mp4", "100% #1 &+.bin", "%2e%2e", "a'b;c.txt"])
def test_names(files, folder, name):
    (folder / name).write_bytes(b"content")
    path = f"{folder.name}/{name}"
    assert files.open(path).read() == fetch(files.url(path)).body == b"content"
    assert [entry.path for entry in files.iter_folder(folder.name)] == [path]


def test_a_name_is_found_in_either_unicode_form(files, folder):
    nfd = lambda text: unicodedata.normalize("NFD", text)  # noqa: E731
    (folder / "영화").mkdir()
    (folder / "영화" / nfd("봄.mp4")).write_bytes(b"from a Mac")
    for path in (f"{folder.name}/영화/봄.mp4", nfd(f"{folder.name}/영화/봄.mp4")):
        assert files.open(path).read() == b"from a Mac"
    assert files.stat(path).views == 2


@pytest.mark.parametrize("size", [0, 1, MIB, 13 * MIB + 7])
def test_sizes(files, folder, size):
    content, path = random.Random(size).randbytes(size), f"{folder.name}/f"
    (folder / "f").write_bytes(content)
    os.utime(folder / "f", (1e9, 1e9))
    info = files.stat(path)
    assert (info.size, info.modified_at.timestamp(), info.source) == (size, 1e9, "origin")
    assert files.open(path).read() == fetch(files.url(path)).body == content
    files.warm(path)
    assert (files.stat(path).source, files.open(path).read()) == ("disk", content)


def test_a_file_over_4_gib(files, folder):
    with open(folder / "huge", "wb") as original:
        original.seek((4 << 30) - 2)
        original.write(b"across the edge")
    with files.open(f"{folder.name}/huge") as file:
        file.seek(-16, os.SEEK_END)
        assert file.read() == b"\0across the edge"
    response = fetch(files.url(f"{folder.name}/huge"), {"Range": f"bytes={4 << 30}-"})
    assert (response.body, response.headers["Content-Range"]) == (
        b"ross the edge",
        "bytes 4294967296-4294967308/4294967309",
    )


def test_listing_in_pages(files, folder):
    names = [f"{number:04}" for number in range(1500)]
    for name in names:
        (folder / name).write_text(name)
    (folder / "below").mkdir()
    (folder / "below/inner").touch()
    page = files.list_folder(folder.name, page_size=2)
    assert [(entry.path, entry.size, entry.is_folder) for entry in page.entries] == [
        (f"{folder.name}/000{n}", 4, False) for n in (0, 1)
    ]
    everything = [
        entry.path.removeprefix(f"{folder.name}/") for entry in files.iter_folder(f"{folder.name}/", recursive=True)
    ]
    assert everything == [*names, "below", "below/inner"]
    assert folder.name in [entry.path for entry in files.iter_folder() if entry.is_folder]


def test_a_replacement_of_the_same_size_is_noticed(origin, files, folder):
    path = f"{folder.name}/f"

    def renamed_with_the_same_time(content):
        (folder / "new").write_bytes(content)
        os.utime(folder / "new", ns=(0, (folder / "f").stat().st_mtime_ns))
        (folder / "new").replace(folder / "f")

    (folder / "f").write_bytes(b"0" * 2 * MIB)
    for number, replace in enumerate([(folder / "f").write_bytes, renamed_with_the_same_time] * 2, start=1):
        files.warm(path)
        replace(content := b"%d" % number * 2 * MIB)
        assert files.open(path).read() == content


def test_a_reader_never_gets_two_versions(files, folder):
    (folder / "f").write_bytes(b"1" * 30 * MIB)
    with files.open(f"{folder.name}/f") as file:
        assert file.read(10) == b"1" * 10
        (folder / "f").write_bytes(b"2" * 30 * MIB)
        with pytest.raises(Conflict):
            file.read()


def test_what_is_not_there(files, folder):
    (folder / "f").touch()
    for path in ("absent", "absent/below", folder.name, f"{folder.name}/f/below", "x" * 300, f"{folder.name}/*"):
        with pytest.raises(NotFound):
            files.stat(path)
    for path in ("absent", f"{folder.name}/f"):
        with pytest.raises(NotFound):
            files.list_folder(path)


def test_nothing_leads_out_of_the_root(origin, files, folder):
    beside = origin.origin / f"the root {folder.name}"
    beside.mkdir()
    for place in (beside, origin.folder):
        (place / "secret").write_text("secret")
    (folder / "folder-link").symlink_to(f"../../{beside.name}")
    (folder / "file-link").symlink_to(origin.folder / "secret")
    (folder / "f").write_text("fine")
    (folder / "inner-link").symlink_to("f")
    assert files.open(f"{folder.name}/inner-link").read() == b"fine"
    for path in ("folder-link/secret", "file-link", f"..\\..\\{beside.name}\\secret", "f:stream"):
        with pytest.raises((PermissionDenied, NotFound)):
            files.open(f"{folder.name}/{path}")
    with pytest.raises(PermissionDenied):
        files.list_folder(f"{folder.name}/folder-link")
    for path in (f"../{beside.name}/secret", "/etc/hostname", "//host/share/f", "a//b", "a/./b", "", "a\0"):
        with pytest.raises(InvalidArgument):
            files.open(path)


def test_a_root_that_has_gone_is_an_outage_and_not_a_deletion(origin, files, folder):
    for name in ("cached", "cold"):
        (folder / name).write_text(name)
    files.warm(f"{folder.name}/cached")
    origin.root.rename(origin.origin / "unmounted")
    try:
        with pytest.raises(Unavailable):
            files.stat(f"{folder.name}/cold")
        with files.open(f"{folder.name}/cached") as file:
            assert (file.read(), file.stale) == (b"cached", True)
    finally:
        (origin.origin / "unmounted").rename(origin.root)
    until(lambda: not files.stat(f"{folder.name}/cached").stale)


def test_two_spellings_do_not_escape_one_deletion(origin, files, folder):
    (folder / "Movie.mp4").write_text("content")
    files.warm(f"{folder.name}/Movie.mp4")
    origin.cache.events.publish("content_deleted", f"{folder.name}/MOVIE.MP4")
    assert len(files.locate(folder.name)) == (origin.kind == "folder")
