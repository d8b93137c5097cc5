"""Durable values. The migrations hold the rules."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from warmside.errors import Unavailable
from warmside.v1.entry_pb2 import TIER_POSTGRES
from warmside.v1.link_pb2 import ClaimStatus, ContendRequest
from warmside.v1.values_pb2 import HitCount
from warmside.wire.clock import now
from warmside.wire.limits import ANY_VERSION
from warmside_server.stores.base import Expiry, Put, Stored, Wanted, claim_status
from warmside_server.stores.postgres.database import Database, Row

_EXACT_COUNT_SECONDS = 1.0
_NEVER = 2**63 - 1
_NAMESPACE_STAMP = 1
"""Its place among a batch's stamps. Those of the tags follow."""

_READ = """
    SELECT key, version, warmside.milliseconds(created_at), warmside.milliseconds(expires_at),
        warmside.milliseconds(expires_at) - warmside.milliseconds(clock_timestamp()) - 1,
        CASE WHEN version <> known AND octet_length(record) <= $5::bigint AND $5::bigint >= sum(octet_length(record))
            FILTER (WHERE version <> known AND octet_length(record) <= $5::bigint) OVER (ORDER BY place)
        THEN record END, coalesce(octet_length(record), 0)
    FROM unnest($2::bytea[], $3::bigint[], $4::bool[]) WITH ORDINALITY AS wanted (key, known, stale, place)
    JOIN warmside.entries USING (key)
    WHERE namespace = $1 AND warmside.is_live(CASE WHEN stale THEN stale_until ELSE expires_at END, stamps)
"""

# So that batches do not deadlock, each takes all its stamps in the order of the tags, and then its rows in the order of
# the keys. $14 has each item's places among those stamps, one item after another. OFFSET 0 makes Postgres read the
# clock before each put, and not after it.
_PUT = """
    WITH item AS (
        SELECT *, warmside.expiry(expiry, relative) AS expires_at FROM unnest(
            $3::bytea[], $4::bigint[], $5::bytea[], $6::int[], $7::int[], $8::bigint[], $9::bool[],
            $10::bigint[], $11::bigint[], $12::bigint[]
        ) AS item (key, version, record, first_stamp, last_stamp, expiry, relative, stale_for, required, token)
    ), stamps AS MATERIALIZED (
        SELECT warmside.begin_puts($1, $13, max(expires_at + stale_for * interval '1 millisecond')) AS ids FROM item
    )
    SELECT key, stored_version, warmside.milliseconds(created), warmside.milliseconds(expires),
        warmside.milliseconds(expires) - warmside.milliseconds(clock_timestamp()) - 1, warmside.within($2)
    FROM stamps, (
        SELECT * FROM item WHERE warmside.milliseconds(clock_timestamp()) < $15 OFFSET 0
    ) AS begun, warmside.put(
        $1, key, version, record, ARRAY(SELECT ids[place] FROM unnest(($14::int[])[first_stamp:last_stamp]) AS place),
        expires_at, stale_for, required, token
    )
"""

_TOUCH = """
    SELECT key, warmside.set_expiry($1, key, warmside.expiry($4, $5)), warmside.within($2)
    FROM unnest($3::bytea[]) AS key
"""

# Locking a key waits for an earlier write that has made it, but is not yet visible.
_DELETE = """
    SELECT key, warmside.set_expiry($1, key, NULL), warmside.within($2)
    FROM (
        SELECT key FROM unnest($3::bytea[]) AS key WHERE warmside.milliseconds(clock_timestamp()) < $4 OFFSET 0
    ) AS begun, warmside.lock_entry($1, key) AS locked (locked_namespace, locked_key)
"""

_CLAIM = """
    SELECT key, standing.* FROM unnest($2::bytea[], $3::bigint[]) AS wanted (key, unwanted),
    warmside.claim($1, key, unwanted, $4, $5, $6, $7) AS standing
"""

_READ_OR_CLAIM = f"""
    WITH found (key, version, created, expires, lifetime, record, size) AS ({_READ})
    SELECT found.*, standing.* FROM found FULL JOIN (
        SELECT * FROM warmside.claim($1, ($2::bytea[])[1], $6, $7, $8, $9, $10) WHERE NOT EXISTS (TABLE found)
    ) AS standing ON true
"""

_EXTEND_CLAIMS = """
    UPDATE warmside.entries
    SET claim = CASE WHEN $4::bigint > 0 THEN claim END, claim_until = warmside.expiry($4, true), failure = $5,
        failures = failures + $6
    WHERE namespace = $1 AND key = ANY (ARRAY(
        SELECT key FROM warmside.entries
        WHERE namespace = $1 AND key = ANY ($2::bytea[]) AND claim = $3 AND failure IS NULL
            AND warmside.claim_stands(stamps, claim_stamps)
        ORDER BY key FOR UPDATE
    )) RETURNING key
"""

