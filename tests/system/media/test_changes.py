"""Changes at the origin that a file's size and timestamps do not show."""

import mmap
import os
import time
from contextlib import contextmanager

import pytest
from smbclient._io import SMBFileTransaction, set_info
from smbprotocol.file_info import FileBasicInformation

from tests.support.command import output, run
from tests.support.samba import PASSWORD, program, share_origin
from tests.support.waiting import until
from tests.support.web import fetch
from warmside import Conflict

MIB = 1 << 20
LONG_AGO = 1_000_000_000
OLD, NEW = b"old!" * MIB, b"new!" * MIB
UNTIL_A_NOTICE = {"version_check": 600, "check_rate": 0, "lease": 10}
"""With these, nothing except a notice can reveal a change."""


def overwrite(path, content):
    with open(path, "r+b" if path.exists() else "wb") as file:
        file.write(content)
    os.utime(path, (LONG_AGO, LONG_AGO))


@contextmanager
def smb_copier(samba, path, size):
    """Like Explorer, it sets the size and the date first. Samba then keeps that date through all its writes."""
    with samba.opened(path, "wb") as file:
        file.truncate(size)
        dates = FileBasicInformation()
        dates["last_write_time"] = (LONG_AGO + 11_644_473_600) * 10**7
        with SMBFileTransaction(file) as transaction:
            set_info(transaction, dates)
        file.seek(0)
        yield file


@contextmanager
def mapping_copier(origin, path, size):
    with open(origin / path, "w+b") as file:
        file.truncate(size)
        with mmap.mmap(file.fileno(), size) as mapped:
            mapped.write(bytes(size))  # Writes to a page that is already dirty leave the timestamps alone.
            mapped.seek(0)
            yield mapped


@pytest.mark.parametrize(("kind", "notices"), [("smb", "follow"), ("smb", "ignore"), ("folder", "ignore")])
def test_a_file_that_is_being_written_does_not_become_a_copy(fleet, kind, notices):
    (fleet.origin / "new").mkdir()
    content, samba = os.urandom(4 * MIB), kind == "smb" and share_origin(fleet)
    origin = samba.url() if samba else fleet.origin
    files = fleet.sidecar(fleet.server(origin=origin, origin_notices=notices, **UNTIL_A_NOTICE)).client().files
    with (smb_copier if samba else mapping_copier)(samba or fleet.origin, "new/film", len(content)) as copier:
        copier.write(content[:MIB])
        early = [fetch(files.url("new/film")) for _ in range(6)][-1]
        assert (early.body[:MIB], early.headers["Cache-Control"]) == (content[:MIB], "no-store")
        with pytest.raises(Conflict, match="being written"):
            files.warm("new/film")
        assert (files.stat("new/film").hot, files.locate()) == (True, [])
        copier.write(content[MIB:])
    late = fetch(files.url("new/film"), {"If-None-Match": early.headers["ETag"]})
    assert (late.status, late.body == content) == (200, True)
    until(lambda: files.open("new/film").info.source == "disk")
    assert files.open("new/film").read() == content


def test_a_writer_that_comes_after_the_first_view_stops_the_copy(fleet):
    samba = share_origin(fleet)
    overwrite(fleet.origin / "f", OLD)
    files = fleet.sidecar(fleet.server(origin=samba.url(), origin_notices="ignore", **UNTIL_A_NOTICE)).client().files
    assert files.open("f").read() == OLD
    with smb_copier(samba, "f", len(NEW)) as copier:
        with pytest.raises(Conflict, match="being written"):
            files.warm("f")
        copier.write(NEW)
    files.warm("f")
    assert files.open("f").read() == NEW


def test_an_overwrite_by_rclone_shows_on_every_host(fleet):
    # rclone fails on Samba's interim answers if signing is mandatory.
    samba, rclone = share_origin(fleet, server_signing="auto"), program("rclone")
    (fleet.origin / "films").mkdir()
    for name in ("cached", "cold"):
        overwrite(fleet.origin / "films" / name, OLD)
    servers = fleet.servers({}, {}, origin=samba.url(), **UNTIL_A_NOTICE)
    hosts = [sidecar.client().files for sidecar in fleet.sidecars(*servers)]
    hosts[0].warm("films/cached", pin=True, all_hosts=True)
    urls = [host.url(f"films/{name}") for host in hosts for name in ("cached", "cold")]
    etags, served = {fetch(url).headers["ETag"] for url in urls}, time.monotonic()
    reader = hosts[0].open("films/cold")

    def read_at(offset):
        reader.seek(offset)
        return reader.read(4)

    assert read_at(0) == b"old!"
    overwrite(fleet.folder / "successor", NEW)
    password = output(run(rclone, "obscure", PASSWORD)).strip()
    login = [f"--smb-port={samba.port}", "--smb-host=127.0.0.1", f"--smb-user={samba.user}", f"--smb-pass={password}"]
    until(lambda: time.monotonic() > served + 0.3)  # A sooner notice could be about the write that made the file.
    for name in ("cached", "cold"):
        output(run(rclone, "copyto", "-I", "--config=", *login, fleet.folder / "successor", f":smb:media/films/{name}"))
        assert (fleet.origin / "films" / name).stat().st_mtime == LONG_AGO
    with pytest.raises(Conflict):
        until(lambda: [read_at(offset) for offset in (MIB, 3 * MIB)] != [b"old!"] * 2)
    until(lambda: all(fetch(url).body == NEW for url in urls))
    until(lambda: len({fetch(url).headers["ETag"] for url in urls} - etags) == 2)
    until(
        lambda: [(held.cached_bytes, held.pinned) for held in hosts[0].locate("films/cached")] == [(len(NEW), True)] * 2
    )


