"""The contract that every kind of origin keeps, through a real server and sidecar."""

import functools
import hashlib
import os
import random
import time
import unicodedata
from contextlib import ExitStack, suppress

import pytest

from tests.support.command import printed_json, warmside
from tests.support.fleet import Fleet
from tests.support.origins import Bucket, Folder
from tests.support.samba import Samba
from tests.support.waiting import together, until
from tests.support.web import fetch
from warmside import Conflict, Damaged, InvalidArgument, NotFound, PermissionDenied, SkippedEntry, Unavailable

MIB = 1 << 20


KINDS = ["folder", "smb", *(pytest.param(kind, marks=pytest.mark.long) for kind in ("encrypted smb", "s3"))]
with_file_system = pytest.mark.parametrize("origin", KINDS[:3], indirect=True)


@pytest.fixture(scope="module")
def fleets(postgres):
    """For each kind, a fleet whose origin is `the root`, beside which there is more that must stay out of reach."""

    @functools.cache
    def of(kind):
        fleet = stack.enter_context(Fleet(postgres))
        fleet.kind, fleet.root = kind, fleet.origin / "the root"
        fleet.store = Bucket(fleet) if kind == "s3" else Folder(fleet.root)
        location = fleet.store.url if kind == "s3" else fleet.root
        if "smb" in kind:
            encrypted = "encrypted" in kind
            samba = Samba(fleet.folder / "samba", fleet.origin, "required" if encrypted else "if_required").start()
            fleet.stack.callback(samba.stop)
            location = samba.url("the%20root" + "?encrypt=true" * encrypted)
        fleet.cache = fleet.sidecar(fleet.server(origin=location, lease=10)).client()
        return fleet

    with ExitStack() as stack:
        yield of


@pytest.fixture(params=KINDS)
def origin(request, fleets):
    return fleets(request.param)


@pytest.fixture
def files(origin):
    return origin.cache.files


@pytest.fixture
def write(origin, namespace):
    """Writes a file behind Warmside's back, and returns its path."""

    def write(name, content):
        origin.store.write(f"{namespace}/{name}", content)
        return f"{namespace}/{name}"

    return write


@pytest.fixture
def folder(origin, namespace):
    (origin.root / namespace).mkdir()
    return origin.root / namespace


@pytest.mark.parametrize("name", ["영화 한 편.mp4", "100% #1 &+.bin", "%2e%2e", "a'b;c.txt"])
def test_names(files, write, namespace, name):
    paths = [write(f"a/{name}", b"content"), files.put(f"{namespace}/b/{name}", b"content").path]
    for path in paths:
        assert files.open(path).read() == fetch(files.url(path)).body == b"content"
    assert [entry.path for entry in files.iter_folder(namespace, recursive=True) if not entry.is_folder] == paths


def test_a_name_is_found_in_either_unicode_form(files, write, namespace):
    write(f"영화/{nfd('봄.mp4')}", b"from a Mac")
    for path in (f"{namespace}/영화/봄.mp4", nfd(f"{namespace}/영화/봄.mp4")):
        assert files.open(path).read() == b"from a Mac"
        with pytest.raises(Conflict):
            files.put(path, b"other bytes")
    assert files.stat(path).views == 2


@pytest.mark.parametrize("size", [0, 1, MIB, 13 * MIB + 7])
def test_sizes(origin, files, write, size):
    content, modified = random.Random(size).randbytes(size), pytest.approx(time.time(), abs=60)
    path = write("f", content)
    if origin.kind != "s3":
        os.utime(origin.root / path, (modified := 1e9, 1e9))
    info = files.stat(path)
    assert (info.size, info.modified_at.timestamp(), info.source) == (size, modified, "origin")
    assert files.open(path).read() == fetch(files.url(path)).body == content
    files.warm(path)
    assert (files.stat(path).source, files.open(path).read()) == ("disk", content)


@with_file_system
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


def test_listing_in_pages(origin, files, write, namespace):
    names = [f"{number:04}" for number in range(1010)]
    for name in names:
        write(name, name.encode())
    write("below/inner", b"")
    page = files.list_folder(namespace, page_size=2)
    assert [(entry.path, entry.size, entry.is_folder) for entry in page.entries] == [
        (f"{namespace}/000{n}", 4, False) for n in (0, 1)
    ]
    everything = [
        entry.path.removeprefix(f"{namespace}/") for entry in files.iter_folder(f"{namespace}/", recursive=True)
    ]
    assert everything == [*names, "below", "below/inner"]
    assert namespace in [entry.path for entry in files.iter_folder() if entry.is_folder]


