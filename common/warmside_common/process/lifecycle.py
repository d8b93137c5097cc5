"""Runs a service until it is told to stop."""

import asyncio
import ctypes
import gc
import os
import resource
import signal
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager, suppress

import uvloop

from warmside.wire.limits import MIB
from warmside_common.process import logs

DRAIN_SECONDS = 10.0
"""How long the work in flight may go on after a signal to stop."""
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def keep_large_buffers() -> None:
    """Make glibc keep freed blocks, because faulting in new pages costs more than filling them."""
    with suppress(AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 16 * MIB)
        mallopt(_M_TRIM_THRESHOLD, 64 * MIB)
        mallopt(_M_ARENA_MAX, 1)


def run(
    role: str, service: AbstractAsyncContextManager[Mapping[str, object]], log_level: str, log_format: str = "text"
) -> None:
    """Enter `service`, print its addresses on one line of standard output, and leave it on a signal."""
    logs.configure(role, log_level, log_format)

    os.umask(0o077)  # An existing folder may be open to other users, so new files must not be.

    keep_large_buffers()
    with suppress(ValueError, OSError):
        _, max_descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max_descriptors, max_descriptors))

    async def main() -> None:
        task = asyncio.current_task()
        assert task

        def stop() -> None:
            if not task.cancelling():  # A second signal must not interrupt the shutdown.
                task.cancel()

        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop)
        with suppress(asyncio.CancelledError):
            async with service as addresses:
                gc.freeze()  # Otherwise each full collection visits every imported object, and calls wait for it.
                fields = " ".join(f"{name}={value}" for name, value in addresses.items())
                with suppress(OSError):  # Standard output may be a file on a full disk.
                    print(f"{role} ready: {fields}", flush=True)
                with suppress(asyncio.CancelledError):
                    await asyncio.Event().wait()

    uvloop.run(main())
