"""Namespace policies: stored in Postgres, and followed by every server before a change is acknowledged."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import astuple, dataclass, replace
from functools import cached_property

from warmside.errors import InvalidArgument, LimitReached, OutcomeUnknown, Unavailable
from warmside.v1 import namespaces_pb2 as pb
from warmside.v1.link_pb2 import CHANGE_KIND_MOVED, Change, Placement
from warmside.wire.durations import from_milliseconds, seconds_in
from warmside.wire.limits import check_ttl
from warmside_server.postgres.database import Database

_MOST_DECLARED = 10_000
_COLUMNS = "default_ttl_ms, max_ttl_ms, durable, disk"
_LOAD = f"SELECT policy_revision, ARRAY(SELECT (name, {_COLUMNS}) FROM warmside.namespaces) FROM warmside.fleet"
_SAVE = f"""
    INSERT INTO warmside.namespaces (name, {_COLUMNS}) VALUES ($1, $2, $3, $4, $5)
    ON CONFLICT (name) DO UPDATE SET ({_COLUMNS}) = ($2, $3, $4, $5)
"""


@dataclass(frozen=True)
class Policy:
    default_ttl_ms: int = 600_000
    max_ttl_ms: int | None = None
    durable: bool = False
    disk: bool = True

    @cached_property
    def placement(self) -> Placement:
        return Placement(durable=self.durable, disk=self.disk)

    def updated(self, request: pb.UpdateNamespaceRequest) -> "Policy":
        policy = self
        if request.HasField("default_ttl"):
            check_ttl(seconds_in(request.default_ttl))
            policy = replace(policy, default_ttl_ms=request.default_ttl.ToMilliseconds())
        if request.HasField("max_ttl"):
            check_ttl(seconds_in(request.max_ttl) or 1)
            policy = replace(policy, max_ttl_ms=request.max_ttl.ToMilliseconds() or None)
        if request.HasField("durable"):
            policy = replace(policy, durable=request.durable)
        if request.HasField("disk"):
            policy = replace(policy, disk=request.disk)
        if self.durable and not policy.durable:
            raise InvalidArgument(f"{request.name!r} is durable, and stays so: its values would be lost")
        if policy.max_ttl_ms and policy.default_ttl_ms > policy.max_ttl_ms:
            raise InvalidArgument(
                f"the default TTL of {policy.default_ttl_ms / 1000:g} s exceeds "
                f"the maximum of {policy.max_ttl_ms / 1000:g} s"
            )
        return policy

    def to_proto(self, name: str) -> pb.Namespace:
        return pb.Namespace(
            name=name,
            default_ttl=from_milliseconds(self.default_ttl_ms),
            max_ttl=from_milliseconds(self.max_ttl_ms) if self.max_ttl_ms else None,
            durable=self.durable,
            disk=self.disk,
        )


_UNDECLARED = Policy()


class Policies:
    def __init__(self, database: Database, tell: Callable[[list[Change]], Awaitable[None]]) -> None:
        self._database = database
        self._tell = tell
        self._loading = asyncio.Lock()
        self._settled_revision = 0
        self.revision = 0
        self.declared: dict[str, Policy] = {}

    def of(self, namespace: str) -> Policy:
        return self.declared.get(namespace, _UNDECLARED)

    async def catch_up(self, revision: int) -> None:
        """Return once this server and its sidecars follow at least that revision."""
        if self._settled_revision >= revision:
            return
        async with self._loading:
            if self._settled_revision >= revision:
                return
            [(self.revision, rows)] = await self._database.read(_LOAD)
            loaded = {name: Policy(*fields) for name, *fields in rows}
            moved = [
                Change(kind=CHANGE_KIND_MOVED, namespace=name)
                for name, policy in loaded.items()
                if (policy.durable, policy.disk) != (self.of(name).durable, self.of(name).disk)
            ]
            self.declared = loaded
            await self._tell(moved)
            self._settled_revision = self.revision

    async def update(self, request: pb.UpdateNamespaceRequest) -> Policy:
        async with self._database.transaction(writing=True) as connection:
            revision = await connection.fetchval(
                "UPDATE warmside.fleet SET policy_revision = policy_revision + 1 RETURNING policy_revision"
            )
            query = f"SELECT {_COLUMNS} FROM warmside.namespaces WHERE name = $1"
            policy = Policy(*await connection.fetchrow(query, request.name) or ()).updated(request)
            await connection.execute(_SAVE, request.name, *astuple(policy))
            if await connection.fetchval("SELECT count(*) FROM warmside.namespaces") > max(
                _MOST_DECLARED, len(self.declared)
            ):
                raise LimitReached(f"at most {_MOST_DECLARED:,} namespaces can be declared")
        try:
            await self.catch_up(revision)
        except Unavailable as error:
            raise OutcomeUnknown(f"the policy was stored, but is not in force yet: {error}") from None
        return policy
