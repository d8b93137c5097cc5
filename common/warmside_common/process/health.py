"""The health interface behind the gRPC and HTTP probes."""

from typing import Protocol

from warmside.v1.status_pb2 import Dependency

UP, DEGRADED, DOWN = "up", "degraded", "down"


class Health(Protocol):
    def has_lease(self) -> bool: ...

    def is_ready(self) -> bool:
        """Whether the process can serve anything, even if only files from its SSD."""

    def dependencies(self) -> list[Dependency]: ...
