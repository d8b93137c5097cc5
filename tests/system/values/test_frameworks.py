"""Django, FastAPI, multiprocessing and pytest."""

import json
import re
import socket
import subprocess
import sys
import textwrap
import time
from datetime import date
from functools import partial

import django
import pytest
from django.conf import settings
from django.core.cache import CacheKeyWarning, caches
from django.core.exceptions import ImproperlyConfigured
from django.http import HttpResponse
from django.test import RequestFactory, override_settings
from django.views.decorators.cache import cache_page

from tests.support.command import ROOT, SCRIPTS, output, run
from tests.support.waiting import together, until
from tests.support.web import fetch
from warmside import InvalidArgument, NotStoredWarning, Unavailable
from warmside.django import WarmsideCache

pytestmark = pytest.mark.long


@pytest.fixture
def backend(site, namespace):
    def make(node=site.a, pickle=False, **params):
        return WarmsideCache(str(node.address), {"OPTIONS": {"namespace": namespace, "pickle": pickle}, **params})

    return make


@pytest.fixture(params=["plain", "pickle"])
def cache(request, backend):
    return backend(pickle=request.param == "pickle")


def set_up_django():
    if not settings.configured:
        settings.configure(ALLOWED_HOSTS=["*"])
        django.setup()


def test_djangos_values(cache):
    for value in ("text", b"bytes", 0, 1.5, None, False, {"a": [1]}):
        assert cache.set("k", value) is None
        assert (cache.get("k", "default"), type(cache.get("k")), "k" in cache) == (value, type(value), True)
    assert (cache.get("absent"), cache.get("absent", 7), cache.has_key("absent")) == (None, 7, False)
    assert (cache.add("k", 2), cache.add("new", 2), cache.add(7, "a number as a key")) == (False, True, True)
    assert (cache.get_or_set("new", 3), cache.get_or_set("made", lambda: 4), cache.get_or_set("none", None)) == (
        2,
        4,
        None,
    )
    assert cache.set_many({"a": 1, "b": None}) == cache.set_many({}) == []
    assert cache.get_many(iter(["a", "b", "c", 7])) == {"a": 1, "b": None, 7: "a number as a key"}
    assert (cache.delete("a"), cache.delete("a"), cache.delete_many(["b", "c"]), "b" in cache) == (
        True,
        False,
        None,
        False,
    )
    cache.close()
    cache.clear()
    assert cache.get_many(["k", "new"]) == {}


def test_djangos_timeouts(cache, backend):
    def seconds_left(key):
        return cache.client.get_entry(cache.make_key(key)).expires_at.timestamp() - time.time()

    cache.set("usual", 1)
    cache.set("forever", 1, None)
    backend(TIMEOUT=50).set("own", 1)
    assert (seconds_left("usual"), seconds_left("own")) == pytest.approx((300, 50), abs=20)
    assert cache.incr("forever", 0) == 1
    assert cache.client.get_entry(cache.make_key("forever")).expires_at is None
    assert (cache.touch("forever", 100), cache.touch("absent"), cache.incr("forever")) == (True, False, 2)
    assert seconds_left("forever") == pytest.approx(100, abs=20)
    cache.set("usual", 2, 0)
    cache.set_many({"own": 2}, -1)
    assert (cache.touch("forever", 0), cache.add("gone", 1, 0)) == (True, True)
    assert cache.get_many(["usual", "own", "forever", "gone"]) == {}
    cache.set("brief", 1, 0.2)
    until(lambda: "brief" not in cache)


async def test_djangos_versions_prefixes_and_counters(cache, backend, site):
    backend = partial(backend, pickle=cache._pickles)
    cache.set("k", 1)
    assert (cache.incr_version("k"), cache.get("k"), cache.get("k", version=2)) == (2, None, 1)
    assert (backend(VERSION=2).get("k"), backend(VERSION=2, KEY_PREFIX="other").get("k")) == (1, None)
    with pytest.raises(ValueError, match="not found"):
        cache.incr("absent")
    await cache.aset("n", 0)
    assert sorted(together([partial(backend(node).incr, "n") for node in (site.a, site.b) * 8])) == [*range(1, 17)]
    assert (cache.decr("n", 20), await cache.aincr("n", 2), await cache.adecr("n"), await cache.aget("n")) == (
        -4,
        -2,
        -3,
        -3,
    )
    with pytest.warns(CacheKeyWarning):
        assert (cache.add("긴" * 500, 1), cache.get("긴" * 500), cache.get("긴" * 501)) == (True, 1, None)


async def test_an_outage_can_be_a_miss_but_never_a_lost_write(host, namespace):
    sidecar = host()
    options = {"namespace": namespace, "pickle": True, "timeout": 0.3}
    config = {"BACKEND": "warmside.django.WarmsideCache", "LOCATION": str(sidecar.address)}
    set_up_django()
    with override_settings(CACHES={"default": config | {"OPTIONS": options | {"miss_on_outage": True}}}):
        cache, view = caches["default"], cache_page(60)(lambda request: HttpResponse("page"))
        cache.set("k", 1)
        sidecar.child.stop()
        assert (cache.get("k", "miss"), cache.get_many(["k"]), "k" in cache) == ("miss", {}, False)
        assert (cache.get_or_set("k", 2), await cache.aget_or_set("k", 3), await cache.aget("k")) == (2, 3, None)
        assert view(RequestFactory().get("/")).content == b"page"
        strict = WarmsideCache(str(sidecar.address), {"OPTIONS": options})
        for call in (cache.delete, cache.incr, strict.get, partial(cache.set, value=2), partial(cache.add, value=2)):
            with pytest.raises(Unavailable):
                call("k")
        sidecar.start()
        cache.set("other", 4)
        assert cache.get_many(["k", "other"]) == {"k": 1, "other": 4}


