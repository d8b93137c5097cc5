"""Whether a Redis continues the one that an epoch is bound to."""

import pytest

from warmside_server.stores.redis.identity import RedisIdentity, Run


@pytest.mark.parametrize(
    ("later", "continues"),
    [
        (Run("run", "first", 0, was_promoted=True), True),
        (Run("run", "second", 0), True),
        (Run("run", "second", 0, was_promoted=True), False),
        (Run("run", "second", 500), False),
        (Run("another run", "first"), False),
    ],
)
def test_whether_a_primary_has_lost_nothing(later, continues):
    assert RedisIdentity([later]).continues(RedisIdentity.parse("run/first/0")) == continues


@pytest.mark.parametrize("hidden", [None, "master_replid2", "total_net_repl_input_bytes"])
def test_a_new_replication_id_is_harmless_only_with_proof(hidden):
    info = {"run_id": "run", "master_replid": "b", "master_replid2": "000", "total_net_repl_input_bytes": "0"}
    shown = {name: value for name, value in info.items() if name != hidden}
    assert Run.of(shown).continues(Run("run", "a")) == (hidden is None)
