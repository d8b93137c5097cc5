"""Volatile values, in one epoch's part of Redis. values.lua holds the rules."""

import secrets
from collections.abc import Iterable, Sequence
from importlib.resources import files
from itertools import chain
from typing import Any

from warmside.errors import Unavailable
from warmside.v1.entry_pb2 import TIER_REDIS
from warmside.v1.link_pb2 import ContendRequest, Standing
from warmside_common.tasks import Tasks
from warmside_server.redis.primary import Primaries, Script
from warmside_server.redis.sharing import Row, SharedCalls
from warmside_server.store import Expiry, Put, Stored, standing

LAYOUT_VERSION = 1
_MARK_SECONDS = 400 * 86400
_SWEEP_WAIT_SECONDS = 0.5

# A script with this first line is refused by a replica, even if it would only read.
_SOURCE = files("warmside_server.redis").joinpath("values.lua").read_text()
_GROWING = Script(f"#!lua\n{_SOURCE}")
_SHRINKING = Script(f"#!lua flags=allow-oom\n{_SOURCE}")


class RedisStore:
    tier = TIER_REDIS

    def __init__(self, primary: Primaries, keyspace: str) -> None:
        self.primary = primary
        self.prefix = f"warmside:{LAYOUT_VERSION}:{keyspace}:"
        self._sweeps = Tasks()
        self._shared = SharedCalls(self._run_rows)

    async def aclose(self) -> None:
        await self._sweeps.cancel()
        await self.primary.close()

    async def read(
        self, namespace: str, keys: Sequence[str], known: Sequence[int], budget: int, stale: bool
    ) -> list[Stored | None]:
        pairs = chain(*zip(keys, known, strict=True))
        results = await self._run(namespace, "read", budget, int(stale), *pairs)
        return [_stored(result) if len(result) > 1 else None for result in results]

    async def put(self, namespace: str, puts: Sequence[Put], cutoff: float) -> list[Stored]:
        rows, size = list(map(_row, puts)), sum(len(put.record) for put in puts)
        return list(map(_stored, await self._shared.run(namespace, "put", rows, size, cutoff)))

    async def delete(self, namespace: str, keys: Sequence[str], cutoff: float) -> list[int]:
        return list(map(int, await self._shared.run(namespace, "delete", [[key] for key in keys], 0, cutoff)))

    async def touch(self, namespace: str, keys: Sequence[str], expiry: Expiry, cutoff: float) -> list[int]:
        return list(map(int, await self._run(namespace, "touch", *_expiry(expiry), *keys, cutoff=cutoff)))

    async def invalidate(self, namespace: str, tags: Sequence[str], cutoff: float) -> None:
        await self._void(namespace, (f"t:{tag}" for tag in tags), cutoff)

    async def clear(self, namespace: str, cutoff: float) -> None:
        await self._void(namespace, ["keys"], cutoff)

    async def claim(self, request: ContendRequest, milliseconds: int) -> list[Standing]:
        terms = request.token, milliseconds, _joined(request.tags), int(request.ignore_cooldown)
        pairs = chain(*zip(request.keys, request.unwanted_versions, strict=True))
        return [standing(*row) for row in await self._run(request.namespace, "claim", *terms, *pairs)]

    async def extend_claims(
        self, namespace: str, keys: Sequence[str], token: int, milliseconds: int, failure: str | None = None
    ) -> list[str]:
        terms = token, milliseconds, int(failure is not None), failure or ""
        return [key.decode() for key in await self._run(namespace, "extend_claims", *terms, *keys)]

    async def discard(self, namespace: str, key: str, version: int) -> None:
        await self._run(namespace, "discard", key, version)

    async def count(self, namespace: str) -> int:
        await self._sweeps.drain(_SWEEP_WAIT_SECONDS)  # Until then, voided entries make it an estimate.
        return int(await self._run(namespace, "count"))

    async def list_keys(self, namespace: str, prefix: str, after: str, limit: int) -> tuple[list[str], str]:
        start = f"({after}" if after and after >= prefix else f"[{prefix}"
        keys, last = await self._run(namespace, "list", start, b"(" + prefix.encode() + b"\xff", limit)
        return [key.decode() for key in keys], last.decode()

    async def was_flushed(self) -> bool:
        """Whether a marker that is always kept on each primary has gone. One server gets to notice."""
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

    async def _void(self, namespace: str, sets: Iterable[str], cutoff: float) -> None:
        moves = (name for old in sets for name in (old, f"void:{secrets.token_hex(8)}"))
        if voided := await self._run(namespace, "void", *moves, cutoff=cutoff):
            self._sweeps.start(self._sweep(namespace, voided))

    async def _sweep(self, namespace: str, voided: Iterable[bytes]) -> None:
        """Only frees room early: what an interrupted sweep leaves behind expires."""
        for name in voided:
            while await self._run(namespace, "sweep", name):
                pass

    async def _run_rows(self, namespace: str, operation: str, rows: list[Row], cutoff: float) -> Any:
        return await self._run(namespace, operation, *chain.from_iterable(rows), cutoff=cutoff)

    async def _run(self, namespace: str, operation: str, *arguments: Any, cutoff: float = 0) -> Any:
        script = _GROWING if operation in ("put", "claim") else _SHRINKING
        prefix = f"{self.prefix}{{{namespace}}}:".encode()
        latest = self.primary.clock_of(prefix).milliseconds_at(cutoff) if cutoff else 0
        result = await self.primary.run(script, prefix, operation, latest, *arguments, writing=bool(cutoff))
        if result is None:
            raise Unavailable(f"the write reached {self.primary.name} too late, and was refused")
        return result


def _row(put: Put) -> Row:
    required = ("" if each is None else each for each in (put.required_version, put.required_claim))
    return put.key, put.version, put.record, _joined(put.tags), *_expiry(put.expiry), put.stale_for, *required


def _joined(tags: Iterable[str]) -> bytes:
    return b"\xff".join(tag.encode() for tag in tags)


def _expiry(expiry: Expiry) -> tuple[int, int]:
    return expiry.milliseconds, int(expiry.relative)


def _stored(result: list[Any]) -> Stored:
    return Stored(int(float(result[0])), *result[1:])
