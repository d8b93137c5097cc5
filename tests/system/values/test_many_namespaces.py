"""Hits in shared memory, and their statistics, while namespaces and clients come and go."""

import pytest

from tests.support.waiting import until
from warmside import Client


def reads_without_a_call(cache):
    cache.set("k", cache.namespace)
    return cache.get("k") == cache.namespace and cache._memory.peek("k")


@pytest.mark.parametrize(
    ("memory", "namespaces"), [("512KiB", 100), pytest.param("64MiB", 4200, marks=pytest.mark.long)]
)
def test_hits_go_on_and_are_counted_after_more_namespaces_than_lanes(host, namespace, memory, namespaces):
    sidecar = host(memory=memory, disk=0)
    steady = sidecar.client(namespace)
    assert reads_without_a_call(steady)
    for number in range(namespaces):
        with Client(sidecar.address, f"{namespace}-{number}") as cache:
            assert reads_without_a_call(cache), number

    late = sidecar.client(f"{namespace}-late")
    assert reads_without_a_call(late)
    until(lambda: late.get("k") and late.stats().hits)
    before = steady.stats().hits
    assert [steady.get("k") for _ in range(5)] == [namespace] * 5
    assert steady.stats().hits == before + 5
