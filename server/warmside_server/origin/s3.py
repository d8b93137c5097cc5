"""An S3 bucket as the origin."""

import asyncio
import re
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import parse_qsl, unquote, urlsplit

from obstore import exceptions
from obstore.store import S3Store
from xxhash import xxh3_64_intdigest

from warmside.errors import Conflict, InvalidArgument, NotFound, PermissionDenied, Unavailable
from warmside.wire.limits import MAX_KEY_BYTES, MIB
from warmside_server.origin.adapter import DRAFTS, Buffer, Child, FileStat, Notices
from warmside_server.origin.s3_listing import S3Lister, is_on

if TYPE_CHECKING:
    from obstore import ObjectMeta

T = TypeVar("T")

_PART_BYTES = 5 * MIB
_URL_HELP = "--origin takes a URL like s3://bucket/prefix, perhaps with ?region=eu-west-1&endpoint=https://host:9000"
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")


class S3Adapter:
    ignores_case = False
    may_be_unmounted = False
    max_object_bytes = 5 << 30
    """The largest object that S3 copies in one part."""
    versions_follow_content = True
    misses_notices = True

    def __init__(self, url: str, password: str | None) -> None:
        try:
            parts = urlsplit(url)
            options: dict[str, Any] = dict(parse_qsl(parts.query, strict_parsing=True))
            if not parts.hostname or parts.port or parts.fragment or options.keys() - {"region", "endpoint"}:
                raise ValueError
            self._prefix = unquote(parts.path).strip("/")
            self._store = S3Store(
                parts.hostname,
                prefix=self._prefix or None,
                copy_if_not_exists="multipart",
                client_options={
                    "allow_http": is_on("AWS_ALLOW_HTTP", default=True),
                    "timeout": "15 minutes",
                    "connect_timeout": "15 minutes",  # The caller has the real deadline.
                    "pool_idle_timeout": "2 seconds",  # A firewall may drop an idle connection without a word.
                },
                retry_config={"max_retries": 1},
                **options,
                **_credentials(parts.username, password or unquote(parts.password or "")),
            )
        except InvalidArgument:
            raise
        except (ValueError, exceptions.BaseError):
            raise InvalidArgument(_URL_HELP) from None
        self.name = f"s3://{parts.hostname}/{self._prefix}"
        self._lister = S3Lister(self._store.config, self._prefix)

    async def aclose(self) -> None:
        pass

    def check_name(self, path: str) -> None:
        if not self._can_name(path):
            raise InvalidArgument(f"an S3 key has no control characters, and {MAX_KEY_BYTES:,} bytes with its prefix")

    async def scan(self, folder: str, consume: Callable[[Iterator[Child]], T]) -> T:
        with self._translating(folder):
            return await self._lister.scan(folder, consume)

    async def real_folder(self, folder: str) -> str:
        return folder

    async def stat(self, path: str) -> FileStat:
        try:
            with self._translating(path):
                return _file_stat(await self._store.head_async(path))
        except NotFound:
            await self.probe()  # A bucket that has gone must not look like deleted files.
            raise

    async def read(self, path: str, start: int, end: int) -> tuple[Buffer, FileStat]:
        try:
            with self._translating(path):
                result = await self._store.get_async(path, options={"range": (start, end)})
                file_stat = _file_stat(result.meta)
                return memoryview(await result.bytes_async()), file_stat
        except (NotFound, Unavailable):
            if (file_stat := await self.stat(path)).size > start:
                raise
            return b"", file_stat

    async def has_writer(self, path: str) -> bool:
        return False

    def watches(self) -> Sequence[Callable[[], Notices]]:
        return []

    async def probe(self) -> None:
        try:
            with self._translating(DRAFTS):
                await self._store.list_with_delimiter_async(DRAFTS)
        except PermissionDenied:
            raise InvalidArgument(f"{self.name} refuses these credentials") from None

    def draft(self, path: str) -> "_Draft":
        return _Draft(self, path)

    async def upload(self, path: str, pieces: AsyncIterator[bytes]) -> None:
        with self._translating(path):
            await self._store.put_async(path, pieces, chunk_size=_PART_BYTES, max_concurrency=1)

    async def publish(self, draft: str, path: str, size: int) -> None:
        with self._translating(path):
            if size > _PART_BYTES:
                await self._store.copy_async(draft, path, overwrite=False)
            else:  # Fewer calls, and it works for an empty file.
                content = await (await self._store.get_async(draft)).bytes_async()
                await self._store.put_async(path, content, mode="create")

    async def remove(self, path: str) -> None:
        with suppress(NotFound), self._translating(path):
            await self._store.delete_async(path)

    async def remove_folder(self, folder: str) -> None:
        """S3 has no empty folders."""

    def _can_name(self, path: str) -> bool:
        return not _CONTROL.search(path) and len(f"{self._prefix}/{path}".lstrip("/").encode()) <= MAX_KEY_BYTES

    @contextmanager
    def _translating(self, path: str) -> Iterator[None]:
        if not self._can_name(path):
            raise NotFound(
                f"there is no file {path!r}: Warmside reads no S3 key that is so long or has such characters"
            )
        try:
            yield
        except FileNotFoundError:
            raise NotFound(f"there is no file {path!r}") from None
        except exceptions.AlreadyExistsError:
            raise Conflict(f"{path!r} is there already") from None
        except (exceptions.PermissionDeniedError, exceptions.UnauthenticatedError):
            raise PermissionDenied(f"the server may not use {path!r}") from None
        except (exceptions.BaseError, OSError) as error:
            # Keeps only the code, because the rest of S3's answer can quote the request and its session token.
            code = re.search(r"<Code>(\w+)</Code>", str(error)) or re.search(r"status code: (\d+ [\w ]+):", str(error))
            raise Unavailable(f"{self.name} is unavailable: {code[1] if code else 'no answer'}") from None


