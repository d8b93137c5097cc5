"""Threads, forks, event loops and restarts."""

import asyncio
import multiprocessing
import os
import socket
import subprocess
import sys
import textwrap
import time
from functools import partial
from http.client import HTTPConnection
from pathlib import PurePath

import pytest

from tests.support.command import SCRIPTS, output, run
from tests.support.fleet import freeze, thaw
from tests.support.waiting import background, together, until
from warmside import AsyncClient, Client, Conflict, OutcomeUnknown, Unavailable


async def test_the_async_client(site, b, namespace):
    (site.origin / namespace).write_bytes(b"0123456789")
    async with AsyncClient(site.a.address, namespace) as cache, cache.watch() as watch:
        version = await cache.set("k", {"n": 1}, tags=["t"])
        assert (await anext(watch)).version == version
        assert (await cache.get_entry("k")).source == "memory"
        with pytest.raises(Conflict):
            await cache.compare_and_set("k", 2, 0)
        assert (await asyncio.gather(*(cache.add("once", n) for n in range(50)))).count(True) == 1
        assert [key async for key in cache.iter_keys()] == ["k", "once"]
        await cache.invalidate(tag="t")
        assert (await cache.get("k", "gone"), b.get("k")) == ("gone", None)
        async with cache.files.open(PurePath(namespace)) as file:
            await file.seek(-4, os.SEEK_END)
            assert await file.read() == b"6789"
        assert (await cache.stats()).total_requests == 2


async def test_closing_an_async_watch_ends_its_reader(site, namespace):
    async with AsyncClient(site.a.address, namespace) as cache:
        watch = await cache.watch()
        reader = asyncio.ensure_future(anext(watch, "ended"))
        await cache.get("lets the reader start")
        watch.close()
        assert await reader == "ended"


def test_one_async_client_serves_many_event_loops(site, namespace):
    cache = AsyncClient(site.a.address, namespace)
    for number in range(3):
        asyncio.run(cache.set("k", number))
        assert asyncio.run(cache.get("k")) == number


def test_threads_share_a_client(a):
    def work(name):
        for number in range(40):
            a.set(name, number)
            assert a.get(name) == number

    together([partial(work, f"thread{number}") for number in range(8)])
    assert a.stats().hits == 8 * 40


def test_forked_children_use_the_parents_client_while_it_is_busy(a):
    a.set("shared", "value")
    assert a.get("shared") == "value"

    def child(number):
        assert all(a.get("shared") == "value" for _ in range(5000))
        a.set(f"child{number}", number)

    def keep_busy():
        while any(process.exitcode is None for process in children):
            a.get("absent")

    children = [multiprocessing.get_context("fork").Process(target=child, args=(n,), daemon=True) for n in range(8)]
    busy = background(keep_busy)
    try:
        for process in children:
            process.start()
        busy.result(60)
        assert [process.exitcode for process in children] == [0] * 8
    finally:
        for process in children:
            process.kill()
    assert a.stats().hits == 1 + 8 * 5000
    assert a.get_many(f"child{n}" for n in range(8)) == {f"child{n}": n for n in range(8)}


def test_gunicorn_with_a_client_that_the_master_has_used(site, a, namespace, tmp_path):
    source = f"""
        import os, warmside
        cache = warmside.Client({str(site.a.address)!r}, {namespace!r})
        cache.set("master", "ready")

        def app(environ, start_response):
            cache.set(f"worker{{os.getpid()}}", 1)
            start_response("200 OK", [])
            return [cache.get_entry("master").source.encode()]
    """
    (tmp_path / "site_app.py").write_text(textwrap.dedent(source))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        options = ["--preload", "--workers=2", "--max-requests=2", f"--bind=fd://{listener.fileno()}"]
        command = [SCRIPTS / "gunicorn", *options, "--no-control-socket", "site_app:app"]
        with subprocess.Popen(command, cwd=tmp_path, pass_fds=[listener.fileno()]) as gunicorn:
            try:
                for _ in range(8):
                    connection = HTTPConnection(*listener.getsockname(), timeout=30)
                    connection.request("GET", "/")
                    assert connection.getresponse().read() == b"memory"
                    connection.close()
            finally:
                gunicorn.terminate()
    assert len(list(a.iter_keys("worker"))) >= 4


def test_a_client_outlives_its_sidecar(site, namespace):
    sidecar = site.sidecar(site.first)
    cache = sidecar.client(namespace, timeout=30)
    cache.set("k", 1)
    watch = cache.watch()
    sidecar.child.stop()
    write = background(cache.set, "k", 2)
    sidecar.start()
    write.result()
    assert next(watch).kind == "missed"
    until(lambda: cache.get("k") == 2)

    freeze(sidecar.child)
    assert cache.get_entry("k").source == "memory"
    in_transition = sidecar.client(namespace, timeout=0.3)
    for call in (
        partial(in_transition.get, "absent"),
        in_transition.watch,
        in_transition.stats,
        partial(in_transition.files.open, "f"),
    ):
        with pytest.raises(Unavailable):
            call()
    thaw(sidecar.child)
    sidecar.child.stop()


def test_with_no_sidecar_a_write_is_known_not_to_have_happened(tmp_path):
    started = time.monotonic()
    with pytest.raises(Unavailable, match=f"{tmp_path}.*warmside up") as failure:
        Client(tmp_path, timeout=1).set("k", 1)
    assert not isinstance(failure.value, OutcomeUnknown)
    assert time.monotonic() - started >= 0.7


def test_the_address_comes_from_the_environment_and_ignores_proxies(site, a, namespace):
    a.set("k", "value")
    program = f"import warmside; print(warmside.Client(namespace={namespace!r}).get('k'))"
    for address in (site.a.address, site.a.address / "sidecar.sock", site.first.address):
        environment = {"WARMSIDE_ADDRESS": address, "http_proxy": f"http://{site.first.child.addresses['http']}"}
        assert output(run(sys.executable, "-c", program, env=environment)) == "value\n"


async def test_closing_a_client_in_the_middle_of_calls(site, namespace):
    sidecar = site.sidecar(site.first)
    blocking, concurrent = sidecar.client(namespace), AsyncClient(sidecar.address, namespace)
    blocking.set("k", 1)
    await concurrent.set("k", 1)
    freeze(sidecar.child)
    reads = [asyncio.wrap_future(background(blocking.get, "absent")), asyncio.create_task(concurrent.get("absent"))]
    write = asyncio.create_task(concurrent.set("k", 2))
    assert not (await asyncio.wait([*reads, write], timeout=0.2))[0]
    blocking.close()
    await concurrent.close()
    thaw(sidecar.child)
    assert await asyncio.gather(*reads) == [None, None]
    with pytest.raises(OutcomeUnknown):
        await write
    await concurrent.close()
    sidecar.child.stop()
