import secrets
import shutil
import tempfile
from functools import partial
from pathlib import Path

import pytest

from tests.support.command import warmside
from tests.support.fleet import Fleet
from warmside_cli.local.engines import Postgres


@pytest.fixture(scope="session")
def postgres():
    with tempfile.TemporaryDirectory(prefix="warmside-") as folder:
        engine = Postgres(Path(folder, "postgres"), scratch=True)
        engine.start()
        yield engine
        engine.stop()


@pytest.fixture
def fleet(postgres):
    """An empty fleet, for a test that breaks things."""
    with Fleet(postgres) as fleet:
        yield fleet


@pytest.fixture(scope="session")
def site(postgres):
    """Two servers with a host each, shared by the tests that break nothing."""
    with Fleet(postgres) as fleet:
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
