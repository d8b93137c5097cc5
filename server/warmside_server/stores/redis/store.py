"""Volatile values, in one epoch's part of Redis. scripts/entries.lua states the rules."""

import copy
import secrets
from collections.abc import Iterable, Sequence
from importlib.resources import files
from itertools import chain
from typing import Any

from warmside.errors import LimitReached, Unavailable
from warmside.v1.entry_pb2 import TIER_REDIS
from warmside.v1.link_pb2 import CLAIM_STATE_PRESENT, ClaimStatus, ContendRequest
from warmside_common.tasks import Tasks
from warmside_server.stores.base import Expiry, Put, Stored, Wanted, claim_status
from warmside_server.stores.redis.node import WritesRefused
from warmside_server.stores.redis.primary import Primaries, Script
from warmside_server.stores.redis.quota import Quota

LAYOUT_VERSION = 1
PREFIX = f"warmside:{LAYOUT_VERSION}:"
_MARK_SECONDS = 400 * 86400
_SWEEP_WAIT_SECONDS = 0.5

_FOLDER = files("warmside_server.stores.redis") / "scripts"


def _source(*parts: str) -> str:
    return "\n".join(_FOLDER.joinpath(f"{part}.lua").read_text() for part in parts)


def _script(*parts: str, may_grow: bool = False) -> Script:
    """A replica refuses a script that may write, even if it only reads."""
    flags = "" if may_grow else " flags=allow-oom"
    return Script(f"#!lua{flags}\nlocal call = redis.call\n{_source('entries', *parts)}")


_READ, _DELETE, _DISCARD, _VOID, _SWEEP, _COUNT, _LIST = map(
    _script, ("read", "delete", "discard", "void", "sweep", "count", "list")
)
_TOUCH, _EXTEND_CLAIMS = (_script("writes", name) for name in ("touch", "extend_claims"))
_PUT, _CLAIM = (_script("writes", name, may_grow=True) for name in ("put", "claim"))
_WITHOUT_WRITES = {
    script: Script(f"#!lua flags=no-writes\n{_source('without_writes', 'entries', name)}")
    for script, name in ((_READ, "read"), (_COUNT, "count"), (_LIST, "list"))
}


