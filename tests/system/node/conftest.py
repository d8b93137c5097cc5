from contextlib import ExitStack

import pytest

from tests.support.node import Node


@pytest.fixture
def start(namespace):
    with ExitStack() as stack:
        yield lambda address, *prefix: Node(stack, address, namespace, prefix)


@pytest.fixture
def node(start, site):
    return start(site.a.address)
