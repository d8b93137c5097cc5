"""The origin's circuit breaker, and calls that come after the server has stopped."""

import pytest

from warmside import Unavailable
from warmside.v1 import files_pb2 as pb
from warmside_server.origin import adapter_for
from warmside_server.origin.circuit_breaker import CircuitBreaker
from warmside_server.origin.guarded import Origin


def test_the_breakers_states():
    clock = 0.0
    breaker = CircuitBreaker(lambda: clock)
    breaker.succeeded(0.01)
    assert breaker.state == pb.ORIGIN_STATE_HEALTHY
    breaker.succeeded(1.5)
    assert breaker.state == pb.ORIGIN_STATE_DEGRADED
    clock = 31
    assert breaker.state == pb.ORIGIN_STATE_HEALTHY
    for _ in range(2):
        breaker.failed("refused")
        assert (breaker.state, breaker.next_probe) == (pb.ORIGIN_STATE_DEGRADED, clock)
    waits = []
    for _ in range(6):
        breaker.failed("refused")
        breaker.failed("a call that was under way")
        waits.append(breaker.next_probe - clock)
        clock = breaker.next_probe
    assert (breaker.state, waits) == (pb.ORIGIN_STATE_UNAVAILABLE, [0.5, 1, 2, 4, 5, 5])
    breaker.succeeded(0.01)
    assert breaker.state == pb.ORIGIN_STATE_DEGRADED
    breaker.failed("silence", timed_out=True)
    assert (breaker.state, breaker.next_probe) == (pb.ORIGIN_STATE_UNAVAILABLE, clock + 0.5)


async def test_an_upload_that_cleans_up_after_the_server_has_stopped_meets_an_outage(tmp_path):
    async with Origin(adapter_for(str(tmp_path), None), 5, print, read_only=False) as origin:
        await (draft := origin.draft("upload")).append(b"a part")
    await draft.aclose()
    with pytest.raises(Unavailable, match="stopping"):
        await origin.remove_draft("upload")
