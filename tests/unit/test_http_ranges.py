"""Ranges and conditions in HTTP requests."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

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
