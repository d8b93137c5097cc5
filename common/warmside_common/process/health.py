"""How a process tells what it can do, over gRPC and over HTTP alike."""

from typing import Protocol

from warmside.v1.status_pb2 import Dependency

UP, DEGRADED, DOWN = "up", "degraded", "down"


class Health(Protocol):
    def has_lease(self) -> bool: ...

    def is_ready(self) -> bool:
        """Whether it can serve anything at all, if only files from its SSD."""

    def dependencies(self) -> list[Dependency]: ...
