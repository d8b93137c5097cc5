"""Creates and removes the two files of the shared table, and divides the budget between them."""

import mmap
import os
import secrets
import shutil
import struct
from contextlib import suppress
from pathlib import Path

from warmside.errors import InvalidArgument
from warmside.wire.clock import clock_id
from warmside.wire.limits import MIB
from warmside.wire.table import LINE, STAMPS_NAME, TABLE_NAME, UNIT, Layout
from warmside_common.process.folders import share
from warmside_sidecar.memory.eviction import DEFAULT_POLICY

DEFAULT_BUDGET = 256 * MIB
_MIN_BUDGET = 64 * 1024
_MAX_BUDGET = 2**32 * UNIT
_BYTES_PER_ENTRY = 512
_MIN_BYTES_PER_ENTRY = 256
_HEAP_BYTES_PER_ENTRY = {"adaptive": 91, "s3fifo": 92, "lru": 124}
_HEAP_ALLOWANCE = 24 * MIB
"""The sidecar's private arrays count against the budget beyond this size. The process needs the rest of 150 MB."""


def default_budget(run_dir: Path) -> int:
    """A container's /dev/shm is often only 64 MB."""
    return min(DEFAULT_BUDGET, shutil.disk_usage(run_dir).free // 2 // MIB * MIB)


def heap_bytes(budget: int, entries: int, slots: int, eviction: str) -> int:
    """The private arrays of the tier, its policy, its index and its arena."""
    return entries * _HEAP_BYTES_PER_ENTRY[eviction] + 4 * slots + budget // UNIT * 9 // 8


def plan(budget: int, max_entries: int | None, eviction: str = DEFAULT_POLICY) -> Layout:
    """Divide a budget. With a budget of 0, only the lease and the generations are left."""
    if budget and not _MIN_BUDGET <= budget <= _MAX_BUDGET:
        raise InvalidArgument(f"--memory is 0, or from 64KiB to 256GiB, but this is {budget:,} bytes")
    entries = min(max_entries, budget // _MIN_BYTES_PER_ENTRY) if max_entries else budget // _BYTES_PER_ENTRY
    slots = 1 << (entries * 3 // 2).bit_length()
    generations = max(256, min(65536, budget // 512)) if budget else 65536
    lanes = min(4096, max(32, budget // 16384))
    heap = max(0, heap_bytes(budget, entries, slots, eviction) - _HEAP_ALLOWANCE)
    overhead = 4 * UNIT + 8 * (generations + slots + (1 + lanes) * LINE + 2 * entries) + heap
    seed = secrets.randbits(52)
    return Layout(seed, clock_id(), generations, slots, entries, lanes, max(0, budget - overhead) // UNIT)


def publish(run_dir: Path, layout: Layout, group: int | None = None) -> tuple[mmap.mmap, mmap.mmap]:
    """Create the table and its stamps. A table with no room for entries stays private."""
    if not layout.entries:
        return mmap.mmap(-1, layout.table_bytes), mmap.mmap(-1, layout.stamps_bytes)
    try:
        stamps = _create(run_dir / STAMPS_NAME, layout.stamps_bytes, struct.pack("d", layout.seed), group, 0o060)
        return _create(run_dir / TABLE_NAME, layout.table_bytes, layout.pack(), group, 0o040), stamps
    except OSError as error:
        withdraw(run_dir)
        raise InvalidArgument(
            f"cannot make a table of {layout.table_bytes:,} bytes in {run_dir}: {error.strerror}; lower --memory"
        ) from None


def withdraw(run_dir: Path) -> None:
    """Remove this or a dead sidecar's table. Apps that still map it find no lease, and pin no memory."""
    with suppress(OSError, ValueError, struct.error), open(run_dir / TABLE_NAME, "r+b") as file:
        table = mmap.mmap(file.fileno(), 0)
        Layout.unpack(table).lease_of(table)[0] = 0.0
        table.madvise(mmap.MADV_REMOVE, mmap.PAGESIZE)
    for name in (TABLE_NAME, STAMPS_NAME):
        (run_dir / name).unlink(missing_ok=True)
        (run_dir / f"{name}.new").unlink(missing_ok=True)


def _create(path: Path, size: int, header: bytes, group: int | None, bits: int) -> mmap.mmap:
    draft = Path(f"{path}.new")
    with open(draft, "x+b") as file:
        # Allocates now, because touching a hole in a full tmpfs would kill the process.
        os.posix_fallocate(file.fileno(), 0, size)
        mapping = mmap.mmap(file.fileno(), size)
    mapping[: len(header)] = header
    share(draft, group, bits)
    draft.rename(path)
    return mapping