def test_a_replacement_of_the_same_size_is_noticed(origin, files, write):
    path = write("f", b"0" * 2 * MIB)

    def renamed_with_the_same_time(content):
        new = origin.root / write("new", content)
        os.utime(new, ns=(0, (origin.root / path).stat().st_mtime_ns))
        new.replace(origin.root / path)

    ways = [functools.partial(write, "f"), *[renamed_with_the_same_time] * (origin.kind != "s3")]
    for number, replace in enumerate(ways * 2, start=1):
        files.warm(path)
        replace(content := b"%d" % number * 2 * MIB)
        assert files.open(path).read() == content


@pytest.mark.parametrize("successor", [b"2" * 30 * MIB, b"short"], ids=["as long", "shorter"])
def test_a_reader_never_gets_two_versions(files, write, successor):
    with files.open(write("f", b"1" * 30 * MIB)) as file:
        assert file.read(10) == b"1" * 10
        write("f", successor)
        with pytest.raises(Conflict):
            file.read()


def test_what_is_not_there(files, write, namespace):
    write("f", b"")
    for path in ("absent", "absent/below", namespace, f"{namespace}/f/below", "x" * 300, f"{namespace}/*", "a\nb"):
        with pytest.raises(NotFound):
            files.stat(path)
    for path in ("absent", f"{namespace}/f"):
        with pytest.raises(NotFound):
            files.list_folder(path)


@with_file_system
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
    for path in ("folder-link/new", "folder-link/below/new", "file-link"):
        with pytest.raises((PermissionDenied, Conflict)):
            files.put(f"{folder.name}/{path}", b"planted")
    assert (os.listdir(beside), (origin.folder / "secret").read_text()) == (["secret"], "secret")
    for path in (f"../{beside.name}/secret", "/etc/hostname", "//host/share/f", "a//b", "a/./b", "", "a\0"):
        with pytest.raises(InvalidArgument):
            files.open(path)


@with_file_system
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


def test_two_spellings_do_not_escape_one_deletion(origin, files, write, namespace):
    files.warm(write("Movie.mp4", b"content"))
    origin.cache.events.publish("content_deleted", f"{namespace}/MOVIE.MP4")
    assert len(files.locate(namespace)) == ("smb" not in origin.kind)


@pytest.mark.parametrize("size", [0, 5, 2 * MIB, 11 * MIB + 7])
def test_an_object_is_stored_once_and_read_like_any_file(origin, files, namespace, size):
    content, path = random.Random(size).randbytes(size), f"{namespace}/2027/01/r.pdf"
    sha256 = hashlib.sha256(content).hexdigest()
    stored = files.put(path, content, md5=hashlib.md5(content).hexdigest().upper(), sha256=sha256)
    assert (stored.sha256, stored.size, stored.content_type, stored.indexed) == (sha256, size, "application/pdf", True)
    assert files.put(path, content).created_at == files.describe(path).created_at == stored.created_at
    with pytest.raises(Conflict):
        files.put(path, content[:-1] + b"!")
    assert origin.store.read(path) == content
    for source in ("origin", "disk"):
        response = fetch(files.url(path))
        assert (files.stat(path).source, response.body, files.open(path).read()) == (source, content, content)
        assert (response.headers["x-signature-sha256"], response.headers["ETag"]) == (sha256, f'"{stored.etag}"')
        files.warm(path)
    assert (files.delete(path), origin.store.names(namespace), origin.store.names(".warmside-uploads")) == (
        True,
        [],
        [],
    )


def test_of_racing_uploads_only_one_content_is_stored(files, namespace):
    def upload(content):
        with suppress(Conflict):
            return files.put(f"{namespace}/f", content) and content

    outcomes = together([functools.partial(upload, b"%d" % (number % 2)) for number in range(8)])
    assert (outcomes.count(files.open(f"{namespace}/f").read()), outcomes.count(None)) == (4, 4)


