"""The type of the pytest fixtures `warmside_stack` and `warmside_shared_stack`."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Stack:
    """A temporary Warmside for tests."""

    address: Path
    """The sidecar's run folder."""
    server: str
    """The server's HOST:PORT."""
    origin: Path
    """An empty folder, for the test's files."""
