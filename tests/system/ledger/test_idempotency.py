"""Idempotency records."""

import asyncio
import hashlib
import math
import multiprocessing
import os
import signal
import subprocess
from collections import OrderedDict
from dataclasses import dataclass
from datetime import timedelta
from functools import partial

import psutil
import pydantic
import pytest
from django.utils.datastructures import MultiValueDict

from tests.support.command import SCRIPTS, complaint, output, printed_json
from tests.support.fleet import is_running
from tests.support.waiting import background, together, until
from tests.support.work import Work, never
from warmside import (
    AsyncClient,
    Blocked,
    Client,
    Conflict,
    Damaged,
    InvalidArgument,
    NotStoredWarning,
    Released,
    RequestMismatch,
    keys,
)


def attempt(call, *arguments, **options):
    try:
        return call(*arguments, **options)
    except Conflict as error:
        return error


def lapse(site, namespace):
    site.sql("UPDATE warmside.requests SET lapses_at = now() WHERE namespace = $1", namespace)


def test_50_racing_callers_run_the_function_once(a, b):
    work = Work({"credits": 10})
    hasty = [background(attempt, cache.run_once, "k", work, request=1) for cache in (a, b) * 25]
    until(lambda: sum(caller.done() for caller in hasty) == 49)
    patient = [background(cache.run_once_result, "k", never, request=1, wait=60) for cache in (a, b) * 25]
    work.finish()
    outcomes = [caller.result(60) for caller in hasty]
    assert (outcomes.count({"credits": 10}), [type(each) for each in outcomes].count(Conflict)) == (1, 49)
    assert {(once.value["credits"], once.replayed) for once in (caller.result(60) for caller in patient)} == {
        (10, True)
    }
    assert work.runs == 1


def test_what_a_record_keeps(a, b):
    name = {"scope": "가" * 255, "owner": "😀" * 255}
    first = a.run_once_result("\0" * 255, lambda: b"paid", **name, request={"b": 1, "a": 2})
    again = b.run_once_result("\0" * 255, never, **name, request={"a": 2, "b": 1})
    record = again.record
    assert (first.replayed, again.replayed, again.value, record.state) == (False, True, b"paid", "finalized")
    assert record.request_sha256 == keys.of({"a": 2, "b": 1})
    assert record.response_sha256 == hashlib.sha256(b"paid").hexdigest()
    assert record.first_seen_at == first.record.first_seen_at < first.record.last_used_at < record.last_used_at
    assert round((record.expires_at - record.first_seen_at) / timedelta(days=1), 2) == 2
    assert b.idempotency.get(record.key, **name) == record
    with pytest.raises(RequestMismatch):
        b.run_once(record.key, never, **name, request={"a": 3})
    assert b.run_once(record.key, lambda: "another owner's", scope=name["scope"]) == "another owner's"
    with pytest.raises(InvalidArgument, match="255"):
        a.run_once("k" * 256, never)


def test_a_record_ends_with_its_ttl(a):
    assert a.run_once("k", lambda: None, ttl=0.3) is None
    until(lambda: a.idempotency.get("k") is None)
    assert a.run_once("k", lambda: 2, request="another") == 2


def test_the_single_steps(a, b):
    released = a.idempotency.reserve("k", request=1)
    assert (released.replayed, b.idempotency.get("k").state) == (False, "reserved")
    with pytest.raises(RequestMismatch):
        b.idempotency.reserve("k", request=2)
    assert a.idempotency.release(released)
    assert b.idempotency.get("k") is None

    reserved = b.idempotency.reserve("k", request=2)
    assert not a.idempotency.release(released)
    with pytest.raises(Conflict):
        a.idempotency.finalize(released, "late")
    assert [b.idempotency.finalize(reserved, text).response for text in ("first", "second")] == ["first", "first"]
    assert not b.idempotency.release(reserved)
    replay = a.idempotency.reserve("k", request=2)
    assert (replay.replayed, replay.response, a.idempotency.release(replay)) == (True, "first", False)