def test_a_broken_upload_leaves_nothing(origin, files, namespace):
    def breaking():
        yield bytes(16 * MIB)
        assert origin.store.names(".warmside-uploads")
        assert not [entry for entry in files.iter_folder() if entry.path in (namespace, ".warmside-uploads")]
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        files.put(f"{namespace}/f", breaking())
    for wrong in ({"md5": "0" * 32}, {"sha256": "0" * 64}):
        with pytest.raises(InvalidArgument, match="nothing was stored"):
            files.put(f"{namespace}/f", b"bytes", **wrong)
    for own in (".Warmside-Uploads/f", ".warmside-retention/f"):
        with pytest.raises(InvalidArgument):
            files.put(own, b"")
    until(lambda: not origin.store.names(".warmside-uploads"))
    assert not origin.store.names(namespace)


def test_an_object_that_was_changed_at_the_origin_is_not_served(origin, files, write, namespace):
    content = random.Random(1).randbytes(3 * MIB)
    cold, warm, lost = (files.put(f"{namespace}/{name}", content).path for name in ("cold", "warm", "lost"))
    files.warm(warm)
    for name in ("cold", "warm"):
        write(name, content[:-1] + b"!")
    with pytest.raises(Damaged):
        files.open(cold).read()
    assert fetch(files.url(cold), {"Range": "bytes=-10"}).status == 502
    assert files.open(warm).read() == content
    origin.store.remove(lost)
    with pytest.raises(NotFound):
        files.open(lost)
    files.put(lost, content)
    assert files.open(lost).read() == content


def test_only_what_warmside_stored_is_ever_removed(origin, files, write, namespace):
    theirs = write("theirs", b"the same bytes")
    assert not files.put(theirs, b"the same bytes", retention=0.001).indexed
    with pytest.raises(Conflict):
        files.put(theirs, b"the same size!")
    for name in ("deleted", "expired", "ours"):
        files.put(f"{namespace}/{name}", b"ours")
    replaced = [write(name, b"mine!") for name in ("deleted", "expired")]
    for path in (theirs, replaced[0]):
        with pytest.raises(PermissionDenied):
            files.delete(path)
    origin.sql("UPDATE warmside.objects SET expires_at = now() WHERE path LIKE $1", f"{namespace}/%")
    until(lambda: not origin.sql("SELECT FROM warmside.objects WHERE path LIKE $1", f"{namespace}/%"))
    assert origin.store.names(namespace) == [*replaced, theirs]


@with_file_system
def test_a_file_or_a_folder_in_the_way(files, write, namespace):
    write("folder/file", b"")
    for path in ("folder", "folder/file/below"):
        with pytest.raises(Conflict, match="in the way"):
            files.put(f"{namespace}/{path}", b"bytes")
    with pytest.raises(InvalidArgument, match="255"):
        files.put("x" * 256, b"")


def test_a_bucket_that_is_not_there_is_an_outage(fleets, fleet, monkeypatch):
    monkeypatch.setattr("warmside._sync.retries.RETRY_DELAYS", ())
    files = fleet.server(origin=fleets("s3").store.url.replace("@media", "@absent")).client().files
    with pytest.raises(Unavailable, match=r"absent.* is unavailable"):
        files.stat("f")


def nfd(text):
    return unicodedata.normalize("NFD", text)


def test_every_operation_finds_a_path_in_a_tree_of_mixed_forms(origin, files, write, namespace):
    real = write(f"{nfd('영화')}/한국/{nfd('봄날')}/여름/{nfd('가을')} 겨울.mp4", b"mixed")
    folder = real.rpartition("/")[0]
    for form in ("NFC", "NFD"):
        path, spelled = (unicodedata.normalize(form, each) for each in (real, folder))
        assert files.open(path).read() == fetch(files.url(path)).body == b"mixed"
        assert [entry.path for entry in files.iter_folder(spelled)] == [real]
        assert [held.size for held in (*files.warm(path), *files.locate(spelled), *files.evict(spelled))] == [5] * 3
        with origin.cache.events.subscribe("content_added", prefix=spelled) as events:
            origin.cache.events.publish("content_added", real, title=form)
            assert next(events).details == files.stat(path).attributes == {"title": form}

        assert files.put(f"{spelled}/새 파일", b"new").md5 == hashlib.md5(b"new").hexdigest()
        assert origin.store.names(namespace) == sorted([real, f"{folder}/새 파일"])
        assert files.describe(nfd(f"{spelled}/새 파일")).md5 == hashlib.md5(b"new").hexdigest()
        assert (files.delete(nfd(f"{spelled}/새 파일")), origin.store.names(namespace)) == (True, [real])