_VOID = "SELECT warmside.void($1, $3), warmside.within($2)"

# The join makes the check run even if the write has no rows.
_UNDER_TOKEN = "WITH written AS ({write}) SELECT written.* FROM warmside.check_token({token}) LEFT JOIN written ON true"
_COUNT = """
    SELECT count(*) FROM warmside.entries
    WHERE namespace = $1 AND expires_at > now()
        AND NOT stamps && ARRAY(SELECT id FROM warmside.stamps WHERE namespace = $1 AND voided)
"""

_LIST = """
    SELECT key, warmside.is_live(expires_at, stamps) FROM warmside.entries
    WHERE namespace = $1 AND key >= $2 AND key < $3 AND key > $4 ORDER BY key LIMIT $5
"""

_ADD_HITS = """
    UPDATE warmside.entries AS entry SET hits = entry.hits + locked.hits, last_hit_at = now()
    FROM (
        SELECT key, batch.hits FROM unnest($2::bytea[], $3::bigint[]) AS batch (key, hits)
        JOIN warmside.entries USING (key) WHERE namespace = $1 ORDER BY key FOR UPDATE OF entries
    ) AS locked
    WHERE entry.namespace = $1 AND entry.key = locked.key
"""

_HITS = """
    SELECT key, hits, last_hit_at FROM (
        SELECT key, hits, last_hit_at, expires_at, stamps FROM warmside.entries
        WHERE namespace = $1 {only} ORDER BY hits DESC, key OFFSET 0
    ) AS ranked WHERE warmside.is_live(expires_at, stamps) LIMIT $2
"""


