"""The rows of the fleet registry, which lists the servers and the current epoch."""

from collections.abc import Sequence
from dataclasses import dataclass

from warmside_server.stores.redis.identity import RedisIdentity


@dataclass(frozen=True)
class Member:
    id: str
    address: str
    lease: float
    term: int
    beat: int
    seen: int
    grants_grace: bool = False
    grace: float = 0
    granters: Sequence[str] = ()
    silent_seconds: float = 0
    """Since its last renewal, on the clock of Postgres."""
    redis_identity: str = ""
    process: str = ""
    sidecars: int | None = None
    """None while it should get no more."""


@dataclass(frozen=True)
class Renewal:
    """What a server writes into its row."""

    beat: int
    seen: int
    grace: float
    granters: frozenset[str]
    sidecars: int | None


@dataclass(frozen=True)
class View:
    """The fleet at one moment."""

    epoch: int
    terms: int
    revalidations: int
    policy_revision: int
    members: list[Member]


@dataclass(frozen=True)
class Admission:
    term: int
    epoch: int
    redis_identity: RedisIdentity
    keyspace: str
    is_new_keyspace: bool
