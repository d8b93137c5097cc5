"""Objects, beyond the contract that test_origins.py holds each kind of origin to."""

import hashlib
import io
import time
from datetime import timedelta

import pytest

from tests.support.command import complaint, output, printed_json
from tests.support.fleet import kill_tree
from tests.support.origins import Folder
from tests.support.waiting import background, until
from tests.support.web import fetch
from tests.support.work import Work
from warmside import (
    AsyncClient,
    Client,
    Conflict,
    InvalidArgument,
    NotFound,
    OutcomeUnknown,
    PermissionDenied,
    Unavailable,
)

MIB = 1 << 20


def test_every_kind_of_source(a, namespace, tmp_path):
    content = "é" * MIB
    data = content.encode()
    (tmp_path / "f").write_bytes(data)
    sources = [
        content,
        bytearray(data),
        tmp_path / "f",
        io.BytesIO(data),
        (data[at : at + 999] for at in range(0, len(data), 999)),
    ]
    for number, source in enumerate(sources):
        assert a.files.put(f"{namespace}/{number}", source).sha256 == hashlib.sha256(data).hexdigest()
    for bad in (7, None, io.StringIO("text"), io.StringIO(""), [1, 2]):
        with pytest.raises(InvalidArgument):
            a.files.put(f"{namespace}/bad", bad)


async def test_the_async_client_takes_an_async_source(site, namespace):
    async def pieces():
        yield b"one "
        yield b"two"

    async with AsyncClient(site.b.address) as cache:
        await cache.files.put(f"{namespace}/f", pieces())
        await cache.files.put(f"{namespace}/f", io.BytesIO(b"one two"))
        assert await (await cache.files.open(f"{namespace}/f")).read() == b"one two"
        assert await cache.files.delete(f"{namespace}/f")


def test_a_slow_source_is_sent_as_it_comes(site, a, namespace):
    def trickle():
        while not any(b"slow" in site_origin.read(name) for name in site_origin.names(".warmside-uploads")):
            yield b"slow"
            time.sleep(0.05)

    site_origin = Folder(site.origin)
    assert a.files.put(f"{namespace}/f", trickle()).size < MIB


def test_retention_can_only_grow(a, namespace):
    def days(**retention):
        stored = a.files.put(f"{namespace}/f", b"bytes", **retention)
        return stored.expires_at and round((stored.expires_at - stored.created_at) / timedelta(days=1))

    retentions = [timedelta(days=90), 60, timedelta(days=365), "forever", 60]
    assert [days(retention=retention) for retention in retentions] == [90, 90, 365, None, None]


def test_an_object_stays_by_default(a, command, namespace):
    assert a.files.put(f"{namespace}/f", b"bytes").expires_at is None
    assert printed_json(command("files", "put", f"{namespace}/g", "-", "--json", stdin=b"bytes"))["expires_at"] is None


def test_a_deletion_reaches_every_host_and_frees_the_path(a, b, namespace):
    path = f"{namespace}/f"
    a.files.put(path, b"first")
    b.files.warm(path, pin=True)
    url = b.files.url(path)
    assert fetch(url).body == b"first"
    assert (a.files.delete(path), fetch(url).status, a.files.locate(namespace), a.files.delete(path)) == (
        True,
        404,
        [],
        False,
    )
    a.files.put(path, b"second")
    assert fetch(url).body == b"second"


@pytest.mark.parametrize(
    ("name", "content_type", "sandboxed"),
    [
        ("page.html", None, True),
        ("image.SVG", None, True),
        ("a.txt", "Text/HTML; charset=utf-8", True),
        ("a.png", "image/svg+xml", True),
        ("a.bin", "multipart/x-mixed-replace; boundary=x", True),
        ("page.html", "text/plain", False),
        ("r.pdf", None, False),
    ],
)
def test_an_upload_cannot_run_script(a, namespace, name, content_type, sandboxed):
    stored = a.files.put(f"{namespace}/{name}", "<script>alert(1)</script>", content_type=content_type)
    headers = fetch(a.files.url(stored.path)).headers
    assert (headers["Content-Type"], headers["X-Content-Type-Options"]) == (
        content_type or stored.content_type,
        "nosniff",
    )
    assert headers["Content-Security-Policy"] == ("sandbox" if sandboxed else None)


@pytest.mark.parametrize(
    "bad", ["html", "text/plain, text/html", "text/plain\r\nSet-Cookie: a", "text/plain\n", "a/" + "b" * 300]
)
def test_a_content_type_stays_one_header(a, namespace, bad):
    with pytest.raises(InvalidArgument, match="content type"):
        a.files.put(f"{namespace}/f", b"", content_type=bad)


