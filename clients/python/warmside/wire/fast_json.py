"""JSON through msgspec, for the documents on which it agrees with `json` and RFC 8785.

`write` and `canonical` return None for other documents. The caller then uses those two, which say what is wrong.
"""

import json
import marshal
import re
from typing import Any

import msgspec
import rfc8785

from warmside.wire.limits import MAX_JSON_DEPTH

_REFUSALS = (msgspec.MsgspecError, RecursionError, TypeError, ValueError, OverflowError)
_parse = msgspec.json.Decoder().decode
_write = msgspec.json.Encoder().encode
_write_sorted = msgspec.json.Encoder(order="sorted").encode
_BRACKETS_ALIKE = bytes.maketrans(b"{}", b"[]")
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'{}[]"'))
_STRING = re.compile(rb'"[^"]*"')
_ESCAPED_COLON = re.compile(rb"\\u003[aA]")
_NUMBERS_ALIKE = bytes.maketrans(b"123456789[:-", b"000000000,,,")
_LONG_INTEGER = b"," + b"0" * 16
"""An integer of up to 15 digits is exact as a double."""
_BEYOND_THE_BMP = (b"\xf0", b"\xf1", b"\xf2", b"\xf3", b"\xf4")
_END_OF_THE_BMP = (b"\xee", b"\xef")


def _canonical_number(text: str) -> object:
    number = float(text)
    if 1e-4 <= abs(number) < 1e15 or not number:
        return int(number) if number.is_integer() else number
    return msgspec.Raw(rfc8785.dumps(number))


_parse_canonically = msgspec.json.Decoder(float_hook=_canonical_number).decode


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


def canonical(document: bytes) -> bytes | None:
    """The RFC 8785 form."""
    try:
        result = _write_sorted(_parse_canonically(document))
    except _REFUSALS:
        return None
    # RFC 8785 sorts names as UTF-16, which differs from UTF-8 only between these two ranges.
    if any(first in result for first in _BEYOND_THE_BMP) and any(first in result for first in _END_OF_THE_BMP):
        return None
    # The parser drops a repeated name, and its colon with it. An escaped colon could hide that.
    if document.count(b":") != result.count(b":") or _ESCAPED_COLON.search(document):
        return None
    has_long_integer = _LONG_INTEGER in b"," + result.translate(_NUMBERS_ALIKE)
    return result if _is_shallow(document) and not has_long_integer else None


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
