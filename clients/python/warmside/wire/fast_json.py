"""JSON through msgspec, for the documents on which it agrees with `json` and RFC 8785.

For other documents, the functions that write return None. The caller then uses those two, which say what is wrong.
"""

import json
import marshal
import re
from typing import Any

import msgspec
import rfc8785

from warmside.wire.limits import MAX_EXACT_INTEGER, MAX_JSON_DEPTH

_REFUSALS = (msgspec.MsgspecError, RecursionError, TypeError, ValueError, OverflowError)
_parse = msgspec.json.Decoder().decode
_write = msgspec.json.Encoder().encode
_BRACKETS_ALIKE = bytes.maketrans(b"{}", b"[]")
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'{}[]"'))
_STRING = re.compile(rb'"[^"]*"')
_ESCAPED_COLON = re.compile(rb"\\u003[aA]")
_LOW_BYTES = bytes(range(0xEE))


class _OddNumber(float):
    """One that msgspec would write with another exponent than RFC 8785."""


def _canonical_number(text: str) -> object:
    number = float(text)
    if 1e-4 <= abs(number) < 1e15 or not number:
        return int(number) if number.is_integer() else number
    return _OddNumber(number)


_parse_canonically = msgspec.json.Decoder(float_hook=_canonical_number).decode
_write_sorted = msgspec.json.Encoder(order="sorted", enc_hook=lambda odd: msgspec.Raw(rfc8785.dumps(odd))).encode


def read(document: bytes) -> Any:
    """The data of a document that has been checked before."""
    try:
        return _parse(document)
    except msgspec.DecodeError:
        return json.loads(document)


def write(data: Any) -> bytes | None:
    """The document, if the data comes back from it unchanged. A tuple, a date or NaN does not."""
    try:
        marshal.dumps(data)  # It refuses subclasses, and msgspec would lose the order of an OrderedDict.
        document = _write(data)
        return document if _parse(document) == data and _is_shallow(document) else None
    except _REFUSALS:
        return None


def canonical(data: Any) -> bytes | None:
    """The RFC 8785 form of data."""
    try:
        if not _is_ordinary((data,), MAX_JSON_DEPTH):
            return None
        result = _write_sorted(data)  # It refuses names that are not text.
    except _REFUSALS:
        return None
    # RFC 8785 sorts names as UTF-16, which puts the characters that start with EE or EF after those from F0.
    high = b"" if result.isascii() else result.translate(None, _LOW_BYTES)
    return None if high and min(high) < 0xF0 <= max(high) else result


def canonical_document(document: bytes) -> bytes | None:
    """The RFC 8785 form of a document."""
    try:
        result = canonical(_parse_canonically(document))
    except _REFUSALS:
        return None
    # The parser drops a repeated name, and its colon with it. An escaped colon could hide that.
    has_all_names = result and document.count(b":") == result.count(b":") and not _ESCAPED_COLON.search(document)
    return result if has_all_names else None


def _is_ordinary(members: Any, levels_left: int) -> bool:
    """Whether msgspec writes these values exactly as RFC 8785 does."""
    for member in members:
        kind = type(member)
        if kind is str or kind is bool or member is None:
            continue
        if kind is int:
            fits = abs(member) <= MAX_EXACT_INTEGER
        elif kind is float:  # The two differ in when they use an exponent, and in the ".0" of a whole number.
            fits = 1e-4 <= abs(member) < 1e16 and not member.is_integer()
        elif kind is dict or kind is list:
            fits = levels_left > 0 and _is_ordinary(member.values() if kind is dict else member, levels_left - 1)
        else:
            fits = kind is _OddNumber
        if not fits:
            return False
    return True


def _is_shallow(document: bytes) -> bool:
    brackets, depth = _brackets(document), 0
    while brackets and depth < MAX_JSON_DEPTH:
        brackets, depth = brackets.replace(b"[]", b""), depth + 1
    return not brackets


def _brackets(document: bytes) -> bytes:
    """The brackets and braces outside strings, all written as brackets."""
    if b"\\" in document:
        document = document.replace(b"\\\\", b"").replace(b'\\"', b"")
    structure = document.translate(_BRACKETS_ALIKE, _NOT_STRUCTURE).replace(b'""', b"")
    return _STRING.sub(b"", structure) if b'"' in structure else structure
