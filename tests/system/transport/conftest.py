import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support.interop import Peer


@contextmanager
def _running_peer():
    with tempfile.TemporaryDirectory(prefix="warmside-") as folder:
        peer = Peer(Path(folder))
        try:
            yield peer
        finally:
            peer.child.stop()
        log = peer.child.log.read_text()
        assert log.count("Traceback") == log.count("KeyError: 'a secret'"), log


@pytest.fixture(scope="module")
def peer():
    with _running_peer() as peer:
        yield peer


@pytest.fixture
def own_peer():
    """For a test that stops it, or weighs it."""
    with _running_peer() as peer:
        yield peer
