"""Whatever they are given, our parsers answer or raise one of our errors."""

import posixpath
from contextlib import suppress
from urllib.parse import quote, unquote, urlsplit

import pytest
from hypothesis import given
from hypothesis import strategies as st

from warmside import InvalidArgument, PermissionDenied
from warmside.v1.media_link_pb2 import UrlKey
from warmside.wire import paths
from warmside.wire.limits import check_folder, check_path
from warmside_common import records
from warmside_common.files import content_types
from warmside_common.files.urls import ROUTE, Grant, UrlSigner, narrowed
from warmside_server.access.rights import Level, Rights
from warmside_server.stores.base import location
from warmside_server.stores.redis.event_log import Position
from warmside_server.stores.redis.topology import topology_for

KEY = UrlKey(id=1, secret=b"secret")
pieces = st.sampled_from(["/", "/", ".", "..", "a", "A", "ab", "\0", "\\", "é", "e\u0301", "Σ", "\ud800", " ", "%2e"])
path_like = st.lists(pieces, max_size=8).map("".join)
good_paths = st.lists(st.sampled_from(["a", "A", "ab", "é", "e\u0301", "aΣ"]), min_size=1, max_size=3).map("/".join)
folders = st.sampled_from(["", "a", "A", "ab", "é", "aΣ", "a/a", "a/é"])


@given(path_like | st.text())
def test_a_path_that_is_accepted_stays_in_the_root(path):
    for check in (check_path, check_folder):
        with suppress(InvalidArgument):
            accepted = check(path)
            assert posixpath.normpath(f"/root/{accepted}") == f"/root/{accepted}".rstrip("/")
            assert b"\0" not in accepted.encode()


@given(path_like, st.text() | st.from_regex(r"1\.\d{1,14}\.\d{1,21}\.[0-9a-f]*\.[\w-]{43}", fullmatch=True))
def test_a_made_up_token_is_refused(path, token):
    for key in (KEY, narrowed(KEY, ""), narrowed(KEY, "a")):
        with pytest.raises(PermissionDenied):
            UrlSigner("", [key]).verify(path, token)


@given(folders, good_paths)
def test_a_folders_key_signs_and_verifies_just_what_its_rights_cover(folder, path):
    narrow, wide = (UrlSigner("", [narrowed(KEY, each)]) for each in (folder, ""))
    rights = Rights("t", paths={folder: Level.READ})
    for signer, verifier in ((narrow, wide), (wide, narrow)):
        try:
            url = urlsplit(signer.sign(Grant(path, 2**35)))
            works = bool(verifier.verify(unquote(url.path.removeprefix(ROUTE)), url.query.removeprefix("token=")))
        except PermissionDenied:
            works = False
        assert works == rights.has_path(path)
    assert not rights.has_path(path) or all(map(rights.may_hold, paths.identities(path)))


@given(st.binary(max_size=80))
def test_made_up_bytes_are_no_record(data):
    assert records.unpack("n", "k", data) is None


@given(
    st.text("/?#@:,[]% &=+", max_size=4), st.sampled_from(["redis", "rediss+cluster", "redis+sentinel", "postgresql"])
)
def test_no_password_ends_up_in_a_stores_name(awkward, scheme):
    password = f"hunter{awkward}hunter"
    assert location(f"{scheme}://user:{quote(password, safe='')}@a:1,[::1]:2/0?x=y") == "a:1,[::1]:2"
    url = f"{scheme}://user:{password}@a:1/0"
    with suppress(ValueError):
        assert "hunter" not in location(url)
    with suppress(InvalidArgument):
        topology_for(url, print)


@given(st.text() | st.text("0123456789-٣"))
def test_an_events_id_reads_back_or_is_refused(text):
    with suppress(InvalidArgument):
        assert Position.parse(str(Position.parse(text))) == Position.parse(text)


@given(
    st.lists(st.sampled_from(["text", "image", "/", "html", "png", "+xml", ";", " ", "a=b", ",", "\n", '"'])).map(
        "".join
    )
)
def test_a_content_type_that_is_accepted_is_one_type(text):
    with suppress(InvalidArgument):
        assert not set(content_types.check(text)) & set(",\n")
        assert not (content_types.is_inert(text) and text.partition(";")[0].endswith(("+xml", "text/html")))
