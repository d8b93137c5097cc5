"""Request traces: those that BENCH_TRACES names, or else two public ones. A trace is big-endian int32 keys, in xz."""

import lzma
import os
import struct
from pathlib import Path

from tests.support.shared_data import public_data

MAX_REQUESTS = 500_000
_KEY = struct.Struct(">i")


def traces():
    """Each trace's name, with the keys of its first requests."""
    paths = [Path(path) for path in os.environ.get("BENCH_TRACES", "").split(os.pathsep) if path]
    found = {}
    for path in paths or [public_data(f"traces/{name}.trace.xz") for name in ("web07", "orm-night")]:
        name = path.name.removesuffix(".xz").removesuffix(".trace")
        found[str(path) if name in found else name] = keys_in(path)
    return found


def keys_in(path):
    with (lzma.open if path.suffix == ".xz" else open)(path, "rb") as file:
        data = file.read(MAX_REQUESTS * _KEY.size)
    if not data or len(data) % _KEY.size:
        raise ValueError(f"{path} is not a trace of big-endian int32 keys")
    return [str(key) for (key,) in _KEY.iter_unpack(data)]
