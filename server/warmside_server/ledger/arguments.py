"""Validates the fields that the ledger's requests share."""

import re
from datetime import timedelta

from google.protobuf.duration_pb2 import Duration

from warmside.errors import InvalidArgument
from warmside.wire import limits
from warmside.wire.clock import now
from warmside.wire.durations import seconds_in
from warmside_common.rpc.router import seconds_left
from warmside_server.stores.base import TIMEOUT_SECONDS, row_id
from warmside_server.stores.postgres.counters import Attempt
from warmside_server.stores.postgres.idempotency import StoredRecord

_ATTEMPT = re.compile(r"([0-9a-f]{64})\.([0-9a-f]{64})\.([0-9]{1,9})")


def lease_of(duration: Duration) -> timedelta:
    return timedelta(seconds=limits.check_lease(seconds_in(duration)))


def ttl_of(duration: Duration) -> timedelta:
    limits.check_ttl(seconds_in(duration))
    return timedelta(seconds=seconds_in(duration))


def wait_of(duration: Duration) -> float:
    return limits.check_range(seconds_in(duration), "a wait", limits.MAX_CLAIM_SECONDS)


def cutoff() -> float:
    """The time after which Postgres refuses a change, so that a stalled one cannot land after its caller gave up."""
    left = seconds_left()
    return now() + min(TIMEOUT_SECONDS, TIMEOUT_SECONDS if left is None else left)


def attempt_name(record: StoredRecord) -> str:
    """The text by which a worker tells the counters which attempt at which work it is.

    A released key may be used for another request, which is other work.
    """
    return f"{record.id.hex()}.{row_id(record.run, record.request_sha256).hex()}.{record.attempt}"


def attempt_of(text: str) -> Attempt:
    if not (parts := _ATTEMPT.fullmatch(text)):
        raise InvalidArgument(f"{text!r:.80} is not an attempt that Reserve has returned")
    return Attempt(bytes.fromhex(parts[1]), parts[2], int(parts[3]))
