"""The stored form of an entry in Redis, Postgres and the SSD: a checksum, a format version, and the message."""

from xxhash import xxh3_64_digest, xxh3_64_intdigest

from warmside.errors import Unavailable
from warmside.v1.entry_pb2 import Entry

FORMAT_VERSION = 1
_VERSION_BYTE = bytes([FORMAT_VERSION])


def pack(namespace: str, entry: Entry) -> bytes:
    content = _VERSION_BYTE + entry.SerializeToString()
    return _checksum(namespace, content) + content


def unpack(namespace: str, key: str, record: bytes) -> Entry | None:
    """Returns None if the record is damaged, or belongs to another key."""
    entry = Entry()
    return entry if unpack_into(entry, namespace, key, record) else None


def unpack_into(entry: Entry, namespace: str, key: str, record: bytes) -> bool:
    content = memoryview(record)[8:]
    if not content or record[:8] != _checksum(namespace, content):
        return False
    if content[0] != FORMAT_VERSION:
        # The record is intact, so it must not be dropped as damaged.
        raise Unavailable(f"{key!r} was stored by a newer Warmside, in record format {content[0]}")
    entry.MergeFromString(content[1:])  # type: ignore[arg-type]
    return entry.key == key


def _checksum(namespace: str, content: bytes | memoryview) -> bytes:
    return xxh3_64_digest(content, xxh3_64_intdigest(namespace.encode()))
