"""Turns verdicts into messages, so that a large value is in memory once, however many callers get it."""

import weakref
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from warmside.v1 import compute_pb2 as pb
from warmside.v1.entry_pb2 import Entry
from warmside.wire.fields import field_head
from warmside.wire.transport.framing import Message
from warmside.wire.values import is_snapshot
from warmside_common.room import SMALL_BYTES


@dataclass(slots=True, weakref_slot=True)
class EncodedEntry:
    details: Entry
    """The fields that decide a verdict and its statistics."""
    is_snapshot: bool
    encoded: bytes

    @property
    def is_large(self) -> bool:
        return len(self.encoded) > SMALL_BYTES


class EntryEncoder:
    def __init__(self) -> None:
        self._large: weakref.WeakValueDictionary[Hashable, EncodedEntry] = weakref.WeakValueDictionary()

    def encode(self, namespace: str, entry: Entry) -> EncodedEntry:
        """A large entry that some caller still holds is not encoded again."""
        expiry = entry.expire_time
        name = namespace, entry.key, entry.version, entry.source, entry.stale, expiry.seconds, expiry.nanos
        if known := self._large.get(name):
            return known
        details = Entry(key=entry.key, version=entry.version, source=entry.source, fingerprint=entry.fingerprint)
        if entry.HasField("computation"):
            details.computation.CopyFrom(entry.computation)
        encoded = EncodedEntry(details, is_snapshot(entry.value.data), entry.SerializeToString())
        if encoded.is_large:
            self._large[name] = encoded
        return encoded


class Verdict(NamedTuple):
    message: pb.Verdict
    """Without its entry."""
    entry: EncodedEntry | None = None


def response(token: int, failures: Mapping[str, int], verdicts: Sequence[Verdict] = ()) -> Message:
    """A ClaimResponse. A large one is in parts, which share the entries' bytes."""
    parts = [pb.ClaimResponse(token=token, failures=failures).SerializeToString()]
    for message, entry in verdicts:
        fields = [message.SerializeToString()]
        if entry and not message.in_table:
            fields += field_head(pb.Verdict.ENTRY_FIELD_NUMBER, len(entry.encoded)), entry.encoded
        parts += field_head(pb.ClaimResponse.VERDICTS_FIELD_NUMBER, sum(map(len, fields))), *fields
    return tuple(parts) if sum(map(len, parts)) > SMALL_BYTES else b"".join(parts)
