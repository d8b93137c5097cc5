"""Work that goes behind the answer stays in batches under a steady load, and none of it is left behind."""

import asyncio

import pytest

from warmside import OutcomeUnknown, Unavailable
from warmside_common.events import MISSED, EventOutbox
from warmside_common.tasks import Tasks
from warmside_server.stores.redis.quota import Quota


class BusyReceiver:
    """While it takes the first batch, one more item arrives. Nine follow, each in a loop iteration of its own."""

    def __init__(self):
        self.batches = asyncio.Queue()
        self.add = None
        self._load = None

    async def take(self, batch):
        self.batches.put_nowait(len(batch))
        if not self._load:
            self.add("second")
            self._load = asyncio.create_task(self._add_more())

    async def _add_more(self):
        for number in range(9):
            self.add(f"later-{number}")
            await asyncio.sleep(0)


async def test_events_that_arrive_during_a_send_are_gathered():
    receiver, tasks = BusyReceiver(), Tasks()
    outbox = EventOutbox("host", receiver.take, tasks)
    receiver.add = lambda path: outbox.emit("cache_hit", path=path)
    receiver.add("first")
    assert [await receiver.batches.get() for _ in range(2)] == [1, 10]
    await tasks.cancel()


async def test_charges_that_arrive_during_a_send_are_gathered():
    receiver, quota = BusyReceiver(), Quota(None, "prefix:", "views", [], 0.1)
    quota.charge, receiver.add = receiver.take, lambda file: quota.charge_soon(file, 100)
    receiver.add("first")
    assert [await receiver.batches.get() for _ in range(2)] == [1, 10]
    await quota.tasks.cancel()


@pytest.mark.parametrize(("failure", "gap", "first_kept"), [(Unavailable, [], 0), (OutcomeUnknown, [MISSED], 500)])
async def test_a_backlog_of_events_is_sent_to_its_end_after_a_failure(failure, gap, first_kept):
    recorded, failures, is_done, tasks = [], [failure("once")], asyncio.Event(), Tasks()

    async def record(batch):
        if failures:
            raise failures.pop()
        recorded.extend(event.path or event.type for event in batch)
        if recorded[-1] == "1199":
            is_done.set()

    outbox = EventOutbox("host", record, tasks)
    for number in range(1200):
        outbox.emit("cache_hit", path=str(number))
    await is_done.wait()
    assert recorded == [*gap, *map(str, range(first_kept, 1200))]
    await tasks.cancel()
