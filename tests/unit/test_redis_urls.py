"""The options that a Redis URL may have."""

import pytest

from warmside_server.stores.redis.node import Node


@pytest.mark.parametrize("option", ["timeout=5", "max_connections=5", "socket_connect_timeout=1"])
def test_a_redis_url_may_have_the_options_of_a_pool(option):
    assert Node(f"redis://127.0.0.1:1/0?{option}").name == "Redis at 127.0.0.1:1"
