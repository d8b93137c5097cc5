"""The clock for leases and local expiry."""

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from xxhash import xxh3_64_intdigest

now: Callable[[], float]
if sys.platform == "linux":
    # Unlike time.monotonic(), it keeps running during a suspend, as the other hosts' clocks do.
    now = partial(time.clock_gettime, time.CLOCK_BOOTTIME)
else:
    now = time.monotonic


def clock_id() -> int:
    """Equal for two processes only if their readings of `now` can be compared. Raises OSError off Linux."""
    boot = Path("/proc/sys/kernel/random/boot_id").read_bytes()
    offsets = Path("/proc/self/timens_offsets")
    return xxh3_64_intdigest(boot + (offsets.read_bytes() if offsets.exists() else b""))
