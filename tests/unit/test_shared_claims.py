"""The parts that let many claims share reads, bytes and wake-ups."""

import asyncio

import pytest

from warmside.errors import Unavailable
from warmside.v1 import compute_pb2 as pb
from warmside.v1 import link_pb2 as link
from warmside.v1.entry_pb2 import Entry, Value
from warmside_common.room import SMALL_BYTES
from warmside_common.services.shared_calls import SharedCalls
from warmside_common.services.verdicts import EntryEncoder, Verdict, response
from warmside_server.coherence.waiters import Waiters


async def callers(count):
    """The first call is under way, and the others have come since."""
    shared, answers = SharedCalls(), asyncio.Queue()

    async def work():
        await asyncio.sleep(0)
        if isinstance(answer := await answers.get(), Exception):
            raise answer
        return answer

    calls = [asyncio.create_task(shared.share("name", work)) for _ in range(count)]
    await asyncio.sleep(0)
    return calls, answers.put_nowait


async def test_callers_share_only_a_call_that_began_after_they_came():
    calls, answer = await callers(4)
    answer("old"), answer("new")
    assert await asyncio.gather(*calls) == [("old", True), ("new", True), ("new", False), ("new", False)]


async def test_a_failure_is_shared_and_a_cancellation_is_not():
    calls, answer = await callers(4)
    answer("first")
    await calls[0]
    await asyncio.sleep(0)
    calls[1].cancel()
    answer(Unavailable())
    for call in calls[2:]:
        with pytest.raises(Unavailable):
            await call


def test_all_callers_of_a_large_entry_share_its_bytes():
    encoder, entry = EntryEncoder(), Entry(key="k", version=1, value=Value(data=bytes(SMALL_BYTES)))
    encoded = encoder.encode("n", entry)
    parts = response(7, {"k": 1}, [Verdict(pb.Verdict(key="k"), encoder.encode("n", entry))])
    assert any(part is encoded.encoded for part in parts)
    expected = pb.ClaimResponse(token=7, failures={"k": 1}, verdicts=[pb.Verdict(key="k", entry=entry)])
    assert pb.ClaimResponse.FromString(b"".join(parts)) == expected
    entry.expire_time.seconds = 1
    assert encoder.encode("n", entry) is not encoded


@pytest.mark.parametrize(
    ("kind", "namespace", "name", "wakes"),
    [
        (link.CHANGE_KIND_SET, "n", "key", True),
        (link.CHANGE_KIND_SET, "n", "tag", False),
        (link.CHANGE_KIND_TAG, "n", "tag", True),
        (link.CHANGE_KIND_TAG, "n", "key", False),
        (link.CHANGE_KIND_TAG, "n", "", False),
        (link.CHANGE_KIND_TAG, "other", "tag", False),
        (link.CHANGE_KIND_CLEARED, "n", "", True),
        (link.CHANGE_KIND_CLEARED, "other", "", False),
        (link.CHANGE_KIND_ANYTHING, "", "", True),
    ],
)
def test_a_change_wakes_only_those_whom_it_concerns(kind, namespace, name, wakes):
    waiters = Waiters()
    with (
        waiters.listening("n", ["key"]) as woken,
        waiters.listening_to_tags(woken, "n", {"tag"}),
        waiters.noting_tags("n") as noted,
    ):
        waiters.wake([link.Change(kind=kind, namespace=namespace, name=name)])
    assert woken.is_set() == wakes
    assert noted == ({name} if (kind, namespace) == (link.CHANGE_KIND_TAG, "n") else set())
