"""`invalidate(prefix=...)`."""

import pytest

from tests.support.command import output
from tests.support.waiting import background
from tests.support.work import Work, never, wait_for_expiry
from warmside import InvalidArgument, LockLost


def test_a_prefix_removes_values_stale_values_and_claims_on_every_host(a, b, store, command):
    a.set_many({f"user:%:{number}": number for number in range(1500)} | {"user:1": "kept", "user": "kept"})
    assert len(b.get_many(b.iter_keys())) == 1502
    a.get_or_compute("user:%:stale", lambda: "old", ttl=0.01, stale_while_revalidate=60)
    wait_for_expiry(a, "user:%:stale")
    work = Work("old")
    running = background(b.get_or_compute_result, "user:%:running", work)
    work.wait_until_running()

    a.invalidate(prefix="user:%")
    work.finish()
    assert not running.result(30).stored
    assert b.get_many(["user", "user:1", "user:%:0", "user:%:999"]) == {"user": "kept", "user:1": "kept"}
    assert a.get_or_compute("user:%:stale", lambda: "new", stale_while_revalidate=60) == "new"
    output(command("invalidate", "--prefix", "user:"))
    assert list(b.iter_keys()) == ["user"]
    with pytest.raises(InvalidArgument, match="prefix"):
        a.invalidate(prefix="")
    with pytest.raises(LockLost if store == "postgres" else InvalidArgument):
        a.invalidate(prefix="user", fence=1)
    assert b.get_or_compute("user", never) == "kept"


@pytest.mark.breaks_stores
def test_a_prefix_also_reaches_copies_of_keys_that_redis_has_evicted(site, a, b, namespace):
    a.set("user:1", "old")
    assert b.get("user:1") == "old"
    site.redis.delete(*site.redis.keys(f"*{{{namespace}}}:e:*"))
    a.invalidate(prefix="user:")
    assert (a.get("user:1"), b.get("user:1")) == (None, None)
