"""The interface of an origin. tests/system/media/test_origins.py is its contract."""

from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeVar

from xxhash import xxh3_128_hexdigest

from warmside.errors import Conflict, InvalidArgument, LimitReached, NotFound, PathUnavailable, PermissionDenied

Buffer = bytes | memoryview
T = TypeVar("T")

DRAFTS = ".warmside-uploads"
"""The hidden folder in the root that holds incomplete uploads."""
RETENTION_RECORDS = ".warmside-retention"
"""The hidden folder in the root that says how long each object is kept."""
ANSWERS = (NotFound, PermissionDenied, Conflict, LimitReached, PathUnavailable)
"""The errors that show that the origin works."""
MAX_OBJECT_BYTES = 256 << 30
MAX_STALLED_CALLS = 64
MAX_CALLS = MAX_STALLED_CALLS + 16
"""The most calls that an adapter gets at a time."""
_MAX_NAME_BYTES = 255


class Notice(NamedTuple):
    path: str
    may_hide: bool
    """The file was written, and its stat may not show that. Otherwise it is only worth a new look."""


MISSED = Notice("", may_hide=False)
"""Any file may have changed."""
Notices = AsyncGenerator[list[Notice], None]


@dataclass(frozen=True)
class FileStat:
    size: int
    modified_ns: int
    changed_ns: int
    file_id: int
    path: str = field(default="", compare=False)
    """As the origin spells it. Set by `Origin`."""
    real_path: str = field(default="", compare=False)
    """With symbolic links resolved, as far as the origin reveals them."""
    real_folder: str = field(default="", compare=False)
    """Likewise, of the folder that was asked for. The file itself may be a link to another one."""

    @property
    def version(self) -> str:
        return xxh3_128_hexdigest(repr((self.file_id, self.size, self.modified_ns, self.changed_ns)).encode())


class Child(NamedTuple):
    """A file or a folder, as a scan of its folder finds it."""

    name: str
    is_folder: bool = False
    size: int = 0
    modified_ns: int = 0
    problem: str = ""
    """Why it cannot be used. The name is then only for people."""


class Draft(Protocol):
    async def append(self, data: bytes) -> None: ...

    async def seal(self) -> None:
        """Return once all data is durably stored."""

    async def aclose(self) -> None:
        """Stop writing. A partial file is not removed."""


class FileDraft:
    """A draft for origins that can write at an offset, with no handle kept open."""

    def __init__(self, write_at: Callable[[int, bytes, bool], Awaitable[None]]) -> None:
        self._write_at = write_at
        self._size = 0

    async def append(self, data: bytes) -> None:
        if data:
            await self._write_at(self._size, data, False)
            self._size += len(data)

    async def seal(self) -> None:
        await self._write_at(self._size, b"", True)

    async def aclose(self) -> None:
        pass


class Adapter(Protocol):
    """Raises NotFound only if the file is certainly absent, and otherwise Unavailable. Calls may be cancelled."""

    name: str
    """Identifies the origin, and contains no secret."""
    ignores_case: bool
    may_be_unmounted: bool
    max_object_bytes: int
    versions_follow_content: bool
    """If so, it needs neither notices nor checks."""

    @property
    def misses_notices(self) -> bool:
        """Whether it knows that its watches do not report every change."""

    async def stat(self, path: str) -> FileStat:
        """The stat of a regular file."""

    async def read(self, path: str, start: int, end: int) -> tuple[Buffer, FileStat]:
        """Return the part of the range that exists, and the file's stat from *after* the read."""

    async def scan(self, folder: str, consume: Callable[[Iterator[Child]], T]) -> T:
        """Pass the folder's children to `consume` as they come, in any order. The root is "".

        `consume` runs on a thread, and may stop early. It runs again if the scan has to start again.
        """

    async def real_folder(self, folder: str) -> str:
        """Where the folder is after following symbolic links."""

    async def has_writer(self, path: str) -> bool:
        """Whether another program has the file open for writing. False if the origin cannot tell."""

    def watches(self) -> Sequence[Callable[[], Notices]]:
        """Each yields MISSED once it runs, and then the changes. It raises Error or TimeoutError if it cannot go on."""

    async def probe(self) -> None:
        """Check that the root is there."""

    def check_name(self, path: str) -> None:
        """Raise InvalidArgument if no file can have this path."""

    def draft(self, path: str) -> Draft: ...

    async def publish(self, draft: str, path: str, size: int) -> None:
        """Make a sealed draft appear at `path` in one step, or raise Conflict if something is in the way."""

    async def remove(self, path: str) -> None:
        """Remove a file. A missing file is not an error."""

    async def remove_folder(self, folder: str) -> None:
        """Remove an empty folder."""

    async def aclose(self) -> None: ...


def is_own(path: str) -> bool:
    return path.partition("/")[0].lower() in (DRAFTS, RETENTION_RECORDS)


def check_name_lengths(path: str) -> None:
    if any(len(name.encode()) > _MAX_NAME_BYTES for name in path.split("/")):
        raise InvalidArgument(f"each part of a path has at most {_MAX_NAME_BYTES} bytes on this origin")


def child_path(folder: str, name: str) -> str:
    return f"{folder}/{name}" if folder else name
