"""Ranges, signed URLs and the circuit breaker."""

import time
from urllib.parse import unquote, urlsplit

import pytest
from hypothesis import given
from hypothesis import strategies as st

from warmside import PermissionDenied, Unavailable
from warmside.v1 import files_pb2 as pb
from warmside.v1.media_link_pb2 import UrlKey
from warmside_common.media.urls import ROUTE, Grant, UrlSigner
from warmside_server.origin import adapter_for
from warmside_server.origin.circuit_breaker import CircuitBreaker
from warmside_server.origin.guarded import Origin
from warmside_sidecar.http.conditions import answer

ETAG, THEN, NOW = '"v1"', "Thu, 01 Jan 1970 00:00:00 GMT", "Thu, 01 Jan 1970 00:01:40 GMT"


def outcome(headers, size=10, method="GET"):
    result = answer(method, headers, ETAG, 100, size)
    return result.status, result.start, result.end


@pytest.mark.parametrize(
    ("header", "size", "expected"),
    [
        ("bytes=0-0", 10, (206, 0, 1)),
        ("Bytes= 2-", 10, (206, 2, 10)),
        ("bytes=-99", 10, (206, 0, 10)),
        ("bytes=5-" + "9" * 5000, 10, (206, 5, 10)),
        ("bytes=10-", 10, (416, 0, 0)),
        ("bytes=-0", 10, (416, 0, 0)),
        ("bytes=0-", 0, (416, 0, 0)),
        ("bytes=-1", 0, (200, 0, 0)),
        *(
            (ignored, 10, (200, 0, 10))
            for ignored in ("bytes=5-2", "bytes=-", "items=0-1", "bytes=0-1,4-5", "bytes=٣-")
        ),
    ],
)
def test_ranges(header, size, expected):
    assert outcome({"Range": header}, size) == expected


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"If-None-Match": f'"other", W/{ETAG}'}, 304),
        ({"If-None-Match": "*"}, 304),
        ({"If-None-Match": '"other"', "If-Modified-Since": NOW}, 206),
        ({"If-Modified-Since": NOW}, 304),
        ({"If-Modified-Since": THEN}, 206),
        ({"If-Modified-Since": "nonsense"}, 206),
        ({"If-Match": f"W/{ETAG}"}, 412),
        ({"If-Match": ETAG, "If-Unmodified-Since": THEN}, 206),
        ({"If-Unmodified-Since": THEN, "If-None-Match": ETAG}, 412),
        ({"If-Range": ETAG}, 206),
        ({"If-Range": f"W/{ETAG}"}, 200),
        ({"If-Range": NOW}, 200),
    ],
)
def test_conditions_in_their_order(headers, status):
    assert outcome({"Range": "bytes=0-1"} | headers)[0] == status


names = st.sampled_from(["Range", "If-Range", "If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since"])


@given(st.dictionaries(names, st.text() | st.from_regex(r"bytes=[0-9,\- ]{0,8}", fullmatch=True)), st.integers(0, 200))
def test_no_header_leads_outside_the_file(headers, size):
    status, start, end = outcome(headers, size)
    assert {200: (start, end) == (0, size), 206: 0 <= start < end <= size}.get(status, start == end == 0)
    assert outcome(headers, size, "HEAD")[0] not in (206, 416)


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


def test_the_breakers_states():
    clock = 0.0
    breaker = CircuitBreaker(lambda: clock)
    breaker.succeeded(0.01)
    assert breaker.state == pb.ORIGIN_STATE_HEALTHY
    breaker.succeeded(1.5)
    assert breaker.state == pb.ORIGIN_STATE_DEGRADED
    clock = 31
    assert breaker.state == pb.ORIGIN_STATE_HEALTHY
    for _ in range(2):
        breaker.failed("refused")
        assert (breaker.state, breaker.next_probe) == (pb.ORIGIN_STATE_DEGRADED, clock)
    waits = []
    for _ in range(6):
        breaker.failed("refused")
        breaker.failed("a call that was under way")
        waits.append(breaker.next_probe - clock)
        clock = breaker.next_probe
    assert (breaker.state, waits) == (pb.ORIGIN_STATE_UNAVAILABLE, [0.5, 1, 2, 4, 5, 5])
    breaker.succeeded(0.01)
    assert breaker.state == pb.ORIGIN_STATE_DEGRADED
    breaker.failed("silence", timed_out=True)
    assert (breaker.state, breaker.next_probe) == (pb.ORIGIN_STATE_UNAVAILABLE, clock + 0.5)


async def test_an_upload_that_cleans_up_after_the_server_has_stopped_meets_an_outage(tmp_path):
    async with Origin(adapter_for(str(tmp_path), None), 5, print, read_only=False) as origin:
        await (draft := origin.draft("upload")).append(b"a part")
    await draft.aclose()
    with pytest.raises(Unavailable, match="stopping"):
        await origin.remove_draft("upload")