def test_an_exception_releases_the_key_to_a_waiter(site, a, b, namespace):
    work = Work(ZeroDivisionError())
    failing = background(a.run_once, "k", work)
    work.wait_until_running()
    waiter = background(b.run_once, "k", lambda: "second", wait=60)
    until(lambda: site.sql("SELECT FROM warmside.requests WHERE namespace = $1 AND awaited", namespace))
    work.finish()
    assert (type(failing.exception(30)), waiter.result(30)) == (ZeroDivisionError, "second")


def test_long_work_keeps_its_reservation(a, b):
    work = Work("done")
    running = background(a.run_once, "k", work, lease=2)
    work.wait_until_running()
    assert type(attempt(b.run_once, "k", never, wait=3, on_lapse="retry")) is Conflict
    work.finish()
    assert running.result(30) == b.run_once("k", never) == "done"


def _die_at_work(address, namespace):
    Client(address, namespace).run_once("k", lambda: os.kill(os.getpid(), signal.SIGKILL), lease=1, ttl=0.001)


def test_a_dead_workers_key_is_blocked_until_it_is_resolved(site, b, namespace):
    worker = multiprocessing.get_context("fork").Process(target=_die_at_work, args=(site.a.address, namespace))
    worker.start()
    worker.join()
    with pytest.raises(Blocked):
        b.run_once("k", never, wait=30)
    assert [(record.key, record.state, record.expires_at) for record in b.idempotency.lapsed()] == [
        ("k", "lapsed", None)
    ]
    b.idempotency.resolve("k", release=True)
    late = b.idempotency.reserve("k")
    with pytest.raises(Conflict, match="no lapsed"):
        b.idempotency.resolve("k", response="too soon")
    lapse(site, namespace)
    b.idempotency.resolve("k", response=None)
    assert (b.run_once("k", never), b.idempotency.lapsed()) == (None, [])
    with pytest.raises(Conflict):
        b.idempotency.finalize(late, "late")


def test_a_late_worker_may_finish_but_never_over_its_successor(site, a, b, namespace):
    alone, late = a.idempotency.reserve("alone"), a.idempotency.reserve("k")
    lapse(site, namespace)
    assert a.idempotency.finalize(alone, 1).state == "finalized"
    successor = b.idempotency.reserve("k", on_lapse="retry")
    assert successor.record.first_seen_at == late.record.first_seen_at
    for _ in range(2):
        for step in (a.idempotency.renew, partial(a.idempotency.finalize, response="late")):
            with pytest.raises(Conflict, match="taken over"):
                step(late)
        assert not a.idempotency.release(late)
        b.idempotency.finalize(successor, "successor")
    assert a.run_once("k", never) == "successor"


@dataclass
class Receipt:
    credits: tuple[int, ...]


async def test_a_replay_has_the_type_of_the_result(site, namespace):
    async def grant() -> Receipt:
        return Receipt((1, 2))

    async with AsyncClient(site.a.address, namespace) as cache:
        assert await asyncio.gather(*(cache.run_once("k", grant, wait=30) for _ in range(5))) == [Receipt((1, 2))] * 5


def test_work_whose_result_is_lost_is_still_not_done_again(site, a, namespace):
    with pytest.warns(NotStoredWarning):
        assert a.run_once("odd", object)
    with pytest.raises(Conflict, match="could not be stored"):
        a.run_once("odd", never)
    a.run_once("k", lambda: "response")
    site.sql("UPDATE warmside.requests SET response = response || 'x' WHERE namespace = $1", namespace)
    with pytest.raises(Damaged):
        a.run_once("k", never)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_command_that_is_stopped_takes_its_children_along_and_blocks_its_key(site, a, tmp_path, number):
    script = f"sh -c 'echo $$ > {tmp_path}/pid; exec sleep 99'; true"
    arguments = ["once", "run", "k", "-a", site.a.address, "-n", a.namespace, "--", "sh", "-c", script]
    with subprocess.Popen([SCRIPTS / "warmside", *arguments]) as process:
        grandchild = psutil.Process(int(until(lambda: (tmp_path / "pid").exists() and (tmp_path / "pid").read_text())))
        process.send_signal(number)
    assert (process.returncode, is_running(grandchild), a.idempotency.get("k").state) == (128 + number, False, "lapsed")


