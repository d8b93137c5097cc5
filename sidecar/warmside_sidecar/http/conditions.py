"""Evaluates a request's Range and If-* headers, by RFC 9110, sections 13 and 14. No I/O."""

import re
from collections.abc import Mapping
from datetime import timezone
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from typing import NamedTuple

_ENTITY_TAG = re.compile(r'(W/)?("[^"]*")')
_RANGE = re.compile(r"bytes=[ \t,]*([0-9]*)-([0-9]*)[ \t,]*", re.IGNORECASE | re.ASCII)
_MAX_DIGITS = 19


class Answer(NamedTuple):
    status: HTTPStatus
    start: int = 0
    end: int = 0


def answer(method: str, headers: Mapping[str, str], etag: str, modified: int, size: int) -> Answer:
    """`modified` is in whole seconds."""
    if (wanted := headers.get("If-Match")) is not None:
        if not _is_listed(etag, wanted, allow_weak=False):
            return Answer(HTTPStatus.PRECONDITION_FAILED)
    elif (since := _time(headers.get("If-Unmodified-Since"))) is not None and modified > since:
        return Answer(HTTPStatus.PRECONDITION_FAILED)

    if (unwanted := headers.get("If-None-Match")) is not None:
        if _is_listed(etag, unwanted, allow_weak=True):
            return Answer(HTTPStatus.NOT_MODIFIED)
    elif (since := _time(headers.get("If-Modified-Since"))) is not None and modified <= since:
        return Answer(HTTPStatus.NOT_MODIFIED)

    # A date in If-Range never matches: two versions can have the same one, and a player would mix them.
    if method == "GET" and headers.get("If-Range", etag).strip() == etag:
        return _ranged(headers.get("Range", ""), size)
    return Answer(HTTPStatus.OK, 0, size)


def _ranged(header: str, size: int) -> Answer:
    """Ignores anything except one well-formed range, as the RFC allows."""
    match = _RANGE.fullmatch(header.strip())
    first, last = (_number(match[1]), _number(match[2])) if match else (None, None)
    if first is not None and (last is None or last >= first):
        start, end = first, size if last is None else min(size, last + 1)
    elif first is None and last is not None and (size or not last):
        start, end = max(0, size - last), size
    else:
        return Answer(HTTPStatus.OK, 0, size)
    if start >= end:
        return Answer(HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE)
    return Answer(HTTPStatus.PARTIAL_CONTENT, start, end)


def _number(digits: str) -> int | None:
    if len(significant := digits.lstrip("0")) > _MAX_DIGITS:
        return int(10**_MAX_DIGITS)
    return int(significant or 0) if digits else None


def _is_listed(etag: str, header: str, *, allow_weak: bool) -> bool:
    tags = _ENTITY_TAG.findall(header)
    return header.strip() == "*" or any(tag == etag and (allow_weak or not weak) for weak, tag in tags)


def _time(header: str | None) -> float | None:
    if header is None:
        return None
    try:
        moment = parsedate_to_datetime(header)
        return moment.replace(tzinfo=moment.tzinfo or timezone.utc).timestamp()
    except (ValueError, OverflowError):
        return None
