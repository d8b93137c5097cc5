"""Writes clients/vectors/tables.json: a table from the sidecar's own writer, and cases with their answers."""

import itertools
import json
import math
import mmap
import struct

from xxhash import xxh3_64_intdigest

from tests.support.command import ROOT
from warmside.v1.entry_pb2 import Computation, Entry
from warmside.wire import values
from warmside.wire.table import GENERATIONS_OFFSET, LEASE_OFFSET, LINE, PIECE, UNIT, Layout, name_of
from warmside_sidecar.memory.tier import Confirmation, MemoryTier

PATH = ROOT / "clients/vectors/tables.json"
_CLOCK = {"boot_id": "00000000-1111-4222-8333-444444444444\n", "timens_offsets": "monotonic 0 0\nboottime 0 0\n"}
_NOW, _EXPIRY, _LEASE = 1000.0, 1002.0, 1003.0
_LAYOUT = Layout(2**51 + 7, xxh3_64_intdigest("".join(_CLOCK.values()).encode()), 61, 32, 20, 4, 44)
_NAMESPACE = "shop"


def _hash(key, namespace=_NAMESPACE):
    return xxh3_64_intdigest(name_of(namespace, key), _LAYOUT.seed)


def _keys_of_slot(slot):
    return (key for key in map("key-{}".format, itertools.count()) if _hash(key) % _LAYOUT.slots == slot)


def _u64(offset, number):
    return [offset, struct.pack("<Q", number).hex()]


def _f64(offset, number):
    return [offset, struct.pack("<d", number).hex()]


class _Table:
    def __init__(self):
        self.table, self.stamps = mmap.mmap(-1, _LAYOUT.table_bytes), mmap.mmap(-1, _LAYOUT.stamps_bytes)
        self.table.write(_LAYOUT.pack())
        self.stamps.write(struct.pack("<d", _LAYOUT.seed))
        self.tier, self.hits = MemoryTier(self.table, self.stamps, _LAYOUT, "lru"), {}
        for number in range(_LAYOUT.generations):
            _LAYOUT.generations_of(self.table)[number] = _hash(str(number))
        self.tier.validity.set_lease(_LEASE)

    def put(self, key, kind, payload, tags=(), computation=None, namespace=_NAMESPACE, confirmed=True):
        version = 100 + len(self.hits)
        entry = Entry(key=key, value=values.join(kind, payload), version=version, tags=tags, computation=computation)
        confirmation = (
            Confirmation(1, self.tier.validity.mark(namespace, tags), _EXPIRY)
            if confirmed
            else Confirmation(0, 0, math.inf)
        )
        assert self.tier.put(namespace, entry, confirmation, durable=False)
        hit = {"kind": kind, "value": payload.hex(), "version": version, "tags": list(tags)}
        hit["number"] = self.tier._number_of(namespace, key)
        self.hits[namespace, key] = hit | (
            {"seconds": computation.seconds, "cost": computation.cost} if computation else {}
        )

    def slot(self, key):
        """The offset of the key's slot."""
        fingerprints = [slot >> 32 for slot in _LAYOUT.slots_of(self.table)]
        return _LAYOUT.slots_offset + 8 * fingerprints.index(_hash(key) & 0xFFFFFFFF)

    def piece(self, key):
        """The offset of the key's first piece."""
        return UNIT * struct.unpack_from("<I", self.table, self.slot(key))[0]

    def rewritten(self, key, offset, data, size=None):
        """Changes a record of one piece, and gives it the right hash again."""
        start = self.piece(key) + PIECE.size
        record = bytearray(self.table[start : start + (size or PIECE.unpack_from(self.table, start - PIECE.size)[0])])
        record[offset : offset + len(data)] = data
        header = PIECE.pack(len(record), 0, xxh3_64_intdigest(record, _LAYOUT.seed))
        return [[start - PIECE.size, (header + record).hex()]]

    def case(self, name, key, expect, namespace=_NAMESPACE, **changes):
        case = {"name": name, "namespace": namespace, "key": key, "now": _NOW, "table": [], "stamps": []} | changes
        return case | {"expect": expect} | ({"hit": self.hits[namespace, key]} if expect == "hit" else {})


def _filled():
    table = _Table()
    for key in itertools.islice(_keys_of_slot(_LAYOUT.slots - 1), 2):
        table.put(key, values.DATA, key.encode())
    table.put("hole", values.DATA, bytes(400))
    table.put("bytes", values.DATA, b"\0\xff\x80 some bytes")
    table.put("empty", values.DATA, b"")
    table.put("노을 🌇", values.TEXT, "\ufeff저녁".encode())
    table.put("json", values.JSON, b'{"a":[1.5,null]}')
    table.put("json with bytes", values.JSON_WITH_BYTES, b'{"$$a":{"$bytes":"AP8="}}')
    table.put("tagged", values.DATA, b"with tags", ["red", "blue"])
    table.put("computed", values.TEXT, b"costly", ["red"], Computation(seconds=1.5, cost=0.25))
    table.put("unconfirmed", values.DATA, b"old", confirmed=False)
    table.put("bytes", values.DATA, b"of another namespace", namespace="other")
    table.tier.drop(_NAMESPACE, "hole")
    table.put("chained", values.DATA, bytes(range(256)) * 4 + bytes(200))
    assert PIECE.unpack_from(table.table, table.piece("chained"))[1]
    return table


