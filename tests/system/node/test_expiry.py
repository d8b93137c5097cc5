"""Entries that never expire, and what compare-and-set keeps, in the Node.js client."""

import pytest

pytestmark = pytest.mark.node


def test_an_infinite_ttl_never_expires(node, b):
    node("await cache.set('set', 1, {ttl: Infinity}); await cache.getOrCompute('computed', () => 1, {ttl: Infinity})")
    assert [entry.expires_at for entry in b.iter_entries()] == [None, None]
    b.set("from python", 1, "forever")
    for _ in range(2):  # The second read is a hit.
        assert node("return (await cache.getEntry('from python')).expiresAt") == "undefined"


def test_compare_and_set_keeps_the_expiry_and_the_tags(node, b):
    def after(options):
        assert node(f"return cache.set('k', 2, {{ifVersion: (await cache.getEntry('k')).version, {options}}})")
        return b.get_entry("k").ttl, b.get_entry("k").tags

    b.set("k", 1, 5000, ["t"])
    assert [after(""), after("ttl: 70"), after("tags: []")] == [(5000, ("t",)), (70, ("t",)), (70, ())]
