"""A failed write of hit counts loses at most its own batch, and never counts a hit twice."""

from collections import Counter

import pytest

from warmside import OutcomeUnknown, Overloaded, Unavailable
from warmside_common.metrics.reads import HitBatch


@pytest.mark.parametrize(("failure", "lost"), [(Unavailable, 0), (Overloaded, 0), (OutcomeUnknown, 1000)])
async def test_hits_outlive_a_failed_flush(failure, lost):
    written, failures = Counter(), [failure("once")]

    async def write(namespace, hits):
        if failures:
            raise failures.pop()
        written[namespace] += sum(hits.values())

    batch = HitBatch(write)
    for number in range(2500):
        batch.count("first", f"k{number}")
    batch.count("second", "k", 4)
    with pytest.raises(failure):
        await batch.flush()
    for _ in range(2):
        await batch.flush()
        assert written == {"first": 2500 - lost, "second": 4}