class RedisStore:
    tier = TIER_REDIS

    def __init__(self, primary: Primaries, keyspace: str) -> None:
        self.primary = primary
        self.prefix = f"{PREFIX}{keyspace}:"
        self._generation, self._generations = "", {0: self}
        self._sweeps = Tasks()
        self.view_quota = Quota(primary, self.prefix, "views", ("views", "stream", "event"), 1 / 16)
        self.attribute_quota = Quota(primary, self.prefix, "attributes", ("attributes",), 1 / 32)

    def in_generation(self, generation: int) -> "RedisStore":
        """The same store, with the keys that a namespace has after it has become volatile again that many times."""
        if generation not in self._generations:
            self._generations[generation] = store = copy.copy(self)
            store._generation = f"{generation}:"
        return self._generations[generation]

    async def aclose(self) -> None:
        for tasks in (self._sweeps, self.view_quota.tasks, self.attribute_quota.tasks):
            await tasks.cancel()
        await self.primary.aclose()

    async def read(self, namespace: str, wanted: Sequence[Wanted], budget: int) -> list[Stored | None]:
        rows = [field for key, known, stale in wanted for field in (key, known, int(stale))]
        results = await self._run(namespace, _READ, budget, *rows)
        return [_stored(result) if result else None for result in results]

    async def put(self, namespace: str, puts: Sequence[Put], cutoff: float, *, separable: bool = False) -> list[Stored]:
        return list(
            map(_stored, await self._run(namespace, _PUT, *chain.from_iterable(map(_row, puts)), cutoff=cutoff))
        )

    async def delete(self, namespace: str, keys: Sequence[str], cutoff: float, *, separable: bool = False) -> list[int]:
        return list(map(int, await self._run(namespace, _DELETE, *keys, cutoff=cutoff)))

    async def touch(self, namespace: str, keys: Sequence[str], expiry: Expiry, cutoff: float) -> list[int]:
        return list(map(int, await self._run(namespace, _TOUCH, *_expiry(expiry), *keys, cutoff=cutoff)))

    async def invalidate(self, namespace: str, tags: Sequence[str], cutoff: float) -> None:
        await self._void(namespace, (f"t:{tag}" for tag in tags), cutoff)

    async def clear(self, namespace: str, cutoff: float) -> None:
        await self._void(namespace, ["keys"], cutoff)

    async def claim(self, request: ContendRequest, milliseconds: int) -> list[ClaimStatus]:
        return [claim_status(*row[:7]) for row in await self._claim(request, milliseconds, 0, 0)]

    async def read_or_claim(
        self, request: ContendRequest, milliseconds: int, known: int, budget: int
    ) -> tuple[Stored | None, ClaimStatus | None]:
        try:
            [row] = await self._claim(request, milliseconds, known, budget)
        except (LimitReached, WritesRefused):  # Such a Redis still answers reads.
            return (await self.read(request.namespace, [Wanted(request.keys[0], known)], budget))[0], None
        return (_stored(row[7]), None) if row[0] == CLAIM_STATE_PRESENT else (None, claim_status(*row))

    async def extend_claims(
        self,
        namespace: str,
        keys: Sequence[str],
        token: int,
        milliseconds: int,
        reason: str | None = None,
        failures: int = 0,
    ) -> list[str]:
        terms = token, milliseconds, int(reason is not None), reason or "", failures
        return [key.decode() for key in await self._run(namespace, _EXTEND_CLAIMS, *terms, *keys)]

    async def discard(self, namespace: str, key: str, version: int) -> None:
        await self._run(namespace, _DISCARD, key, version)

    async def count(self, namespace: str) -> int:
        await self._sweeps.drain(_SWEEP_WAIT_SECONDS)  # The count includes voided entries until they are swept.
        return int(await self._run(namespace, _COUNT))

    async def list_keys(
        self, namespace: str, prefix: str, after: str, limit: int, *, fresh_only: bool = True
    ) -> tuple[list[str], str]:
        start = f"({after}" if after and after >= prefix else f"[{prefix}"
        keys, last = await self._run(namespace, _LIST, start, b"(" + prefix.encode() + b"\xff", limit, int(fresh_only))
        return [key.decode() for key in keys], last.decode()

    async def was_flushed(self) -> bool:
        """Whether the marker key on any primary has disappeared. Only one server gets True."""
        flushed = False
        for marker in self.primary.on_each(self.prefix + "marker"):
            if not await self.primary.command("EXPIRE", marker, _MARK_SECONDS):
                flushed |= bool(await self.primary.command("SET", marker, 1, "NX", "EX", _MARK_SECONDS))
        return flushed

    async def seal(self) -> str:
        """Mark the end of all writes. A snapshot that holds this seal lacks none of them."""
        seal = secrets.token_hex(16)
        for key in self.primary.on_each(self.prefix + "seal"):
            await self.primary.command("SET", key, seal, "EX", _MARK_SECONDS)
        return seal

    async def has_seal(self, seal: str) -> bool:
        keys = self.primary.on_each(self.prefix + "seal")
        return {await self.primary.command("GET", key) for key in keys} == {seal.encode()}

    async def _claim(self, request: ContendRequest, milliseconds: int, known: int, budget: int) -> Any:
        terms = request.token, milliseconds, _joined(request.tags), int(request.ignore_cooldown), known, budget
        pairs = chain(*zip(request.keys, request.unwanted_versions, strict=True))
        return await self._run(request.namespace, _CLAIM, *terms, *pairs)

    async def _void(self, namespace: str, sets: Iterable[str], cutoff: float) -> None:
        moves = (name for old in sets for name in (old, f"void:{secrets.token_hex(8)}"))
        if voided := await self._run(namespace, _VOID, *moves, cutoff=cutoff):
            self._sweeps.start(self._sweep(namespace, voided))

    async def _sweep(self, namespace: str, voided: Iterable[bytes]) -> None:
        """Frees memory early. If it is interrupted, the remaining keys expire."""
        for name in voided:
            while await self._run(namespace, _SWEEP, name):
                pass

    async def _run(self, namespace: str, script: Script, *arguments: Any, cutoff: float = 0) -> Any:
        prefix = f"{self.prefix}{{{namespace}}}:{self._generation}".encode()
        latest = self.primary.clock_of(prefix).milliseconds_at(cutoff) if cutoff else 0
        try:
            result = await self.primary.run(script, prefix, latest, *arguments, writing=bool(cutoff))
        except WritesRefused:
            if script not in _WITHOUT_WRITES:
                raise
            result = await self.primary.run(_WITHOUT_WRITES[script], prefix, latest, *arguments)
        if result is None:
            raise Unavailable(f"the write reached {self.primary.name} too late, and was refused")
        return result


def _row(put: Put) -> tuple[Any, ...]:
    expiry = _expiry(put.expiry) if put.expiry else ("", 0)
    optional = ("" if each is None else each for each in (put.stale_for, put.required_version, put.required_claim))
    return put.key, put.version, put.record, _joined(put.tags), *expiry, *optional


def _joined(tags: Iterable[str]) -> bytes:
    return b"\xff".join(map(str.encode, tags))


def _expiry(expiry: Expiry) -> tuple[int, int]:
    return expiry.milliseconds, int(expiry.relative)


def _stored(result: list[Any]) -> Stored:
    return Stored(int(float(result[0])), *result[1:])
