"""Decides whether Redis still has every write that it has acknowledged. No I/O.

It has, if the same run has been the primary all the time. A primary takes a new replication id when its first replica
comes, or its backlog expires. It also takes one after a time as a replica, and two things tell that case apart: it then
remembers its former primary's id, and it has received bytes from that primary.
"""

from collections.abc import Mapping
from typing import NamedTuple


class Run(NamedTuple):
    id: str
    replication_id: str
    replicated_bytes: int = 0
    was_promoted: bool = False

    @classmethod
    def of(cls, info: Mapping[str, str]) -> "Run":
        replicated_bytes, former_id = int(info.get("total_net_repl_input_bytes", 0)), info.get("master_replid2", "")
        return cls(info["run_id"], str(info.get("master_replid")), replicated_bytes, bool(former_id.strip("0")))

    def continues(self, earlier: "Run") -> bool:
        stayed_primary = not self.was_promoted and self.replicated_bytes == earlier.replicated_bytes
        return self.id == earlier.id and (self.replication_id == earlier.replication_id or stayed_primary)


class Identity(tuple[Run, ...]):
    """The runs of all primaries, in order."""

    @classmethod
    def parse(cls, details: str, name: str | None = None) -> "Identity":
        """An older server records only the name, so the details count only if they belong to it."""
        runs = (f"{run}/0".split("/") for run in details.split(",") if run)
        identity = cls(Run(parts[0], parts[1], int(parts[2])) for parts in runs)
        return identity if name in (None, identity.name) else cls.parse(name or "")

    @property
    def name(self) -> str:
        return ",".join(f"{run.id}/{run.replication_id}" for run in self)

    @property
    def details(self) -> str:
        return ",".join(f"{run.id}/{run.replication_id}/{run.replicated_bytes}" for run in self)

    def continues(self, earlier: "Identity") -> bool:
        return len(self) == len(earlier) and all(map(Run.continues, self, earlier))
