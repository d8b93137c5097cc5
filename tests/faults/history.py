"""What the workers did, with times on the one monotonic clock that all processes of this machine share."""

import hashlib
import json
import math
import os
import time
from dataclasses import dataclass

OK, REFUSED, UNKNOWN = "ok", "refused", "unknown"
GARBAGE = "garbage"
REWARD = 10

now = time.monotonic


@dataclass(slots=True)
class Operation:
    kind: str
    key: str
    start: float
    end: float = math.inf
    outcome: str = UNKNOWN
    """REFUSED is known to have had no effect. One whose worker was killed stays UNKNOWN."""
    value: object = None
    host: str = ""


class Journal:
    """One worker's lines. A write is logged before it begins, because the worker may be killed."""

    def __init__(self, path, host):
        self._file = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
        self._host = host

    def begin(self, kind, key, value=None):
        self.note(operation := Operation(kind, key, now(), value=value))
        return operation

    def finish(self, operation, outcome=OK):
        operation.end, operation.outcome = now(), outcome
        self.note(operation)

    def note(self, *operations):
        rows = (
            [each.kind, each.key, each.start, each.end, each.outcome, each.value, self._host] for each in operations
        )
        os.write(self._file, "".join(f"{json.dumps(row)}\n" for row in rows).encode())


def load(paths):
    """A later line about an operation replaces the earlier one."""
    operations = {}
    for path in paths:
        with open(path) as lines:
            for operation in (Operation(*json.loads(line)) for line in lines if line.endswith("\n")):
                operations[operation.host, operation.kind, operation.key, operation.start] = operation
    return list(operations.values())


def payload(name, size):
    """Bytes that say who wrote them, and that no damage leaves intact."""
    return f"{name}|{size}|".encode() + hashlib.shake_128(name.encode()).digest(size)


def name_in(data):
    try:
        name, size, _ = data.split(b"|", 2)
        return name.decode() if int(size) < len(data) and data == payload(name.decode(), int(size)) else GARBAGE
    except (ValueError, AttributeError, TypeError):
        return GARBAGE