class _Draft:
    """Feeds one upload, which obstore aborts if its source raises."""

    def __init__(self, adapter: S3Adapter, path: str) -> None:
        self._pieces: asyncio.Queue[bytes | None] = asyncio.Queue()
        self._taken = asyncio.Event()
        self._sealed = False
        self._upload = asyncio.create_task(adapter.upload(path, self._source()))
        self._upload.add_done_callback(self._ended)

    async def append(self, data: bytes) -> None:
        if not self._upload.done():
            self._taken.clear()
            self._pieces.put_nowait(data)
            await self._taken.wait()
        if self._upload.done():
            self._upload.result()

    async def seal(self) -> None:
        self._sealed = True
        self._pieces.put_nowait(None)
        await asyncio.shield(self._upload)

    async def aclose(self) -> None:
        self._pieces.put_nowait(None)
        await asyncio.wait([self._upload])

    def _ended(self, upload: asyncio.Task[None]) -> None:
        self._taken.set()
        if not upload.cancelled():
            upload.exception()

    async def _source(self) -> AsyncIterator[bytes]:
        while (piece := await self._pieces.get()) is not None:
            self._taken.set()
            yield piece
        if not self._sealed:
            raise Unavailable("the upload was abandoned")


def _credentials(key_id: str | None, secret: str) -> dict[str, Any]:
    """Without a key, obstore uses the AWS_* variables or the machine's role."""
    if bool(key_id) != bool(secret):
        raise InvalidArgument("give both s3://KEY_ID@bucket and --origin-password-file with its secret, or neither")
    return {"access_key_id": unquote(key_id), "secret_access_key": secret} if key_id else {}


def _file_stat(meta: "ObjectMeta") -> FileStat:
    """The ETag changes with the content, so no change time is needed."""
    modified_ns = int(meta["last_modified"].timestamp()) * 10**9
    return FileStat(meta["size"], modified_ns, 0, xxh3_64_intdigest((meta["e_tag"] or "").encode()))
