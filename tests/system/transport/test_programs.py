"""The clients within the programs that users run: under gevent, across a fork, and through an interrupt."""

import re
import socket
import subprocess
import sys
import textwrap
from http.client import HTTPConnection

import pytest

from tests.support.command import SCRIPTS, output, run
from tests.support.waiting import together, until

pytestmark = pytest.mark.long


@pytest.fixture(params=["a", "first"], ids=["sidecar", "server"])
def environment(request, site, namespace):
    return {"WARMSIDE_ADDRESS": getattr(site, request.param).address, "NAMESPACE": namespace}


def printed_by(program, environment):
    """It must also log nothing, and warn of nothing but a slow callback, which a busy machine causes."""
    strict = "-X", "dev", "-W", "ignore:This process:DeprecationWarning"
    result = run(sys.executable, *strict, "-c", textwrap.dedent(program), env=environment)
    assert re.sub(r"(?m)^Executing .* took [\d.]+ seconds\n", "", result.stderr.decode()) == ""
    return output(result).split()


@pytest.mark.parametrize("first", ["pass", "from warmside import Client"], ids=["patched early", "patched late"])
def test_greenlets_share_a_computation_and_take_a_lock_in_turn(environment, first):
    program = f"""
        {first}
        from gevent import monkey; monkey.patch_all()
        import os, time, gevent
        from warmside import Client
        cache, calls = Client(namespace=os.environ["NAMESPACE"], fallback_after=10), []

        @cache.memoize(ttl=60)
        def page(number):
            calls.append(number)
            time.sleep(0.1)
            return number

        def work(number):
            with cache.lock("job", ttl=1, wait=30):
                time.sleep(1.2 if number == 0 else 0.01)  # The first outlasts its lease, which must be renewed.
            return page(7)

        jobs = [gevent.spawn(page, 7) for _ in range(5)] + [gevent.spawn(work, number) for number in range(3)]
        print({{job.get() for job in jobs}}, calls)
        with cache.watch() as watch, gevent.Timeout(0.05, False):
            next(watch)
        print(cache.set("k", 1) > 0)
        cache.close()
    """
    assert printed_by(program, environment) == ["{7}", "[7]", "True"]


def test_gunicorn_with_gevent_workers(site, a, namespace, tmp_path):
    source = f"""
        import time, warmside
        cache = warmside.Client({str(site.a.address)!r}, {namespace!r}, fallback_after=10)

        @cache.memoize(ttl=60)
        def page(path):
            cache.increment("begun")
            while cache.counters.get("begun").count < 4:  # So one worker must serve all four at the same time.
                time.sleep(0.01)
            return path

        def app(environ, start_response):
            start_response("200 OK", [])
            return [page(environ["PATH_INFO"]).encode()]
    """
    (tmp_path / "site_app.py").write_text(textwrap.dedent(source))

    def get(path):
        connection = HTTPConnection(*listener.getsockname(), timeout=30)
        connection.request("GET", path)
        try:
            return connection.getresponse().read().decode()
        finally:
            connection.close()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        options = ["--worker-class=gevent", f"--bind=fd://{listener.fileno()}", "--no-control-socket"]
        command = [SCRIPTS / "gunicorn", *options, "site_app:app"]
        with subprocess.Popen(command, cwd=tmp_path, pass_fds=[listener.fileno()]) as gunicorn:
            try:
                paths = [f"/{number % 4}" for number in range(12)]
                assert together([lambda path=path: get(path) for path in paths]) == paths
            finally:
                gunicorn.terminate()
    assert a.counters.get("begun").count == 4


def test_a_fork_in_the_middle_of_another_threads_streams(environment, put):
    program = f"""
        import os, threading
        from warmside import Client
        cache = Client(namespace=os.environ["NAMESPACE"])
        watch, file, seen = cache.watch(), cache.files.open({put("film", bytes(range(256)) * 40_000)!r}), []
        start = file.read(1 << 20)
        reader = threading.Thread(target=lambda: seen.extend(next(watch).key for _ in range(10)))
        reader.start()
        for number in range(10):
            if not (child := os.fork()):
                cache.set(str(number), number)
                cache.close()
                os._exit(0)
            assert os.waitpid(child, 0)[1] == 0
        reader.join()
        print("".join(seen), start + file.read() == bytes(range(256)) * 40_000)
        file.close(), watch.close(), cache.close()
    """
    assert printed_by(program, environment) == ["0123456789", "True"]


def test_a_child_does_not_keep_its_dead_parents_claim(environment, b):
    program = """
        import os, sys
        from warmside import Client

        def compute():
            if not os.fork():
                sys.stdin.read()
            os._exit(0)

        Client(namespace=os.environ["NAMESPACE"], fallback_after=10).get_or_compute("k", compute)
    """
    command = ["env", *(f"{name}={value}" for name, value in environment.items()), sys.executable]
    with subprocess.Popen([*command, "-c", textwrap.dedent(program)], stdin=subprocess.PIPE) as parent:
        assert parent.wait(30) == 0
        assert b.get_or_compute_result("k", lambda: "taken over").stored


def test_an_interrupt_at_any_moment_leaves_the_client_usable(environment, a):
    program = """
        import os, random, signal
        from warmside import Client
        cache = Client(namespace=os.environ["NAMESPACE"])
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        randomness, interrupted = random.Random(1), 0
        cache.set_many({"small": "s", "large": bytes(300_000)})
        calls = [
            lambda: cache.list_keys("s").keys == ["small"],
            lambda: cache.set("written", bytes(300_000)) > 0,
            lambda: next(cache.iter_entries("l")).value == bytes(300_000),
        ]
        assert all(call() for call in calls)
        def work():  # Ctrl-C can skip a `try` in the same function as a loop (cpython#130279).
            for _ in range(20):
                assert randomness.choice(calls)()
        while interrupted < 100:
            try:
                signal.setitimer(signal.ITIMER_REAL, randomness.uniform(1e-5, 3e-3))
                work()
                signal.setitimer(signal.ITIMER_REAL, 0)
            except KeyboardInterrupt:
                interrupted += 1
        try:
            signal.setitimer(signal.ITIMER_REAL, 0.3)
            cache.lock("held", wait=60)
        except KeyboardInterrupt:
            print(all(call() for call in calls))
    """
    with a.lock("held"):
        assert output(run(sys.executable, "-c", textwrap.dedent(program), env=environment)) == "True\n"
    until(lambda: a.locks.acquire("held", wait=5))  # The interrupted waiter has left the queue.


@pytest.mark.parametrize("runner", ["asyncio", "uvloop"])
def test_one_async_client_serves_many_short_event_loops(environment, runner):
    program = f"""
        import asyncio, gc, os, {runner}
        from concurrent.futures import ThreadPoolExecutor
        from warmside import AsyncClient
        cache = AsyncClient(namespace=os.environ["NAMESPACE"], fallback_after=10)

        async def work(number):
            await cache.set(f"{{number}}", number)
            assert await cache.get_or_compute(f"computed {{number}}", lambda: number) == number
            async with cache.lock(f"{{number}}"):
                await cache.watch()  # It is left open, like the call below.
            asyncio.ensure_future(cache.list_keys())

        def descriptors_after(numbers):
            with ThreadPoolExecutor(3) as threads:
                list(threads.map(lambda number: {runner}.run(work(number)), numbers))
            gc.collect()
            return len(os.listdir("/proc/self/fd"))

        print(descriptors_after(range(6)) + 3 >= descriptors_after(range(6, 40)))
    """
    assert printed_by(program, environment) == ["True"]
