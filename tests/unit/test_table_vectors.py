"""The vectors that the readers in Go and Node.js are held to, against Python's reader and the sidecar's writer."""

import json
import struct

import pytest
from xxhash import xxh3_64_intdigest

from tests.support import table_vectors
from warmside._local import shared_memory
from warmside.wire import table, table_reader
from warmside_sidecar.memory.stamps import StampsFile

VECTORS = json.loads(table_vectors.PATH.read_bytes())


def test_the_sidecar_still_writes_that_table():
    assert json.loads(table_vectors.text()) == VECTORS


def write_files(folder, case):
    for name in ("table", "stamps"):
        content = bytearray.fromhex(VECTORS[name])
        for offset, change in case[name]:
            content[offset : offset + len(change) // 2] = bytes.fromhex(change)
        (folder / f"warmside.{name}").write_bytes(content[: case.get(f"{name}_size")])


@pytest.mark.parametrize("case", VECTORS["cases"], ids=lambda case: case["name"])
def test_a_case(case, tmp_path, monkeypatch):
    clock = VECTORS["clock"]["boot_id"] + VECTORS["clock"]["timens_offsets"]
    monkeypatch.setattr(shared_memory, "clock_id", lambda: xxh3_64_intdigest(clock.encode()))
    monkeypatch.setattr(table_reader, "now", lambda: case["now"])
    write_files(tmp_path, case)
    memory = shared_memory.SharedMemory(tmp_path, case["namespace"])
    is_usable, record = memory.refresh(), memory.find(case["key"])
    assert ("hit" if record else "miss" if is_usable else "unusable") == case["expect"]
    if not is_usable:
        return
    layout, content = table.Layout.unpack(bytes.fromhex(VECTORS["table"])), (tmp_path / "warmside.stamps").read_bytes()
    stamps = list(struct.iter_unpack("<dd", content[8 * layout.first_stamp :]))
    stamped = {number: stamp for number, stamp in enumerate(stamps) if any(stamp)}
    lanes = {name: totals[:4] for name, totals in StampsFile(content, layout).new_hits()}
    if hit := case.get("hit"):
        entry, (kind, value) = table.details_of(record, case["key"]), table.payload_of(record)
        assert [kind, value.hex(), entry.version, entry.tags] == [
            hit[name] for name in ("kind", "value", "version", "tags")
        ]
        assert stamped == {hit["number"]: (case["now"], 1)}
        totals = [1, "cost" in hit, hit.get("seconds", 0), hit.get("cost", 0)]
        assert lanes == ({} if case.get("uncounted") else {case["namespace"]: totals})
    else:
        assert (stamped, lanes) == ({}, {})
