"""Values on the SSD. They are written behind, and none is served without a server's confirmation."""

import asyncio
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

from warmside.errors import Unavailable
from warmside.v1.entry_pb2 import TIER_DISK, Entry
from warmside.wire.limits import MIB
from warmside_common import records
from warmside_common.tasks import Tasks
from warmside_sidecar.disk.index import MAX_ROWS, PAGE, DiskIndex, in_pages
from warmside_sidecar.disk.worker import Disk

_MAX_INLINE_BYTES = 32 * 1024
_MAX_UNWRITTEN_BYTES = 20 * MIB
_MAX_UNWRITTEN = 20_000
_GATHER_SECONDS, _MAX_GATHERED_BYTES = 0.1, 4 * MIB

Name = tuple[str, str]


@dataclass(slots=True)
class _Unwritten:
    record: bytes
    """Empty to remove the key."""
    expires: float = 0


_REMOVAL = _Unwritten(b"")


class DiskValues:
    def __init__(self, disk: Disk) -> None:
        self.disk = disk
        self._unwritten: dict[Name, _Unwritten] = {}
        self._unwritten_bytes = 0
        self._used: dict[int, None] = {}
        """The items that were read, oldest first. The index learns of them in a batch."""
        self._writing = asyncio.Lock()
        self._tasks = Tasks()
        self._write_planned = False
        # A transaction's journal must fit in what the budget leaves for it.
        self._batch = max(1, min(MAX_ROWS, disk.budget // MIB))

    async def aclose(self) -> None:
        await self.write_all()
        await self._tasks.cancel()

    @property
    def has_room(self) -> bool:
        return self._unwritten_bytes < _MAX_UNWRITTEN_BYTES // 2 and len(self._unwritten) < _MAX_UNWRITTEN // 2

    def is_unwritten(self, namespace: str, key: str) -> bool:
        return (namespace, key) in self._unwritten

    def put(self, namespace: str, entry: Entry, lifetime: float) -> bool:
        """Queue a write. Returns False if the value is too large, or the queue is full."""
        record = records.pack(namespace, entry)
        # A crowd of large values has copies elsewhere in the process too, so few of them wait here.
        is_crowded = len(record) > _MAX_GATHERED_BYTES // 2 and self._unwritten_bytes >= _MAX_GATHERED_BYTES
        if is_crowded or len(record) > min(self.disk.max_item_bytes, _MAX_UNWRITTEN_BYTES - self._unwritten_bytes):
            self.drop(namespace, entry.key)
            return False
        return self._enqueue((namespace, entry.key), _Unwritten(record, time.time() + lifetime))

    def drop(self, namespace: str, key: str) -> None:
        if self.is_unwritten(namespace, key) or self.disk.may_have(namespace, key):
            self._enqueue((namespace, key), _REMOVAL)

    def clear(self, namespace: str) -> None:
        for name in [name for name in self._unwritten if name[0] == namespace]:
            self._enqueue(name, _REMOVAL)
        self._tasks.start(self._clear(namespace))

    def may_have(self, namespace: str, key: str) -> bool:
        job = self._unwritten.get((namespace, key))
        return bool(job.record) if job else self.disk.may_have(namespace, key)

    async def recall(
        self, namespace: str, keys: Sequence[str], admits: Callable[[int], bool]
    ) -> dict[str, Entry | None]:
        """Read the keys' entries. A key is left out unless `admits`, on the disk's thread, allows its size."""
        unwritten = {key: job.record for key in keys if (job := self._unwritten.get((namespace, key)))}
        read = partial(_read_all, namespace=namespace, keys=keys, unwritten=unwritten, admits=admits)
        entries, items = await self.disk.run(read, None) or (dict.fromkeys(keys), [])
        for item in items:
            self._note_use(item)
        return entries

    async def sizes(self, namespace: str) -> tuple[int, int]:
        """The number of the namespace's entries, and the bytes that the whole tier uses."""
        await self.write_all()
        return await self.disk.run(lambda index: (index.counts[namespace], index.used_bytes), (0, 0))

    async def remove_expired(self) -> None:
        await self._evict_all("expires < ?", time.time())

    def _enqueue(self, name: Name, job: _Unwritten) -> bool:
        if name not in self._unwritten and len(self._unwritten) >= _MAX_UNWRITTEN:
            return False  # Even a removal may be skipped, because the old value is never confirmed.
        self._unwritten_bytes += len(job.record) - len(self._unwritten.get(name, _REMOVAL).record)
        self._unwritten[name] = job
        self._plan_write()
        return True

    def _note_use(self, item: int) -> None:
        self._used.pop(item, None)
        if len(self._used) < _MAX_UNWRITTEN:
            self._used[item] = None
            self._plan_write()

    def _plan_write(self) -> None:
        if not self._write_planned:
            self._write_planned = True
            self._tasks.start(self._write_soon())

    async def _write_soon(self) -> None:
        try:
            while self._unwritten or self._used:
                await asyncio.sleep(_GATHER_SECONDS if self._unwritten_bytes < _MAX_GATHERED_BYTES else 0)
                await self.write_all()
        finally:
            self._write_planned = False

    async def write_all(self) -> None:
        async with self._writing:
            used, self._used = list(self._used), {}
            for at in range(0, len(used), self._batch):
                await self.disk.run(partial(DiskIndex.use_all, items=used[at : at + self._batch]), None)
            remaining = len(self._unwritten)
            while remaining > 0 and (batch := dict(islice(self._unwritten.items(), self._batch))):
                remaining -= len(batch)
                await self.disk.run(partial(_write_batch, batch=batch), None)
                for name, job in batch.items():
                    newest = self._unwritten.pop(name)
                    if newest is job:
                        self._unwritten_bytes -= len(job.record)
                    else:
                        self._unwritten[name] = newest

    async def _clear(self, namespace: str) -> None:
        async with self._writing:  # Later writes to the namespace wait, or they would be removed too.
            await self._evict_all("namespace = ?", namespace)

    async def _evict_all(self, condition: str, argument: object) -> None:
        def evict_some(index: DiskIndex) -> int:
            with index.transaction():
                return index.evict(f"{condition} LIMIT ?", argument, self._batch)

        while await self.disk.run(evict_some, 0):
            pass


def _write_batch(index: DiskIndex, batch: dict[Name, _Unwritten]) -> None:
    small = {name: job for name, job in batch.items() if len(job.record) <= _MAX_INLINE_BYTES}
    with index.transaction():
        items = _replace(index, small)
        index.insert("records", [(item, small[name].record) for name, item in items.items()])
    for name in batch.keys() - small.keys():
        with index.transaction():
            if item := _replace(index, {name: batch[name]}).get(name):
                index.charge(item, in_pages(len(batch[name].record)))
        if item:
            index.file_of(item).write_bytes(batch[name].record)


def _replace(index: DiskIndex, jobs: dict[Name, _Unwritten]) -> dict[Name, int]:
    """Return the new items. It makes room once for the batch, because that costs more than a write."""
    index.remove_all(list(jobs))
    puts = {name: job for name, job in jobs.items() if job.record}
    rows = (len(puts) - 1) * PAGE  # `make_room` already allows for one row.
    if not puts or not index.make_room(rows + sum(in_pages(len(job.record)) for job in puts.values())):
        return {}
    return dict(zip(puts, index.add_all({name: job.expires for name, job in puts.items()}), strict=True))


def _read_all(
    index: DiskIndex, namespace: str, keys: Sequence[str], unwritten: dict[str, bytes], admits: Callable[[int], bool]
) -> tuple[dict[str, Entry | None], list[int]]:
    """The entries, and the items of those that the index has."""
    entries: dict[str, Entry | None] = {}
    items = []
    for key in keys:
        found = None if key in unwritten else index.find(namespace, key)
        record = _read(index, found, admits) if found else _admitted(unwritten.get(key, b""), admits)
        if record is None:
            continue
        entries[key] = _entry_in(record, namespace, key)
        if found and entries[key]:
            items.append(found)
        elif found:
            with index.transaction():
                index.remove(found)
    return entries, items


def _entry_in(record: bytes | None, namespace: str, key: str) -> Entry | None:
    try:
        entry = records.unpack(namespace, key, record) if record else None
    except Unavailable:  # A newer release has written it.
        return None
    if entry:
        entry.source = TIER_DISK
    return entry


def _admitted(record: bytes, admits: Callable[[int], bool]) -> bytes | None:
    return record if admits(len(record)) else None


def _read(index: DiskIndex, item: int, admits: Callable[[int], bool]) -> bytes | None:
    if rows := index.run("SELECT record FROM records WHERE item = ?", item):
        return _admitted(bytes(rows[0][0]), admits)
    try:
        file = index.file_of(item)
        return file.read_bytes() if admits(file.stat().st_size) else None
    except FileNotFoundError:
        return b""
