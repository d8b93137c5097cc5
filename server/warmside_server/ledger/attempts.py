"""The text by which a reservation's worker tells the counters which attempt at which work it is."""

import re

from warmside.errors import InvalidArgument
from warmside_server.stores.base import row_id
from warmside_server.stores.postgres.counters import Attempt
from warmside_server.stores.postgres.idempotency import StoredRecord

_FORM = re.compile(r"([0-9a-f]{64})\.([0-9a-f]{64})\.([0-9]{1,9})")


def name(record: StoredRecord) -> str:
    """A released key may be used for another request, which is other work."""
    return f"{record.id.hex()}.{row_id(record.run, record.request_sha256).hex()}.{record.attempt}"


def parse(text: str) -> Attempt:
    if not (parts := _FORM.fullmatch(text)):
        raise InvalidArgument(f"{text!r:.80} is not an attempt that Reserve has returned")
    return Attempt(bytes.fromhex(parts[1]), parts[2], int(parts[3]))
