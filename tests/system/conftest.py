import os
import secrets
import shutil
from contextlib import ExitStack
from functools import partial

import pytest

from tests.support import engines
from tests.support.command import warmside
from tests.support.fleet import Fleet

start_postgres, start_redis = engines.CHOICES[os.environ.get("TEST_ENGINES", "embedded")]


@pytest.fixture(scope="session")
def session_yard():
    with ExitStack() as stack:
        yield engines.Yard(stack)


@pytest.fixture(scope="session")
def postgres(session_yard):
    return start_postgres(session_yard)


@pytest.fixture(scope="session")
def spare_redis(session_yard):
    return start_redis(session_yard)


@pytest.fixture
def fleet(postgres, spare_redis):
    """An empty fleet, for a test that breaks things."""
    with Fleet(postgres, spare_redis) as fleet:
        yield fleet


@pytest.fixture(scope="session")
def site(postgres, session_yard):
    """Two servers with a host each, shared by the tests that break nothing."""
    with Fleet(postgres, start_redis(session_yard)) as fleet:
        fleet.first, fleet.second = fleet.servers({}, {}, lease=10)
        fleet.a, fleet.b = fleet.sidecars(fleet.first, fleet.second, memory="64MiB")
        yield fleet


@pytest.fixture
def namespace():
    return f"test-{secrets.token_hex(6)}"


@pytest.fixture(params=["redis", "postgres"])
def store(request, site, namespace):
    """Makes the test's namespace live in each store in turn."""
    if request.param == "postgres":
        site.first.client().namespaces.update(namespace, durable=True)
    return request.param


@pytest.fixture
def a(site, namespace):
    with site.a.client(namespace, fallback_after=10) as client:
        yield client


@pytest.fixture
def b(site, namespace):
    with site.b.client(namespace, fallback_after=10) as client:
        yield client


@pytest.fixture
def command(site, namespace):
    return partial(warmside, env={"WARMSIDE_ADDRESS": site.a.address, "WARMSIDE_NAMESPACE": namespace})


@pytest.fixture
def host(site):
    """Starts a sidecar of the test's own on the shared servers."""
    started = []

    def start(**settings):
        started.append(site.sidecar(site.first, **settings))
        return started[-1]

    yield start
    for sidecar in started:
        sidecar.child.stop()


@pytest.fixture
def put(site, namespace):
    """Writes a file into the test's own folder at the shared origin, and returns its path."""
    (site.origin / namespace).mkdir()

    def put(name, content):
        (site.origin / namespace / name).write_bytes(content)
        return f"{namespace}/{name}"

    yield put
    shutil.rmtree(site.origin / namespace)
