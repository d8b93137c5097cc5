"""Finds out when a full disk has room again.

Other writes prove nothing: a small one may fit into an existing page, and there may be none at all. So the probe adds a
large entry, and takes it back.
"""

import os

from warmside.wire.clock import now
from warmside.wire.limits import MIB
from warmside_server.stores.postgres.database import Database

_QUIET_SECONDS = 2.0
_ADD_ENTRY = "INSERT INTO warmside.entries (namespace, key, record) VALUES ('', $1, $2)"


async def look_for_room(database: Database) -> None:
    endpoint = database.endpoint
    if not endpoint.full_disk or now() < (refused_at := endpoint.disk_refused_at) + _QUIET_SECONDS:
        return
    async with database.transaction() as connection:
        await connection.execute("SAVEPOINT probe")
        await connection.execute(_ADD_ENTRY, os.urandom(16), os.urandom(MIB))  # Postgres cannot compress these.
        await connection.execute("ROLLBACK TO probe")
    if endpoint.disk_refused_at == refused_at:
        endpoint.note_room()