def test_pickle_is_a_choice_and_pages_need_it(backend, site, namespace):
    with pytest.raises(InvalidArgument, match='"pickle": True'):
        backend().set("k", date(2030, 1, 1))
    backend(pickle=True).set("k", {date(2030, 1, 1): (1,)})
    assert backend(site.b, pickle=True).get("k") == {date(2030, 1, 1): (1,)}
    assert isinstance(backend().get("k"), bytes)
    assert backend(pickle=True).get_or_set("odd", "\ud800") == "\ud800"
    with pytest.warns(NotStoredWarning):
        backend(pickle=True).set("k", bytes(17 << 20))
    assert "k" not in backend()
    pickling, large = backend(pickle=True), bytes(17 << 20)
    pickling.set("large", "old")
    with pytest.warns(NotStoredWarning, match="large"):
        assert pickling.set_many({"small": 1, "large": large}) == ["large"]
    assert pickling.get_many(["small", "large"]) == {"small": 1}
    with pytest.warns(NotStoredWarning):
        assert (pickling.add("large", large), pickling.get_or_set("large", large) is large) == (False, True)
    for location, options in (("", {"pickel": True}), ("", {"pickle": "no"}), (["/run/warmside"], {})):
        with pytest.raises(ImproperlyConfigured):
            WarmsideCache(location, {"OPTIONS": options})

    WarmsideCache("", {"OPTIONS": {"MAX_ENTRIES": 1000, "CULL_FREQUENCY": 2}})

    documented = {}
    exec(re.search(r"```python\n(CACHES.*?)```", (ROOT / "docs/frameworks.md").read_text(), re.DOTALL)[1], documented)
    documented["CACHES"]["default"]["LOCATION"] = str(site.a.address)
    set_up_django()
    with override_settings(CACHES=documented["CACHES"]):
        visits = iter(range(10))
        view, request = (
            cache_page(60)(lambda request: HttpResponse(next(visits))),
            partial(RequestFactory().get, namespace),
        )
        assert [view(request()).content for _ in range(2)] == [b"0", b"0"]
        caches["default"].clear()
        assert view(request()).content == b"1"


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_a_pool_of_processes_computes_once(method, site, namespace, tmp_path):
    source = f"""
        import multiprocessing, os, warmside
        cache = warmside.Client({str(site.a.address)!r}, {namespace!r}, fallback_after=10)

        @cache.memoize()
        def maker(number):
            return os.getpid()

        if __name__ == "__main__":
            own = maker(0)
            with multiprocessing.get_context({method!r}).Pool(3) as pool:
                makers = pool.map(maker, [0, 1] * 6, chunksize=1)
            print(set(makers[::2]) == {{own}}, len(set(makers[1::2]) - {{own}}))
    """
    (tmp_path / "pool.py").write_text(textwrap.dedent(source))
    assert output(run(sys.executable, tmp_path / "pool.py")) == "True 1\n"


def test_the_fastapi_example_under_gunicorn(site, namespace, monkeypatch):
    monkeypatch.setenv("WARMSIDE_ADDRESS", str(site.a.address))
    with socket.create_server(("127.0.0.1", 0)) as listener:

        def call(method, path, body=None, key=""):
            headers = {"Content-Type": "application/json", "Idempotency-Key": key}
            url = f"http://127.0.0.1:{listener.getsockname()[1]}{path}"
            response = fetch(url, headers, method, body=body and json.dumps(body))
            return json.loads(response.body) if response.status == 200 else response.status

        options = ["--preload", "-w2", "-k", "uvicorn.workers.UvicornWorker", f"--bind=fd://{listener.fileno()}"]
        command = [SCRIPTS / "gunicorn", *options, "--no-control-socket", "fastapi_shop:app"]
        with subprocess.Popen(command, cwd=ROOT / "clients/examples", pass_fds=[listener.fileno()]) as gunicorn:
            try:
                page, workers = f"/products/{namespace}", set()
                assert call("GET", page) == 404
                for price in (100, 120):
                    assert call("PUT", page, {"price": price}) == 204
                    pages = together([partial(call, "GET", page)] * 10)
                    assert {each["price"] for each in pages} == {price}
                    assert [each["source"] for each in pages].count("computed") == 1
                until(
                    lambda: (
                        workers.update(each["worker"] for each in together([partial(call, "GET", page)] * 8))
                        or len(workers) == 2
                    )
                )
                order = partial(call, "POST", "/orders", {"user": namespace, "product": namespace})
                assert len({each["id"] for each in together([partial(order, "first")] * 6)}) == 1
                assert [order(key) == 429 for key in ("second", "third", "fourth")] == [False, False, True]
            finally:
                gunicorn.terminate()


def test_the_pytest_fixtures_give_each_test_its_own_warmside(tmp_path):
    documented = re.search(r"```python\n(def test_.*?)```", (ROOT / "docs/frameworks.md").read_text(), re.DOTALL)[1]
    more = """
        import warmside.django

        django_cache = warmside.django.WarmsideCache("", {})

        def test_the_next_test_finds_nothing(warmside_stack):
            assert django_cache.add("k", 1)
            print("FOLDER", warmside_stack.address)
            assert (list(warmside.Client().iter_keys()), list(warmside_stack.origin.iterdir())) == ([], [])

        def test_the_shared_one(warmside_shared_stack):
            assert django_cache.add("k", 1)
    """
    (tmp_path / "test_mine.py").write_text(documented + textwrap.dedent(more))
    printed = output(run(SCRIPTS / "pytest", "-s", cwd=tmp_path))
    assert "3 passed" in printed
    assert run("pgrep", "-f", re.search(r"FOLDER (.*?/warmside-\w+)", printed)[1]).returncode == 1
