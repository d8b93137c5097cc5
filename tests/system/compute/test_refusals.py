"""A cache that refuses a claim is not down: it still serves what it has."""

import asyncio
from unittest import mock

import grpc
import pytest

from tests.support.work import never, wait_for_expiry
from warmside import AsyncClient, Overloaded
from warmside._async.claim import AsyncClaim
from warmside.v1 import compute_pb2 as pb
from warmside.v1.compute_pb2_grpc import ComputeServiceStub

ADMIN, READER = "a" * 20, "r" * 20


def test_a_token_that_only_reads_gets_hits_and_claims_nothing(fleet, caplog):
    tokens = fleet.folder / "tokens.toml"
    tokens.write_text(f'[reader]\nsecret = "{READER}"\nsidecar = true\nnamespaces = {{"*" = "read"}}\n')
    tokens.chmod(0o600)
    server = fleet.server(tokens_file=tokens, insecure=False, token=ADMIN)
    writer = server.client(token=ADMIN)
    writer.set_many({"before": "cached", "after": "cached"})
    sidecar = fleet.sidecar(server, token=READER)
    for cache in (server.client(token=READER, fallback_after=10), sidecar.client(fallback_after=10)):
        found = [cache.get_or_compute(key, lambda: "computed") for key in ("before", "absent", "after")]
        assert found == ["cached", "computed", "cached"]
    assert "lacks the right write" in caplog.text
    claim = ComputeServiceStub(server.channel()).Claim
    with pytest.raises(grpc.RpcError) as raised:
        next(claim(pb.ClaimRequest(keys=["unclaimed"]), metadata=[("authorization", f"Bearer {READER}")]))
    assert (raised.value.code(), fleet.redis.keys("*unclaimed")) == (grpc.StatusCode.PERMISSION_DENIED, [])


@pytest.mark.parametrize(
    "settings",
    [{"maxmemory-policy": "noeviction", "maxmemory": 100_000}, {"min-replicas-to-write": 1}],
    ids=["full", "too few replicas"],
)
def test_a_redis_that_takes_no_writes_still_gives_fresh_and_stale_values(fleet, settings, caplog):
    server = fleet.server()
    direct = server.client(fallback_after=10)
    direct.set("fresh", "cached")
    direct.get_or_compute("stale", lambda: "old", ttl=0.01, stale_if_error=600)
    wait_for_expiry(direct, "stale")
    caches = direct, fleet.sidecar(server).client(fallback_after=10)
    for name, value in settings.items():
        fleet.redis.config_set(name, value)
    for cache in caches:
        assert cache.get_or_compute("absent", lambda: "computed") == "computed"
        assert cache.get_or_compute("fresh", never) == "cached"
        assert cache.get_or_compute("fresh", lambda: "computed", refresh=True) == "computed"
        assert cache.get_or_compute("stale", lambda: "computed", stale_if_error=600) == "computed"
        assert cache.get_or_compute("stale", lambda: 1 / 0, stale_if_error=600) == "old"
        assert cache.get_or_compute("stale", never, stale_while_revalidate=600) == "old"
        with pytest.raises(ZeroDivisionError):
            cache.get_or_compute("stale", lambda: 1 / 0, stale_if_error=0.001)
    assert caplog.text.count("'absent' is computed without the cache") == 2


def refusing(times):
    refusals, receive = [Overloaded("busy")] * times, AsyncClaim.receive

    async def receiving(claim):
        if refusals:
            raise refusals.pop()
        return await receive(claim)

    return mock.patch.object(AsyncClaim, "receive", receiving)


async def test_one_refusal_for_overload_sends_only_a_lone_caller_to_its_function(site, b, namespace):
    b.set_many({"k": "cached"})
    async with AsyncClient(site.first.address, namespace, fallback_after=10) as cache:

        def call():
            return cache.get_or_compute("k", lambda: "computed")

        with refusing(1):
            assert [await call(), await call()] == ["computed", "cached"]
        with refusing(1):
            assert await asyncio.gather(*(call() for _ in range(10))) == ["cached"] * 10
        with refusing(4):
            assert await asyncio.gather(*(call() for _ in range(10))) == ["computed"] * 10


async def test_a_result_that_meets_an_overload_is_sent_again(site, namespace):
    async with AsyncClient(site.a.address, namespace, fallback_after=10) as cache:
        refusals, read = [Overloaded("busy")], cache._connection.read

        async def reading(*call):
            if refusals:
                raise refusals.pop()
            return await read(*call)

        cache._connection.read = reading
        assert ((await cache.get_or_compute_result("k", lambda: 1)).stored, refusals) == (True, [])


def test_an_overload_does_not_open_the_breaker_of_the_integrations(a):
    breaker = a._computations.breaker
    assert breaker.call(mock.Mock(side_effect=Overloaded("busy")), "miss") == "miss"
    assert breaker.call(lambda: "hit", "miss") == "hit"