@pytest.mark.parametrize(
    "names", [("Clip", "clip"), ("CLIP", "Clip"), ("봄", nfd("봄")), ("Show/a", "show/a")], ids=ascii
)
def test_twins_have_their_own_bytes_views_and_copies(origin, files, write, namespace, names):
    twins = {write(name, b"twin %d" % number): b"twin %d" % number for number, name in enumerate(names)}
    for path in twins:
        files.warm(path)
    for path, content in twins.items():
        with files.open(path) as file:
            assert (file.read(), file.info.views, file.info.source) == (content, 1, "disk")
        assert [held.path for held in files.locate(path)] == [path]
    for path in twins:
        assert [held.path for held in files.evict(path)] == [path]


@pytest.mark.parametrize("names", [("Clip", "clip"), (nfd("봄"), "봄")], ids=ascii)
def test_an_object_does_not_stand_in_for_its_twin(origin, files, write, namespace, names):
    stored, twin = files.put(f"{namespace}/{names[0]}", b"object").path, write(names[1], b"a twin")
    assert [files.open(path).read() for path in (stored, twin)] == [b"object", b"a twin"]
    for call, error in ((files.describe, NotFound), (files.delete, PermissionDenied)):
        with pytest.raises(error):
            call(twin)
    with pytest.raises(Conflict):
        files.put(twin, b"object")
    assert (files.delete(stored), origin.store.names(namespace)) == (True, [twin])


@with_file_system
def test_no_twin_is_served_for_another_in_an_outage(origin, files, write, monkeypatch):
    monkeypatch.setattr("warmside._sync.retries.RETRY_DELAYS", ())
    cached = [write(name, name.encode()) for name in ("봄", nfd("여름"), "Clip")]
    uncached = [write(name, b"twin") for name in (nfd("봄"), "여름", "clip")]
    alone = write("가을", b"alone")
    for path in (*cached, alone):
        files.warm(path)
    origin.root.rename(origin.origin / "unmounted")
    try:
        assert [files.open(path).read().decode() for path in (*cached, nfd(alone))] == [
            "봄",
            nfd("여름"),
            "Clip",
            "alone",
        ]
        for path in uncached:
            with pytest.raises(Unavailable):
                files.open(path)
    finally:
        (origin.origin / "unmounted").rename(origin.root)
        until(lambda: not files.stat(alone).stale)


def test_system_files_are_left_out_unless_asked_for(origin, files, write, namespace):
    junk = [write(name, b"junk") for name in ("#recycle/old.mp4", "@eaDir/a.mp4/thumb.jpg", "._a.mp4", "in/.DS_Store")]
    wanted = [write(name, b"film") for name in (".hidden.mp4", "a.mp4", "in/b.mp4")]

    def listing(**options):
        return [each.path for each in files.iter_folder(namespace, recursive=True, **options) if not each.is_folder]

    skipped = []
    assert (listing(on_skipped=skipped.append), sorted(listing(system_files=True))) == (wanted, sorted(junk + wanted))
    assert skipped == [SkippedEntry(f"{namespace}/#recycle", "it is a recycle bin")]
    result = warmside("warm", namespace, "--json", "--address", origin.nodes[-1].address)
    assert ([held["path"] for held in printed_json(result)], b"#recycle" in result.stderr) == (wanted, True)


@pytest.mark.parametrize("origin", ["s3"], indirect=True)
def test_odd_s3_keys_are_reported_and_end_no_listing(files, write, namespace):
    for name in ("a//b", "a/Icon\r", "a/../c", "a/fine", "a/sub/fine", "a/sub/\x01", "z"):
        write(name, b"content")
    skipped = []
    found = [entry.path for entry in files.iter_folder(namespace, recursive=True, on_skipped=skipped.append)]
    assert found == [f"{namespace}/{name}" for name in ("a", "a/fine", "a/sub", "a/sub/fine", "z")]
    assert sorted(entry.path for entry in skipped) == [
        f"{namespace}/{name}" for name in ("a/../", "a//", "a/Icon\r", "a/sub/\x01")
    ]
    assert files.stats().origin_error is None


@pytest.mark.parametrize("origin", ["folder"], indirect=True)
def test_a_name_that_is_not_utf8_is_reported(files, folder):
    (folder / os.fsdecode("영화".encode("cp949"))).write_text("")
    assert files.list_folder(folder.name).skipped == [
        SkippedEntry(rf"{folder.name}/\xbf\xb5ȭ", "its name is not UTF-8")
    ]
