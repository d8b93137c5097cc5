"""The SSD's thread, on a disk that misbehaves."""

import asyncio
import threading

from warmside_sidecar.disk.worker import Disk


async def test_a_hung_disk_is_passed_by_until_it_answers(tmp_path):
    disk, answered, started = Disk(tmp_path, 1 << 20, patience=0.2), threading.Event(), []
    assert await disk.run(lambda index: answered.wait(30), "missed") == "missed"
    assert await disk.run(started.append, "missed") == "missed"
    answered.set()
    while await disk.run(lambda index: "hit", "missed") != "hit":  # noqa: ASYNC110
        await asyncio.sleep(0.01)
    assert started == []
    await disk.aclose()