class PostgresStore:
    tier = TIER_POSTGRES

    def __init__(self, database: Database, token: int = 0) -> None:
        self._database = database
        self._token = token

    def under_token(self, token: int) -> "PostgresStore":
        """The same store, but its writes raise LockLost unless the token holds its lock."""
        return PostgresStore(self._database, min(token, ANY_VERSION))

    async def read(self, namespace: str, wanted: Sequence[Wanted], budget: int) -> list[Stored | None]:
        keys, known, stale = zip(*wanted, strict=True) if wanted else ((), (), ())
        rows = await self._database.look(_READ, namespace, _encoded(keys), known, stale, budget)
        found = {row[0].decode(): Stored(*row[1:]) for row in rows}
        return [found.get(key) for key in keys]

    async def put(
        self, namespace: str, puts: Sequence[Put], cutoff: float, *, separable: bool = False
    ) -> list[Stored | None]:
        items: list[tuple[Any, ...]] = []
        tags = sorted({tag for put in puts for tag in put.tags})
        place_of = {tag: place for place, tag in enumerate(tags, _NAMESPACE_STAMP + 1)}
        places: list[int] = []
        for put in sorted(puts, key=lambda put: put.key):
            first = len(places) + 1
            places += _NAMESPACE_STAMP, *sorted(place_of[tag] for tag in put.tags)
            expiry, required = put.expiry or (None, False), (put.required_version, put.required_claim)
            items.append(
                (put.key.encode(), put.version, put.record, first, len(places), *expiry, put.stale_for, *required)
            )
        last_start = self._last_start(cutoff, separable and len(puts) > 1)
        rows = await self._write(_PUT, namespace, cutoff, *zip(*items, strict=True), _encoded(tags), places, last_start)
        states = {row[0].decode(): Stored(*row[1:5]) if row[1] else Stored(0) for row in rows}
        return [states.get(put.key) for put in puts]

    async def delete(
        self, namespace: str, keys: Sequence[str], cutoff: float, *, separable: bool = False
    ) -> list[int | None]:
        last_start = self._last_start(cutoff, separable and len(keys) > 1)
        return _versions(keys, await self._write(_DELETE, namespace, cutoff, sorted(_encoded(keys)), last_start))

    async def touch(self, namespace: str, keys: Sequence[str], expiry: Expiry, cutoff: float) -> list[int]:
        return _versions(keys, await self._write(_TOUCH, namespace, cutoff, sorted(_encoded(keys)), *expiry))

    async def invalidate(self, namespace: str, tags: Sequence[str], cutoff: float) -> None:
        await self._write(_VOID, namespace, cutoff, _encoded(tags))

    async def clear(self, namespace: str, cutoff: float) -> None:
        await self._write(_VOID, namespace, cutoff, [b""])

    async def claim(self, request: ContendRequest, milliseconds: int) -> list[ClaimStatus]:
        wanted = zip(*sorted(zip(_encoded(request.keys), request.unwanted_versions, strict=True)), strict=True)
        rows = await self._database.read(_CLAIM, request.namespace, *wanted, *_terms(request, milliseconds))
        claim_statuses = {row[0].decode(): claim_status(*row[1:]) for row in rows}
        return [claim_statuses[key] for key in request.keys]

    async def read_or_claim(
        self, request: ContendRequest, milliseconds: int, known: int, budget: int
    ) -> tuple[Stored | None, ClaimStatus | None]:
        read = request.namespace, _encoded(request.keys), [known], [False], budget
        claim = request.unwanted_versions[0], *_terms(request, milliseconds)
        [row] = await self._database.read(_READ_OR_CLAIM, *read, *claim)
        return (Stored(*row[1:7]), None) if row[0] else (None, claim_status(*row[7:]))

    async def extend_claims(
        self,
        namespace: str,
        keys: Sequence[str],
        token: int,
        milliseconds: int,
        reason: str | None = None,
        failures: int = 0,
    ) -> list[str]:
        terms = token, milliseconds, None if reason is None else reason.encode(), failures
        rows = await self._database.read(_EXTEND_CLAIMS, namespace, _encoded(keys), *terms)
        return [row[0].decode() for row in rows]

    async def discard(self, namespace: str, key: str, version: int) -> None:
        query = "DELETE FROM warmside.entries WHERE namespace = $1 AND key = $2 AND version = $3"
        await self._database.read(query, namespace, key.encode(), version)

    async def count(self, namespace: str) -> int:
        """An exact count or, if that takes over a second, the planner's estimate."""
        try:
            async with self._database.transaction(_EXACT_COUNT_SECONDS) as connection:
                return int(await connection.fetchval(_COUNT, namespace))
        except Unavailable:
            query = "EXPLAIN (FORMAT JSON) SELECT FROM warmside.entries WHERE namespace = $1"
            [row] = await self._database.read(query, namespace)
            return int(json.loads(row[0])[0]["Plan"]["Plan Rows"])

    async def list_keys(
        self, namespace: str, prefix: str, after: str, limit: int, *, fresh_only: bool = True
    ) -> tuple[list[str], str]:
        start = prefix.encode()
        rows = await self._database.read(_LIST, namespace, start, start + b"\xff", after.encode(), limit + 1)
        last = rows[limit - 1][0].decode() if len(rows) > limit else ""
        return [key.decode() for key, live in rows[:limit] if live or not fresh_only], last

    async def add_hits(self, namespace: str, hits: Mapping[str, int]) -> None:
        await self._database.write(_ADD_HITS, namespace, _encoded(list(hits)), list(hits.values()))

    async def hits(self, namespace: str, keys: Sequence[str], limit: int) -> list[HitCount]:
        """The hit counts of the given keys or, with no keys, of the most used entries."""
        only, arguments = ("AND key = ANY ($3::bytea[])", [_encoded(keys)]) if keys else ("", [])
        rows = await self._database.read(_HITS.format(only=only), namespace, limit, *arguments)
        return [HitCount(key=key.decode(), hits=hits, last_hit_time=time) for key, hits, time in rows]

    def _last_start(self, cutoff: float, separable: bool) -> int:
        """After this time, a statement begins no further key. Otherwise a slow batch would lose all its work."""
        return self._database.clock.milliseconds_at(cutoff - (cutoff - now()) / 4) if separable else _NEVER

    async def _write(self, query: str, namespace: str, cutoff: float, *arguments: Any) -> list[Row]:
        latest = self._database.clock.milliseconds_at(cutoff)
        if not self._token:
            return await self._database.write(query, namespace, latest, *arguments, latest=latest)
        checked = _UNDER_TOKEN.format(write=query, token=f"${3 + len(arguments)}")
        rows = await self._database.write(checked, namespace, latest, *arguments, self._token, latest=latest)
        return [row for row in rows if row[0] is not None]


def _versions(keys: Sequence[str], rows: list[Row]) -> list[Any]:
    versions = {row[0].decode(): row[1] for row in rows}
    return list(map(versions.get, keys))


def _terms(request: ContendRequest, milliseconds: int) -> tuple[Any, ...]:
    return request.token, milliseconds, sorted(_encoded(request.tags)), request.ignore_cooldown


def _encoded(texts: Sequence[str]) -> list[bytes]:
    return [text.encode() for text in texts]
