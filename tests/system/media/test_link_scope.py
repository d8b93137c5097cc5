"""A link to a folder never opens the whole origin, and a symbolic link gives a token no more than its rights."""

import time

import grpc
import pytest

from tests.support.origins import Folder
from tests.support.samba import share_origin
from tests.support.tokens import secret, write_tokens
from tests.support.web import fetch
from warmside import InvalidArgument, PermissionDenied
from warmside.v1.files_pb2 import ReadRequest, StatRequest
from warmside.v1.files_pb2_grpc import FileServiceStub
from warmside.v1.media_link_pb2 import CatchUpRequest
from warmside.v1.media_link_pb2_grpc import MediaLinkServiceStub
from warmside_common.files.urls import Grant, UrlSigner


def test_no_link_opens_the_root(fleet):
    for path in ("master.m3u8", "private/salaries"):
        Folder(fleet.origin).write(path, b"content")
    (fleet.origin / "top").symlink_to(".")
    server = fleet.server(public_url="http://127.0.0.1", max_streams=1)
    sidecar = fleet.sidecar(server)
    files = sidecar.client().files
    for attempt in (
        lambda: files.url("master.m3u8", folder=True),
        lambda: server.client().files.url("master.m3u8", folder=True),
        lambda: files.stream("master.m3u8", "kim", folder=True),
    ):
        with pytest.raises(InvalidArgument, match="whole origin"):
            attempt()
    assert sidecar.client().acquire_slot("lee").granted
    assert fetch(files.url("master.m3u8")).body == b"content"

    keys = MediaLinkServiceStub(server.channel()).CatchUp(CatchUpRequest()).url_keys
    signed_earlier = UrlSigner("http://host", keys).sign(Grant("master.m3u8", int(time.time()) + 600, folder=True))
    for url in (signed_earlier, files.url("top/master.m3u8", folder=True)):
        assert fetch(url.replace("master.m3u8", "private/salaries"), via=sidecar).status == 403


def test_a_token_needs_the_right_to_a_symbolic_links_target(fleet):
    for path in ("free/a", "paid/b"):
        Folder(fleet.origin).write(path, path.encode())
    for name, target in (("to-a", "a"), ("to-b", "../paid/b"), ("to-paid", "../paid")):
        (fleet.origin / "free" / name).symlink_to(target)
    rights = {"admin": "admin = true", "tenant": 'sidecar = true\npaths = {free = "read"}'}
    server = fleet.server(tokens_file=write_tokens(fleet.folder / "tokens.toml", rights))
    with server.client(token=secret("admin")).files.open("free/to-b") as file:
        assert file.read() == b"paid/b"
    for cache in (server.client(token=secret("tenant")), fleet.sidecar(server, token=secret("tenant")).client()):
        with cache.files.open("free/to-a") as file:
            assert file.read() == b"free/a"
        for path in ("free/to-b", "free/to-paid/b"):
            with pytest.raises(PermissionDenied, match="symbolic link"):
                cache.files.open(path)

    stub, admin, tenant = (
        FileServiceStub(server.channel()),
        *([("authorization", f"Bearer {secret(name)}")] for name in rights),
    )
    pinned = stub.Stat(StatRequest(path="free/to-b"), metadata=admin).status.file
    with pytest.raises(grpc.RpcError, match="symbolic link"):
        list(stub.Read(ReadRequest(path="free/to-b", pinned=pinned), metadata=tenant))


@pytest.mark.parametrize("kind", ["folder", "smb"])
def test_listing_and_storing_need_it_too(fleet, kind):
    for path in ("free/own/a", "paid/b"):
        Folder(fleet.origin).write(path, b"x")
    for name, target in (("to-own", "own"), ("to-paid", "../paid")):
        (fleet.origin / "free" / name).symlink_to(target)
    tokens = write_tokens(fleet.folder / "tokens.toml", {"tenant": 'paths = {free = "write"}'})
    origin = share_origin(fleet).url() if kind == "smb" else fleet.origin
    files = fleet.server(tokens_file=tokens, origin=origin).client(token=secret("tenant")).files
    assert [entry.path for entry in files.list_folder("free/to-own").entries] == ["free/to-own/a"]
    for path in ("free/to-own/new/c", "free/new/deep/c"):
        files.put(path, b"c")
    for call in (lambda: files.list_folder("free/to-paid"), lambda: files.put("free/to-paid/new/c", b"c")):
        with pytest.raises(PermissionDenied, match="symbolic link"):
            call()
    assert [path.name for path in (fleet.origin / "paid").iterdir()] == ["b"]
