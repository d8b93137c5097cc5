"""Content types, and which of them a browser may show outside a sandbox."""

import mimetypes
import re

from warmside.errors import InvalidArgument

# Uses Python's table and not the machine's, so that all hosts agree.
_BY_EXTENSION = mimetypes.MimeTypes().types_map[True] | {
    ".flac": "audio/flac",
    ".m3u8": "application/vnd.apple.mpegurl",
    ".m4a": "audio/mp4",
    ".m4s": "video/iso.segment",
    ".m4v": "video/mp4",
    ".mkv": "video/x-matroska",
    ".mpd": "application/dash+xml",
    ".ogg": "audio/ogg",
    ".ts": "video/mp2t",
    ".vtt": "text/vtt",
    ".webp": "image/webp",
}
_WORD = r"[\w!#$&^.+-]+"
_TYPE = re.compile(rf'{_WORD}/{_WORD}(; ?{_WORD}=({_WORD}|"{_WORD}"))*', re.ASCII)
_MAX_TYPE_LENGTH = 255
_INERT = re.compile(r"(audio|image|video)/[\w.-]+|application/(json|octet-stream|pdf)|text/(csv|plain|vtt)")


def guess(path: str) -> str:
    return _BY_EXTENSION.get(f".{path.rpartition('.')[2].lower()}", "application/octet-stream")


def check(content_type: str) -> str:
    if content_type and (len(content_type) > _MAX_TYPE_LENGTH or not _TYPE.fullmatch(content_type)):
        raise InvalidArgument(f"a content type is like text/csv; charset=utf-8, not {content_type!r:.80}")
    return content_type


def is_inert(content_type: str) -> bool:
    """Whether the type is known not to run scripts. A type that ends in +xml may run them."""
    return bool(_INERT.fullmatch(content_type.partition(";")[0].lower()))
