"""A sidecar's memory tier and a client's reader on one shared table, in one process and with no server."""

import tempfile
from pathlib import Path

from warmside._local.shared_memory import MappedTable
from warmside.v1.entry_pb2 import Entry, Value
from warmside.wire.clock import now
from warmside.wire.table import value_of
from warmside_sidecar.memory import files
from warmside_sidecar.memory.eviction import DEFAULT_POLICY
from warmside_sidecar.memory.tier import Confirmation, MemoryTier


class Host:
    def __init__(self, budget=1 << 20, entries=None, eviction=DEFAULT_POLICY):
        self._temporary = tempfile.TemporaryDirectory()
        self.folder = Path(self._temporary.name)
        self.layout = files.plan(budget, entries, eviction)
        self.table, self.stamps = files.publish(self.folder, self.layout)
        self.tier = MemoryTier(self.table, self.stamps, self.layout, eviction, self.folder)
        self.tier.validity.set_lease(now() + 1000)
        self.find = MappedTable(self.folder, "n").find

    def put(self, key, data=b"", tags=(), lifetime=1000):
        confirmation = Confirmation(1, self.tier.validity.mark("n", tags), now() + lifetime)
        return self.tier.put("n", Entry(key=key, value=Value(data=data), tags=tags), confirmation, durable=False)

    def get(self, key):
        record = self.find(key)
        return record and value_of(record)

    def hit_ratio(self, keys):
        """Read each key, and store it after a miss. In percent."""
        hits = 0
        for key in keys:
            if (found := self.get(key)) is None:
                assert self.put(key, key.encode())
            else:
                assert found == key.encode()
                hits += 1
        return 100 * hits / len(keys)
