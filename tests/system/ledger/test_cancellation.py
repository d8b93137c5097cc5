"""A caller that goes away while it acquires something leaves nothing held, and takes nothing from others."""

import asyncio
import itertools
import signal
import threading
from contextlib import suppress

import grpc
import pytest

from tests.support.fleet import Fleet
from tests.support.waiting import background, until
from tests.support.work import never
from warmside import AsyncClient, Blocked, Client, OutcomeUnknown
from warmside.v1 import counters_pb2, idempotency_pb2, locks_pb2, slots_pb2
from warmside.v1.counters_pb2_grpc import CounterServiceStub
from warmside.v1.idempotency_pb2_grpc import IdempotencyServiceStub
from warmside.v1.locks_pb2_grpc import LockServiceStub
from warmside.v1.slots_pb2_grpc import SlotServiceStub

HOUR = {"seconds": 3600}
ACQUIRES = {
    "lock": lambda cache, name: cache.lock(name, ttl=3600),
    "waited lock": lambda cache, name: cache.locks.acquire(name, ttl=3600, wait=5),
    "reservation": lambda cache, name: cache.idempotency.reserve(name, lease=3600),
    "slot": lambda cache, name: cache.acquire_slot(name),
    "stream": lambda cache, name: cache.files.stream("film", name),
}
HELD = """
    SELECT convert_from(name, 'UTF8') FROM (
        SELECT key FROM warmside.locks UNION ALL SELECT key FROM warmside.lock_waiters
        UNION ALL SELECT key FROM warmside.requests WHERE state = 'reserved'
        UNION ALL SELECT viewer FROM warmside.slots UNION ALL SELECT key FROM warmside.counters WHERE count > 0
    ) AS held (name)
"""


@pytest.fixture(scope="module")
def shared(postgres):
    with Fleet(postgres) as fleet:
        (fleet.origin / "film").write_bytes(b"film")
        fleet.the_server = fleet.server(lease=10, max_streams=1000, slot_grace=3600)
        fleet.link = fleet.proxy(fleet.the_server.port, recording=False)
        fleet.the_sidecar = fleet.sidecar(fleet.link)
        fleet.cache = fleet.the_server.client()
        yield fleet


def held(fleet, prefix):
    return sorted(name for (name,) in fleet.sql(HELD) if name.startswith(prefix))


class Stalled:
    """While it lasts, Postgres takes its time over each grant for the name, and then commits it."""

    TABLES = (("locks", "key"), ("requests", "key"), ("slots", "viewer"))

    def __init__(self, fleet, name):
        self._fleet = fleet
        body = "BEGIN PERFORM pg_sleep(0.6); RETURN NULL; END"
        fleet.sql(f"CREATE OR REPLACE FUNCTION public.stall() RETURNS trigger LANGUAGE plpgsql AS '{body}'")
        for table, column in self.TABLES:
            fleet.sql(
                f"CREATE OR REPLACE TRIGGER stall AFTER INSERT ON warmside.{table} FOR EACH ROW "
                f"WHEN (NEW.{column} = '{name}') EXECUTE FUNCTION public.stall()"
            )

    def _is_reached(self):
        query = "SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()"
        return self._fleet.sql(query)

    def wait(self):
        until(self._is_reached)

    def wait_until_over(self):
        until(lambda: not self._is_reached())


@pytest.mark.parametrize("kind", ACQUIRES)
@pytest.mark.parametrize("again", [False, True], ids=["once", "again and again"])
async def test_a_task_is_cancelled_at_any_moment(shared, namespace, kind, again):
    kept = []
    async with AsyncClient(shared.the_sidecar.address) as cache:

        async def acquire(name):
            kept.append((name, await ACQUIRES[kind](cache, name)))

        for turns in itertools.count():
            task = asyncio.create_task(acquire(f"{namespace}-{turns:03}"))
            for _ in range(turns):
                await asyncio.sleep(0 if turns < 8 else 0.0001)
            while task.cancel() and again:  # noqa: ASYNC110 - as a cancel scope of anyio does
                await asyncio.sleep(0)
            await asyncio.wait([task])
            if len(kept) == 3:
                break
        await asyncio.to_thread(until, lambda: held(shared, namespace) == [name for name, _ in kept], 10)


