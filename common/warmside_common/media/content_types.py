"""Content types, and which of them a browser may show outside a sandbox."""

import codecs
import mimetypes
import re

from warmside.errors import InvalidArgument
from warmside_common.korean import is_korean

# Uses Python's table and not the machine's, so that all hosts agree.
_BY_EXTENSION = mimetypes.MimeTypes().types_map[True] | {
    ".ass": "text/x-ssa",
    ".avif": "image/avif",
    ".cmfa": "audio/mp4",
    ".cmfv": "video/mp4",
    ".dfxp": "application/ttml+xml",
    ".flac": "audio/flac",
    ".flv": "video/x-flv",
    ".jsonl": "application/jsonl",
    ".log": "text/plain",
    ".lrc": "text/plain",
    ".m2ts": "video/mp2t",
    ".m3u8": "application/vnd.apple.mpegurl",
    ".m4a": "audio/mp4",
    ".m4s": "video/iso.segment",
    ".m4v": "video/mp4",
    ".md": "text/markdown",
    ".mka": "audio/x-matroska",
    ".mkv": "video/x-matroska",
    ".mpd": "application/dash+xml",
    ".mts": "video/mp2t",
    ".nfo": "text/plain",
    ".ogg": "audio/ogg",
    ".ogv": "video/ogg",
    ".sami": "application/x-sami",
    ".sbv": "text/plain",
    ".smi": "application/x-sami",
    ".srt": "application/x-subrip",
    ".ssa": "text/x-ssa",
    ".ts": "video/mp2t",
    ".ttml": "application/ttml+xml",
    ".vtt": "text/vtt",
    ".webp": "image/webp",
    ".webvtt": "text/vtt",
    ".wmv": "video/x-ms-wmv",
}
_TEXT = re.compile(r"text/(?!html|xml|css|javascript)[\w.+-]+|application/x-(sami|subrip)")
"""The types of text that cannot declare their own charset."""
_BYTE_ORDER_MARKS = {codecs.BOM_UTF8: "utf-8", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_WORD = r"[\w!#$&^.+-]+"
_TYPE = re.compile(rf'{_WORD}/{_WORD}(; ?{_WORD}=({_WORD}|"{_WORD}"))*', re.ASCII)
_MAX_TYPE_LENGTH = 255
_INERT = re.compile(
    r"(audio|image|video)/[\w.-]+|application/(json|octet-stream|pdf|x-subrip)|text/(csv|plain|vtt|x-ssa)"
)


def guess(path: str) -> str:
    return _BY_EXTENSION.get(f".{path.rpartition('.')[2].lower()}", "application/octet-stream")


def needs_charset(content_type: str) -> bool:
    return bool(_TEXT.fullmatch(content_type))


def charset_of(head: bytes) -> str | None:
    """The charset of text that starts with these bytes, by the name that browsers know. None if it is unknown."""
    if head.startswith(codecs.BOM_UTF32_LE):  # Browsers do not read UTF-32.
        return None
    if marked := next((name for mark, name in _BYTE_ORDER_MARKS.items() if head.startswith(mark)), None):
        return marked
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) * 8 > len(head):
        return None if min(even, odd) * 4 > max(even, odd) else "utf-16le" if odd > even else "utf-16be"
    try:
        codecs.utf_8_decode(head, "strict", False)  # The last character may be cut off.
    except UnicodeDecodeError:
        return "euc-kr" if is_korean(head) or is_korean(head[:-1]) else None  # Browsers read it as CP949.
    return "utf-8"


def check(content_type: str) -> str:
    if content_type and (len(content_type) > _MAX_TYPE_LENGTH or not _TYPE.fullmatch(content_type)):
        raise InvalidArgument(f"a content type is like text/csv; charset=utf-8, not {content_type!r:.80}")
    return content_type


def is_inert(content_type: str) -> bool:
    """Whether the type is known not to run scripts. A type that ends in +xml may run them."""
    return bool(_INERT.fullmatch(content_type.partition(";")[0].lower()))