def test_the_once_commands(site, command, namespace, tmp_path):
    script = "once", "run", "k", "--", "sh", "-c", f"echo >> {tmp_path}/runs; echo paid; test -e {tmp_path}/ok"
    assert command(*script).returncode == 1
    (tmp_path / "ok").touch()
    first, second = command(*script), command(*script)
    assert (output(first), output(second), b"replayed" in second.stderr) == ("paid\n", "paid\n", True)
    assert (tmp_path / "runs").read_text() == "\n\n"
    assert "another request" in complaint(command("once", "run", "k", "--", "true"), 4)

    reservation = "--reservation=" + printed_json(command("once", "reserve", "j", "--json"))["reservation"]
    output(command("once", "release", "j", reservation))
    reservation = "--reservation=" + printed_json(command("once", "reserve", "j", "--json"))["reservation"]
    output(command("once", "finalize", "j", reservation, '--response={"n": 1}'))
    assert printed_json(command("once", "get", "j", "--json"))["response"] == {"n": 1}
    output(command("once", "reserve", "stuck"))
    lapse(site, namespace)
    assert "stuck" in output(command("once", "lapsed"))
    output(command("once", "resolve", "stuck", "--release"))
    complaint(command("once", "get", "stuck"), 1)


def test_a_repeated_reserve_can_resume_the_open_reservation(a, b):
    answers = together([partial(each.idempotency.reserve, "k", request=25, resume=True) for each in (a, b) * 4])
    assert (len({each.id for each in answers}), sum(not each.resumed for each in answers)) == (1, 1)
    with pytest.raises(RequestMismatch):
        b.idempotency.reserve("k", request=26, resume=True)
    with pytest.raises(Conflict):
        b.idempotency.reserve("k", request=25)
    with pytest.raises(InvalidArgument, match="twice"):
        b.run_once("k", never, request=25, resume=True)
    b.idempotency.finalize(next(each for each in answers if each.resumed), "paid")
    assert a.idempotency.reserve("k", request=25, resume=True).response == "paid"


def test_a_lapsed_reservation_is_not_resumed(site, a, namespace):
    a.idempotency.reserve("k")
    site.sql("UPDATE warmside.requests SET lapses_at = now() WHERE namespace = $1", namespace)
    with pytest.raises(Blocked):
        a.idempotency.reserve("k", resume=True)


def test_a_remembered_release_refuses_duplicates_until_the_record_expires(site, a, b, namespace):
    reserved = a.idempotency.reserve("k", request=25, ttl=7200)
    waiter = background(b.idempotency.reserve, "k", request=25, wait=30)
    assert [a.idempotency.release(reserved, remember=remember) for remember in (True, True, False)] == [True] * 3
    for duplicate in (partial(waiter.result, 30), partial(b.run_once, "k", never, request=25)):
        with pytest.raises(Released, match="released"):
            duplicate()
    with pytest.raises(RequestMismatch):
        b.idempotency.reserve("k", request=26)
    with pytest.raises(Conflict):
        a.idempotency.finalize(reserved)
    record = b.idempotency.get("k")
    assert (record.state, round((record.expires_at - record.first_seen_at).total_seconds() / 3600)) == ("released", 2)
    site.sql("UPDATE warmside.requests SET expires_at = now() WHERE namespace = $1", namespace)
    assert b.run_once("k", lambda: "free again") == "free again"


def test_requests_that_the_first_release_confused_are_told_apart(a):
    class Patch(pydantic.BaseModel):
        email: str | None = None

    pairs = [(MultiValueDict({"id": [1, 9]}), MultiValueDict({"id": [2, 9]})), ({"a": 1}, OrderedDict(a=1))]
    for number, (one, other) in enumerate([*pairs, (Patch(), Patch(email=None))]):
        assert a.run_once(str(number), lambda: math.inf, request=one) == a.run_once(str(number), never, request=one)
        with pytest.raises(RequestMismatch):
            a.run_once(str(number), never, request=other)
