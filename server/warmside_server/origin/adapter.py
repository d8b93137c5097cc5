"""What each kind of origin provides. tests/system/test_origins.py is the contract."""

from dataclasses import dataclass
from typing import Protocol

from xxhash import xxh3_128_hexdigest

from warmside.v1.files_pb2 import FolderEntry

Buffer = bytes | memoryview


@dataclass(frozen=True)
class Facts:
    size: int
    modified_ns: int
    changed_ns: int
    file_id: int

    @property
    def version(self) -> str:
        return xxh3_128_hexdigest(repr((self.file_id, self.size, self.modified_ns, self.changed_ns)).encode())


class Adapter(Protocol):
    """Only what is certainly absent is NotFound. Any doubt is Unavailable. Calls may be cancelled."""

    ignores_case: bool

    async def stat(self, path: str) -> Facts:
        """Of a regular file."""

    async def read(self, path: str, start: int, end: int) -> tuple[Buffer, Facts]:
        """As much of the range as there is, and the facts as they were *after* the read."""

    async def list(self, folder: str) -> list[FolderEntry]:
        """In any order. The root is ""."""

    async def probe(self) -> None:
        """Check that the root is there."""

    async def aclose(self) -> None: ...


def folder_entry(folder: str, name: str, *, is_folder: bool, size: int, modified_ns: int) -> FolderEntry:
    entry = FolderEntry(path=f"{folder}/{name}" if folder else name, is_folder=is_folder, size=0 if is_folder else size)
    entry.modify_time.FromNanoseconds(modified_ns)
    return entry
