"""Decides whether Redis still has every write that it has acknowledged. No I/O.

It has, if the same run has been the primary all the time. A primary takes a new replication id when its first replica
comes, or its backlog expires. It also takes one after a time as a replica, and two things tell that case apart: it then
remembers its former primary's id, and it has received bytes from that primary. A primary that does not show both
gets no benefit of the doubt, and one that shows no replication id at all has a witness's id instead.
"""

from collections.abc import Mapping
from typing import NamedTuple


def replication_id_in(info: Mapping[str, str]) -> str:
    """Empty if there is none, or only a placeholder of zeros."""
    replication_id = info.get("master_replid", "")
    return replication_id if replication_id.strip("0") else ""


class Run(NamedTuple):
    id: str
    replication_id: str
    replicated_bytes: int = 0
    was_promoted: bool = False
    """Also if it cannot be ruled out."""

    @classmethod
    def of(cls, info: Mapping[str, str], witness_id: str = "") -> "Run":
        """`witness_id` is needed if the INFO has no replication id."""
        replicated_bytes, former_id = info.get("total_net_repl_input_bytes"), info.get("master_replid2")
        never_promoted = not witness_id and replicated_bytes and former_id and not former_id.strip("0")
        replication_id = witness_id or replication_id_in(info)
        return cls(info.get("run_id", ""), replication_id, int(replicated_bytes or 0), not never_promoted)

    def continues(self, earlier: "Run") -> bool:
        stayed_primary = not self.was_promoted and self.replicated_bytes == earlier.replicated_bytes
        return self.id == earlier.id and (self.replication_id == earlier.replication_id or stayed_primary)


class RedisIdentity(tuple[Run, ...]):
    """The runs of all primaries, in order."""

    @classmethod
    def parse(cls, details: str) -> "RedisIdentity":
        runs = (run.split("/") for run in details.split(",") if run)
        return cls(Run(run_id, replication_id, int(size)) for run_id, replication_id, size in runs)

    @property
    def name(self) -> str:
        return ",".join(f"{run.id}/{run.replication_id}" for run in self)

    @property
    def details(self) -> str:
        return ",".join(f"{run.id}/{run.replication_id}/{run.replicated_bytes}" for run in self)

    def continues(self, earlier: "RedisIdentity") -> bool:
        return len(self) == len(earlier) and all(map(Run.continues, self, earlier))
