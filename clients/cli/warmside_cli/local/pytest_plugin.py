"""Fixtures that give a test a real, throwaway Warmside. pytest finds them by itself; they need warmside[all]."""

from __future__ import annotations

import itertools
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

from warmside.testing import Stack

if TYPE_CHECKING:
    from warmside import Client


@pytest.fixture(scope="session")
def _warmside_stacks() -> Iterator[Callable[[], AbstractContextManager[Stack]]]:
    from warmside_cli.local.engines import check_installed, start_engines
    from warmside_cli.local.service import ANY_PORT, Service

    try:
        check_installed()
    except ModuleNotFoundError as error:
        pytest.fail(f"Warmside's fixtures need the extra warmside[all], because {error.name} is missing", pytrace=False)
    from warmside_server.access.private_token import new_private_token

    numbers = itertools.count()

    @contextmanager
    def new_stack() -> Iterator[Stack]:
        def start(role: str, **settings: object) -> Service:
            service = Service(role, {"http": ANY_PORT, **settings}, folder / f"{role}.log")
            services.callback(service.stop)
            service.wait_until_ready()
            return service

        with ExitStack() as services:
            folder = Path(services.enter_context(tempfile.TemporaryDirectory(dir=root)))
            (origin := folder / "origin").mkdir()
            stores = {"redis": valkey.url, "postgres": postgres.url(), "deployment": next(numbers) + 1}
            token = new_private_token()
            own = {"listen": ANY_PORT, "origin": origin, "version_check": 0, "private_token": token}
            server = start("server", **stores, **own).addresses["grpc"]
            folders = {"run_dir": folder / "run", "disk_dir": folder / "disk"}
            start("sidecar", server=server, token=token, memory="64MiB", disk_floor=0, **folders)
            yield Stack(folder / "run", server, origin)

    # Not in pytest's own folder: its paths can be too long for a socket.
    with tempfile.TemporaryDirectory(prefix="warmside-") as root, ExitStack() as engines:
        valkey, postgres = start_engines(engines, Path(root), scratch=True)
        yield new_stack


@pytest.fixture
def warmside_stack(
    _warmside_stacks: Callable[[], AbstractContextManager[Stack]], monkeypatch: pytest.MonkeyPatch
) -> Iterator[Stack]:
    """An empty Warmside for this test alone, which `Client()` finds through $WARMSIDE_ADDRESS."""
    with _warmside_stacks() as stack:
        monkeypatch.setenv("WARMSIDE_ADDRESS", str(stack.address))
        yield stack


@pytest.fixture(scope="session")
def warmside_shared_stack(_warmside_stacks: Callable[[], AbstractContextManager[Stack]]) -> Iterator[Stack]:
    """The same, but one for all tests, which then share what is in it."""
    with _warmside_stacks() as stack, pytest.MonkeyPatch.context() as patch:
        patch.setenv("WARMSIDE_ADDRESS", str(stack.address))
        yield stack


@pytest.fixture
def warmside_cache(warmside_stack: Stack) -> Iterator[Client]:
    """A client of `warmside_stack`. It waits for a slow machine, and does not fall back to computing."""
    from warmside import Client

    with Client(warmside_stack.address, fallback_after=10) as cache:
        yield cache
