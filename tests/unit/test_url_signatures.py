"""A signed URL works only unchanged, and only until its time or its key ends."""

import time
from urllib.parse import unquote, urlsplit

import pytest
from hypothesis import given
from hypothesis import strategies as st

from warmside import PermissionDenied
from warmside.v1.media_link_pb2 import UrlKey
from warmside_common.files.urls import ROUTE, Grant, UrlSigner


@given(st.text(min_size=1), st.data())
def test_any_change_to_a_url_is_refused(path, data):
    signer, grant = UrlSigner("http://host/", [UrlKey(id=1, secret=b"secret")]), Grant(path, int(time.time()) + 600)
    url = urlsplit(signer.sign(grant))
    token = url.query.removeprefix("token=")
    assert signer.verify(unquote(url.path.removeprefix(ROUTE)), token) == grant
    place = data.draw(st.integers(0, len(token) - 1))
    changed = (
        token[:place] + data.draw(st.text(max_size=2).filter(lambda text: text != token[place])) + token[place + 1 :]
    )
    stranger = UrlSigner("", [UrlKey(id=1, secret=b"another fleet's")])
    for verify, arguments in (
        (signer.verify, (path, changed)),
        (signer.verify, (path + "x", token)),
        (stranger.verify, (path, token)),
    ):
        with pytest.raises(PermissionDenied):
            verify(*arguments)


@pytest.mark.parametrize(("url_ends", "key_ends"), [(100, 200), (200, 100)])
def test_a_url_that_was_accepted_still_ends_with_its_time_or_its_key(monkeypatch, url_ends, key_ends):
    signer = UrlSigner("", [UrlKey(id=1, secret=b"secret", expire_time={"seconds": key_ends})])
    token = signer.sign(Grant("film", url_ends)).partition("token=")[2]
    monkeypatch.setattr(time, "time", lambda: 99)
    assert signer.verify("film", token) == Grant("film", url_ends)
    monkeypatch.setattr(time, "time", lambda: 100)
    with pytest.raises(PermissionDenied, match="expired"):
        signer.verify("film", token)