@pytest.mark.parametrize("kind", ["lock", "reservation", "slot"])
@pytest.mark.parametrize("end", ["asyncio.timeout", "Ctrl-C", "deadline"])
def test_a_caller_leaves_while_its_grant_is_on_the_way(shared, namespace, kind, end):
    proxy = shared.proxy(shared.the_server.port)
    gate = proxy.gate(b"application/grpc", "down")

    async def time_out():
        async with AsyncClient(proxy.address) as cache:
            timeout, reached = asyncio.timeout(None), asyncio.create_task(asyncio.to_thread(gate.wait))
            reached.add_done_callback(lambda _: timeout.reschedule(0))
            with pytest.raises(TimeoutError):
                async with timeout:
                    await ACQUIRES[kind](cache, namespace)

    def interrupt():
        gate.wait()
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    with Client(proxy.address, timeout=1 if end == "deadline" else 30) as cache:
        if end == "asyncio.timeout":
            asyncio.run(time_out())
        else:
            if end == "Ctrl-C":
                background(interrupt)
            with pytest.raises(OutcomeUnknown if end == "deadline" else KeyboardInterrupt):
                ACQUIRES[kind](cache, namespace)
        gate.wait()
        until(lambda: not held(shared, namespace), 10)


def stub_call(channel, kind, name, request_id=""):
    if kind == "lock":
        request = locks_pb2.AcquireLockRequest(key=name, owner="me", ttl=HOUR, request_id=request_id)
        return LockServiceStub(channel).AcquireLock, request
    if kind == "reservation":
        request = idempotency_pb2.ReserveRequest(name={"key": name}, lease=HOUR, reservation=request_id)
        return IdempotencyServiceStub(channel).Reserve, request
    return SlotServiceStub(channel).AcquireSlot, slots_pb2.AcquireSlotRequest(user=name, request_id=request_id)


def withdraw(channel, kind, name, request_id):
    """Returns whether that has freed something."""
    if kind == "lock":
        request = locks_pb2.ReleaseLockRequest(key=name, withdrawn_id=request_id)
        return LockServiceStub(channel).ReleaseLock(request).released
    if kind == "reservation":
        request = idempotency_pb2.ReleaseReservationRequest(name={"key": name}, withdrawn_id=request_id)
        return IdempotencyServiceStub(channel).ReleaseReservation(request).released
    request = slots_pb2.ReleaseSlotRequest(holder=name, withdrawn_id=request_id)
    return SlotServiceStub(channel).ReleaseSlot(request).released


@pytest.mark.parametrize("kind", ["lock", "reservation", "slot"])
def test_a_withdrawal_overtakes_its_request_and_takes_nothing_from_another(shared, namespace, kind):
    channel = shared.the_sidecar.channel()
    method, late = stub_call(channel, kind, namespace, "late")
    assert not withdraw(channel, kind, namespace, "late")
    assert (method.future(late).code(), held(shared, namespace)) == (grpc.StatusCode.ABORTED, [])
    for _ in range(20):  # More retries than are remembered one by one.
        method(stub_call(channel, kind, namespace, "another")[1])
    assert (withdraw(channel, kind, namespace, "late"), held(shared, namespace)) == (False, [namespace])
    assert (withdraw(channel, kind, namespace, "another"), held(shared, namespace)) == (True, [])


@pytest.mark.parametrize("kind", ["lock", "reservation", "slot"])
@pytest.mark.parametrize("through", ["the_sidecar", "the_server"])
def test_a_plain_stub_is_cancelled_while_postgres_grants(shared, namespace, kind, through):
    stalled = Stalled(shared, namespace)
    method, request = stub_call(getattr(shared, through).channel(), kind, namespace)
    call = method.future(request)
    stalled.wait()
    assert call.cancel()
    stalled.wait_until_over()
    until(lambda: not held(shared, namespace), 10)


