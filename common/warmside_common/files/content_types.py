"""Content types, and which of them a browser may show outside a sandbox."""

import mimetypes
import re

from warmside.errors import InvalidArgument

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
_UTF_8 = re.compile(r"text/(?!html|xml|css|javascript|x-ssa)[\w.+-]+")
"""The types that are served as UTF-8. Others declare their own charset, or are subtitles, whose players choose one."""
_WORD = r"[\w!#$&^.+-]+"
_TYPE = re.compile(rf'{_WORD}/{_WORD}(; ?{_WORD}=({_WORD}|"{_WORD}"))*', re.ASCII)
_MAX_TYPE_LENGTH = 255
_INERT = re.compile(
    r"(audio|image|video)/[\w.-]+|application/(json|octet-stream|pdf|x-subrip)|text/(csv|plain|vtt|x-ssa)"
)


def guess(path: str) -> str:
    return _BY_EXTENSION.get(f".{path.rpartition('.')[2].lower()}", "application/octet-stream")


def with_charset(content_type: str) -> str:
    """The content is never examined. In a browser, a BOM overrides the charset."""
    return f"{content_type}; charset=utf-8" if _UTF_8.fullmatch(content_type) else content_type


def check(content_type: str) -> str:
    if content_type and (len(content_type) > _MAX_TYPE_LENGTH or not _TYPE.fullmatch(content_type)):
        raise InvalidArgument(f"a content type is like text/csv; charset=utf-8, not {content_type!r:.80}")
    return content_type


def is_inert(content_type: str) -> bool:
    """Whether the type is known not to run scripts. A type that ends in +xml may run them."""
    return bool(_INERT.fullmatch(content_type.partition(";")[0].lower()))
