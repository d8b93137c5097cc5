"""The rows of the fleet registry, which lists the servers and the current epoch."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Member:
    id: str
    address: str
    lease: float
    term: int
    beat: int
    seen: int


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
    redis_identity: str
    keyspace: str
    is_new_keyspace: bool