@pytest.mark.parametrize("kind", ["lock", "reservation", "slot"])
@pytest.mark.parametrize("is_retried", [False, True], ids=["alone", "with a retry that keeps it"])
def test_a_plain_stubs_deadline_passes_while_the_grant_travels_to_its_sidecar(shared, namespace, kind, is_retried):
    method, request = stub_call(shared.the_sidecar.channel(), kind, namespace, "the same id")
    shared.link.flowing["down"].clear()
    try:
        call = method.future(request, timeout=1)
        until(lambda: held(shared, namespace))
        if is_retried:
            stub_call(shared.the_server.channel(), kind, namespace)[0](request)
        earlier = len(shared.sql("SELECT FROM warmside.withdrawals"))
        assert call.code() == grpc.StatusCode.DEADLINE_EXCEEDED
    finally:
        shared.link.heal()
    until(lambda: len(shared.sql("SELECT FROM warmside.withdrawals")) > earlier, 10)
    assert held(shared, namespace) == [namespace] * is_retried
    method(request)  # The request as a whole is not withdrawn.
    assert held(shared, namespace) == [namespace]


async def test_a_cancelled_waiter_leaves_the_queue_for_a_slot(fleet):
    sidecar = fleet.sidecar(fleet.server(max_streams=1))
    async with AsyncClient(sidecar.address) as cache:
        await cache.acquire_slot("first")
        await cache.acquire_slot("queued before")
        for name in ("new", "queued before"):
            queued = asyncio.Event()
            waiting = asyncio.create_task(cache.acquire_slot(name, wait=60, on_queued=lambda _, it=queued: it.set()))
            await queued.wait()
            waiting.cancel()
            await asyncio.wait([waiting])
        await asyncio.to_thread(until, lambda: held(fleet, "") == ["first", "queued before"], 10)


def test_a_withdrawal_leaves_the_users_other_slots(shared, namespace):
    shared.cache.acquire_slot(namespace, holder=f"{namespace}'s television")
    method, request = stub_call(channel := shared.the_sidecar.channel(), "slot", namespace, "mine")
    method(request)
    assert (withdraw(channel, "slot", namespace, "mine"), held(shared, namespace)) == (True, [namespace])


def test_a_withdrawn_takeover_leaves_the_key_blocked(shared, namespace):
    def time_out():
        raise TimeoutError

    with pytest.raises(TimeoutError):
        shared.cache.run_once(namespace, time_out)
    stub, name = IdempotencyServiceStub(shared.the_server.channel()), {"key": namespace}
    stub.Reserve(idempotency_pb2.ReserveRequest(name=name, reservation="mine", retry_lapsed=True, lease=HOUR))
    assert withdraw(shared.the_server.channel(), "reservation", namespace, "mine")
    with pytest.raises(Blocked):
        shared.cache.run_once(namespace, never)


def test_a_withdrawn_reservation_stays_with_a_caller_that_has_resumed_it(shared, namespace):
    first = shared.cache.idempotency.reserve(namespace, lease=3600)
    resumed = shared.cache.idempotency.reserve(namespace, resume=True)
    assert not withdraw(shared.the_server.channel(), "reservation", namespace, first.id)
    assert shared.cache.idempotency.finalize(resumed, 1).response == 1


def test_a_refund_overtakes_its_charge(shared, namespace):
    stub = CounterServiceStub(shared.the_server.channel())
    stub.Refund(counters_pb2.RefundRequest(key=namespace, increment_id="call", only_call_id="call"))
    with suppress(grpc.RpcError):
        stub.Increment(counters_pb2.IncrementRequest(key=namespace, receipt={"call_id": "call"}))
    assert held(shared, namespace) == []


@pytest.mark.parametrize("kind", ["lock", "charge", "run_once", "failed run_once"])
async def test_a_task_is_cancelled_just_as_it_gives_back(shared, namespace, kind):
    def cancel():
        asyncio.current_task().cancel()  # It arrives at the next wait, before anything is sent.
        if kind in ("charge", "failed run_once"):
            raise ValueError
        return "done"

    async def work(cache):
        if kind.endswith("run_once"):
            await cache.run_once(namespace, cancel, lease=3600)
        else:
            async with cache.lock(namespace, ttl=3600) if kind == "lock" else cache.counters.charge(namespace):
                cancel()

    async with AsyncClient(shared.the_sidecar.address) as cache:
        await asyncio.wait([task := asyncio.create_task(work(cache))])
        assert task.cancelled()
        await asyncio.to_thread(until, lambda: not held(shared, namespace), 10)
    if kind == "run_once":
        assert shared.cache.run_once(namespace, never) == "done"