@pytest.mark.parametrize("kind", ["folder", "smb"])
def test_ordinary_changes_show_without_waiting_for_the_version_check(fleet, kind):
    (fleet.origin / "a/b").mkdir(parents=True)
    (fleet.origin / "a/b/f").write_text("first")
    samba = kind == "smb" and share_origin(fleet)
    files = fleet.sidecar(fleet.server(origin=samba.url() if samba else fleet.origin, **UNTIL_A_NOTICE)).client().files
    url = files.url("a/b/f")

    def write(path, content):
        with samba.opened(path, "wb") if samba else open(fleet.origin / path, "wb") as file:
            file.write(content)

    assert (fetch(url).body, len(files.list_folder("a/b").entries)) == (b"first", 1)
    with samba.opened("a/b/f", "r+b") if samba else open(fleet.origin / "a/b/f", "r+b") as file:
        file.write(b"F")
    until(lambda: fetch(url).body == b"First")
    write("a/b/f", b"the second")
    write("a/b/g", b"")
    until(lambda: (fetch(url).body, len(files.list_folder("a/b").entries)) == (b"the second", 2))
    (fleet.origin / "a").rename(fleet.origin / "moved")
    until(lambda: fetch(url).status == 404)
    (fleet.origin / "a/b").mkdir(parents=True)
    for content in (b"in a new folder", b"and again"):
        write("a/b/f", content)
        until(lambda content=content: fetch(url).body == content)


@pytest.mark.parametrize("gap", ["no notices", "a stopped server"])
def test_copies_are_checked_in_the_background_at_the_given_rate(fleet, gap):
    samba = share_origin(fleet, change_notify="no" if gap == "no notices" else "yes")
    overwrite(fleet.origin / "f", OLD)
    server = fleet.server(origin=samba.url(), version_check=600, check_rate="2MiB")
    sidecar = fleet.sidecar(server)
    files = sidecar.client().files
    files.warm("f", pin=True)
    before, changed = files.stat("f").version, OLD[:-1] + b"?"
    if gap == "no notices":
        began = time.monotonic()
        overwrite(fleet.origin / "f", changed)
        assert files.open("f").read() == OLD
    else:
        server.child.stop()
        overwrite(fleet.origin / "f", changed)
        began = time.monotonic()
        server.start()
    until(lambda: files.stat("f").version != before)
    assert time.monotonic() > began + 1.4  # It had to go through three blocks at least.
    assert files.open("f").read() == changed


@pytest.mark.parametrize("kind", ["folder", "smb"])
def test_a_stream_outlasts_a_program_that_only_opens_the_file_and_a_new_link_to_it(fleet, kind):
    overwrite(fleet.origin / "f", OLD)
    samba = kind == "smb" and share_origin(fleet)
    files = fleet.sidecar(fleet.server(origin=samba.url() if samba else fleet.origin, **UNTIL_A_NOTICE)).client().files
    with files.stream("f", user="kim") as stream:
        started = time.monotonic()
        until(lambda: time.monotonic() > started + 0.3)
        with samba.opened("f", "r+b") if samba else open(fleet.origin / "f", "r+b"), pytest.raises(Conflict):
            files.warm("f")
        (fleet.origin / "latest").symlink_to("f")
        until(lambda: len(files.list_folder().entries) == 2)
        assert files.open("latest").read() == files.open("f").read() == fetch(stream.url).body == OLD


def test_two_servers_give_one_write_one_new_version(fleet):
    samba = share_origin(fleet)
    overwrite(fleet.origin / "f", OLD)
    first, second = (each.client().files for each in fleet.servers({}, {}, origin=samba.url(), **UNTIL_A_NOTICE))
    old, started = {each.stat("f").version for each in (first, second)}, time.monotonic()
    until(lambda: time.monotonic() > started + 0.3)
    with smb_copier(samba, "f", len(NEW)) as copier:
        until(lambda: not old & {each.stat("f").version for each in (first, second)})
        copier.write(NEW)
    with first.open("f") as file:
        assert (second.stat("f").version, file.info.version in old, file.read() == NEW) == (
            file.info.version,
            False,
            True,
        )


def test_a_pin_waits_for_the_room_that_the_old_versions_stream_holds(fleet):
    (fleet.origin / "f").write_bytes(OLD)
    files = fleet.sidecar(fleet.server(lease=10), disk="6MiB").client().files
    files.warm("f", pin=True)
    with files.stream("f", user="kim"):
        (fleet.origin / "f").chmod(0o640)
        assert files.stat("f").source == "origin"
    until(lambda: [(held.cached_bytes, held.pinned) for held in files.locate()] == [(len(OLD), True)])
