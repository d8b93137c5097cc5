"""The keys and values that the parts about values use. Each key has its own, so that a mix-up is noticed."""

import json
import random

KEYS = [f"key:{number}" for number in range(1000)]


def bytes_of(key, size=1024):
    return random.Random(key).randbytes(size)


def json_of(key):
    """About 1 KiB as text."""
    rng = random.Random(key)
    lines = [{"sku": f"item-{rng.getrandbits(32)}", "count": rng.randint(1, 9), "price": 9.5} for _ in range(20)]
    return {"order": key, "paid": True, "lines": lines}


BYTES = {key: bytes_of(key) for key in KEYS}
JSON = {key: json_of(key) for key in KEYS}
JSON_TEXTS = {key: json.dumps(value, separators=(",", ":")) for key, value in JSON.items()}


def hold(client, values):
    """Put them into the client's host."""
    client.set_many(values)
    assert client.get_many(values) == values