def test_keys_are_rotated_on_every_host(fleet):
    here, there = fleet.sidecars(*fleet.servers({}, {}))
    files = here.client().files
    files.put("f", b"bytes")
    oldest = files.url("f")
    files.rotate_url_key()
    older = there.client().files.url("f")
    assert [fetch(url, via=host).status for url in (oldest, older) for host in (here, there)] == [200] * 4
    assert fetch(older.replace("token=2.", "token=1.")).status == 403

    there.child.stop()
    assert files.rotate_url_key(grace=0) == 3
    assert [fetch(url).status for url in (oldest, files.url("f"))] == [403, 200]
    there.start()
    newest = files.url("f")
    assert [fetch(url, via=there).status for url in (older, newest)] == [403, 200]
    files.rotate_url_key(grace=0.3)
    until(lambda: fetch(newest).status == 403)


def test_what_a_killed_server_leaves_is_swept(fleet):
    first, second = fleet.servers({}, {})
    origin, stalled, files = Folder(fleet.origin), Work(b""), second.client().files
    uploading = background(
        first.client().files.put, "cut/off", (piece() for piece in (lambda: bytes(9 * MIB), stalled))
    )
    stalled.wait_until_running()
    for name in ("published", "removed"):
        files.put(name, b"half done")
    kill_tree(first.child)
    stalled.finish()
    assert isinstance(uploading.exception(30), Unavailable)
    assert (len(origin.names(".warmside-uploads")), len(files.list_folder().entries)) == (1, 2)

    fleet.sql("UPDATE warmside.workers SET expires_at = now()")
    fleet.sql("UPDATE warmside.objects SET state = CASE path WHEN 'removed' THEN 'removing' ELSE 'publishing' END")
    with pytest.raises(NotFound):
        files.open("published")
    held_back = "SELECT path, left_alone_until > now() FROM warmside.objects"
    until(lambda: fleet.sql(held_back) == [("removed", True)] and not fleet.sql("SELECT FROM warmside.workers"))
    assert (origin.names(""), files.delete("removed")) == ([], False)
    with pytest.raises(Conflict):  # The dead server's removal could still be on its way.
        files.put("removed", b"new bytes")
    fleet.sql("UPDATE warmside.objects SET left_alone_until = now()")
    until(lambda: not fleet.sql(held_back))
    assert files.put("removed", b"new bytes").indexed


def test_an_upload_whose_answer_is_lost_does_not_claim_to_be_unapplied(site, a, namespace):
    proxy = site.proxy(site.first.port)
    answer = proxy.gate(b"text/x-the-answer", "down")
    with Client(proxy.address) as cache:
        uploading = background(cache.files.put, f"{namespace}/f", b"bytes", content_type="text/x-the-answer")
        answer.wait()
        proxy.refusing = True
        proxy.cut()
        assert type(uploading.exception(30)) is OutcomeUnknown
    assert a.files.describe(f"{namespace}/f").size == 5


def test_a_read_only_origin(fleet):
    writable = fleet.server()
    writable.client().files.put("f", b"bytes", retention=3600)
    writable.child.stop()
    names = Folder(fleet.origin).names("")
    files = fleet.server(origin_read_only=True).client().files
    for change in (lambda: files.put("g", b""), lambda: files.delete("f")):
        with pytest.raises(PermissionDenied, match="read-only"):
            change()
    assert (files.open("f").read(), Folder(fleet.origin).names("")) == (b"bytes", names)


def test_nothing_is_stored_in_the_place_of_a_share_that_is_not_mounted(fleet):
    server = fleet.server()
    files = server.client().files
    files.put("f", b"bytes")
    server.child.stop()
    fleet.origin.rename(fleet.folder / "share")
    fleet.origin.mkdir()
    server.start()
    for change in (lambda: files.put("g", b""), lambda: files.delete("f")):
        with pytest.raises(Unavailable, match="mounted"):
            change()
    server.child.stop()
    (fleet.folder / "another origin").mkdir()
    server.start(origin=fleet.folder / "another origin")
    assert files.put("g", b"").indexed
    (fleet.folder / "another origin/f").write_bytes(b"bytes")
    with pytest.raises(PermissionDenied, match="did not store"):
        files.delete("f")


def test_the_object_commands(command, namespace, tmp_path):
    path, digest = f"{namespace}/보고서.pdf", hashlib.md5(b"%PDF").hexdigest()
    (tmp_path / "f").write_bytes(b"%PDF")
    stored = printed_json(
        command("files", "put", path, tmp_path / "f", f"--md5={digest}", "--retention=forever", "--json")
    )
    assert (stored["content_type"], stored["expires_at"]) == ("application/pdf", None)
    assert stored["sha256"] in output(command("files", "describe", path))
    assert "other bytes" in complaint(command("files", "put", path, "-", stdin=b"other"), 4)
    assert "no local file" in complaint(command("files", "put", path, tmp_path / "absent"), 2)
    assert output(command("files", "rm", path)) == "deleted: 1\n"
    assert output(command("files", "rotate-key")).startswith("key: ")