def _intact(table):
    for key in ("bytes", "empty", "노을 🌇", "json", "json with bytes", "tagged", "computed", "chained"):
        yield table.case(f"the record {key}", key, "hit")
    _, second, absent = itertools.islice(_keys_of_slot(_LAYOUT.slots - 1), 3)
    yield table.case("a probe around the end", second, "hit")
    yield table.case("a probe that finds nothing", absent, "miss")
    yield table.case("the same key in another namespace", "bytes", "hit", "other")
    yield table.case("a key of another namespace", "json", "miss", "other")
    yield table.case("a removed key", "hole", "miss")
    yield table.case("an unconfirmed copy", "unconfirmed", "miss")
    yield table.case("a named lane of another namespace", "bytes", "hit", stamps=_named_lanes(0, _LAYOUT.lanes - 1))
    no_lane = table.case("no lane left", "computed", "hit", stamps=_named_lanes(*range(_LAYOUT.lanes)))
    yield no_lane | {"uncounted": True}


def _named_lanes(*lanes):
    return [[8 * LINE * (1 + lane), b"shopping".hex()] for lane in lanes]


def _out_of_date(table):
    def bumped(number):
        return [_u64(GENERATIONS_OFFSET + 8 * number, 1)]

    yield table.case("before the expiry", "bytes", "hit", now=_EXPIRY - 0.001)
    yield table.case("at the expiry", "bytes", "miss", now=_EXPIRY)
    yield table.case("before the lease ends", "bytes", "hit", table=[_f64(LEASE_OFFSET, _NOW + 0.001)])
    for lease in (_NOW, 0.0, math.nan):
        yield table.case(f"a lease until {lease}", "bytes", "miss", table=[_f64(LEASE_OFFSET, lease)])
    yield table.case("a new generation 0", "bytes", "miss", table=bumped(0))
    yield table.case("a cleared namespace", "bytes", "miss", table=bumped(_LAYOUT.bucket(_NAMESPACE)))
    yield table.case("another cleared namespace", "bytes", "hit", table=bumped(_LAYOUT.bucket("other")))
    for tag in ("red", "blue"):
        yield table.case(f"the tag {tag}", "tagged", "miss", table=bumped(_LAYOUT.bucket(_NAMESPACE, tag)))
    yield table.case("a tag that it lacks", "computed", "hit", table=bumped(_LAYOUT.bucket(_NAMESPACE, "blue")))


def _damaged(table):
    piece, chain, slot = table.piece("bytes"), table.piece("chained"), table.slot("bytes")
    later = UNIT * PIECE.unpack_from(table.table, chain)[1]
    for name, key, changes in [
        ("a torn value", "bytes", [[piece + PIECE.size + PIECE.unpack_from(table.table, piece)[0] - 1, "00"]]),
        ("a torn later piece", "chained", [[later + PIECE.size, "aaaa"]]),
        ("a removed record that a slot still names", "bytes", [[piece, bytes(PIECE.size).hex()]]),
        (
            "a slot that names another key's record",
            "bytes",
            [[slot, struct.pack("<I", table.piece("json") // UNIT).hex()]],
        ),
        ("a slot beyond the file", "bytes", [[slot, "ffffffff"]]),
        ("a length beyond the file", "bytes", [[piece, "ffffffff"]]),
        ("a next piece beyond the file", "chained", [[chain + 4, "ffffffff"]]),
        ("a chain that loops", "chained", [[chain + 4, struct.pack("<I", chain // UNIT).hex()]]),
        ("no empty slot", "bytes", [[_LAYOUT.slots_offset, "01" * 8 * _LAYOUT.slots]]),
        ("a record that is too short", "bytes", table.rewritten("bytes", 0, b"", size=28)),
        (
            "an entry number beyond the stamps",
            "bytes",
            table.rewritten("bytes", 16, struct.pack("<I", _LAYOUT.entries)),
        ),
        (
            "a tag bucket beyond the generations",
            "tagged",
            table.rewritten("tagged", 29 + len("shop tagged"), b"\xff" * 4),
        ),
        ("an unknown kind", "bytes", table.rewritten("bytes", 26, b"\x63")),
    ]:
        yield table.case(name, key, "miss", table=changes)


def _unusable(table):
    for name, changes in [
        ("another magic", {"table": [[0, "00"]]}),
        ("a newer version", {"table": [_u64(8, 2)]}),
        ("another clock", {"table": [_u64(24, _LAYOUT.clock_id ^ 1)]}),
        ("one generation", {"table": [_u64(32, 1), _u64(64, _LAYOUT.arena_units + 7)]}),
        ("slots that are no power of two", {"table": [_u64(40, _LAYOUT.slots + 1)]}),
        ("a count that overflows", {"table": [_u64(64, _LAYOUT.arena_units + 2**58)]}),
        ("a short table", {"table_size": _LAYOUT.table_bytes - UNIT}),
        ("a short header", {"table_size": 16}),
        ("an empty table", {"table_size": 0}),
        ("short stamps", {"stamps_size": _LAYOUT.stamps_bytes - 8}),
        ("the stamps of another table", {"stamps": [_f64(0, _LAYOUT.seed + 1)]}),
    ]:
        yield table.case(name, "bytes", "unusable", **changes)


def text():
    table = _filled()
    cases = [case for kind in (_intact, _out_of_date, _damaged, _unusable) for case in kind(table)]
    files = {"clock": _CLOCK, "table": table.table[:].hex(), "stamps": table.stamps[:].hex()}
    lines = [f"{json.dumps(name)}: {json.dumps(content)}," for name, content in files.items()]
    listed = ",\n".join(json.dumps(case, ensure_ascii=False) for case in cases)
    return "\n".join(["{", *lines, '"cases": [', listed, "]}\n"])


if __name__ == "__main__":
    PATH.write_bytes(text().encode())
