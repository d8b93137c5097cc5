"""ObjectService: uploads, deletions, and the rotation of URL keys."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing
from dataclasses import dataclass
from datetime import timedelta

from warmside.errors import InvalidArgument, NotFound, Unavailable
from warmside.v1 import objects_pb2 as pb
from warmside.v1.link_pb2 import CHANGE_KIND_URL_KEYS, Change
from warmside.wire import limits
from warmside.wire.durations import seconds_in
from warmside_common.files import content_types
from warmside_common.tasks import Tasks
from warmside_server.access.rights import Level, caller
from warmside_server.coherence.broadcaster import Broadcaster
from warmside_server.coherence.membership import Membership
from warmside_server.coherence.term import Term
from warmside_server.files.catalogue import Catalogue
from warmside_server.files.digests import Digests
from warmside_server.objects.lifecycle import Lifecycle
from warmside_server.objects.workers import Workers
from warmside_server.origin.adapter import child_path
from warmside_server.origin.guarded import Origin
from warmside_server.stores.postgres.url_keys import UrlKeys

_DEFAULT_GRACE_SECONDS = 86400
_IDLE_SECONDS = 60

Messages = AsyncIterator[pb.PutObjectRequest]


@dataclass(eq=False, repr=False)
class ObjectService:
    _lifecycle: Lifecycle
    _workers: Workers
    _origin: Origin
    _catalogue: Catalogue
    _url_keys: UrlKeys
    _membership: Membership
    _broadcaster: Broadcaster
    _tasks: Tasks

    async def PutObject(self, messages: Messages) -> AsyncGenerator[pb.PutObjectResponse, None]:
        messages = aiter(messages)
        message = await _next(messages)
        path, keep_for = limits.check_path(message.header.path), _retention(message.header)
        content_type = content_types.check(message.header.content_type) or content_types.guess(path)
        self._origin.check_writable(path)
        await self._catalogue.check_mounted()
        await self._check_target(path)
        digests, claimed = Digests(), set[tuple[str, str]]()
        async with self._workers.working(with_draft=True) as worker, aclosing(self._origin.draft(worker)) as draft:
            while True:
                claimed |= _claimed_digests(message, claimed)
                self._check_size(len(message.data), digests.size)
                await asyncio.to_thread(digests.update, data := message.data)
                await draft.append(data)
                if message.last:
                    break
                yield pb.PutObjectResponse(received=digests.size)
                message = await _next(messages)
            for algorithm, expected in claimed:
                digests.check(algorithm, expected)
            await draft.seal()
            new = pb.Object(path=path, sha256=digests.sha256, size=digests.size, content_type=content_type)
            new.etag, new.md5 = digests.etag, digests.md5
            stored = await self._tasks.run_to_completion(
                self._lifecycle.publish(worker, new, keep_for, digests.of_blocks)
            )
        yield pb.PutObjectResponse(received=digests.size, object=stored)

    async def GetObject(self, request: pb.GetObjectRequest) -> pb.GetObjectResponse:
        indexed = await self._lifecycle.describe(limits.check_path(request.path))
        if not indexed or indexed.state != "stored":
            raise NotFound(f"there is no object {request.path!r}")
        return pb.GetObjectResponse(object=indexed.to_proto())

    async def DeleteObject(self, request: pb.DeleteObjectRequest) -> pb.DeleteObjectResponse:
        deleted = await self._tasks.finish(self._lifecycle.delete(limits.check_path(request.path)))
        return pb.DeleteObjectResponse(deleted=deleted)

    async def RotateUrlKey(self, request: pb.RotateUrlKeyRequest) -> pb.RotateUrlKeyResponse:
        grace = seconds_in(request.grace) if request.HasField("grace") else _DEFAULT_GRACE_SECONDS
        limits.check_range(grace, "a grace time", limits.MAX_TTL_SECONDS)
        term = await self._membership.term()
        return pb.RotateUrlKeyResponse(key_id=await term.writes.finish(self._rotate(term, grace)))

    async def _rotate(self, term: Term, grace: float) -> int:
        try:
            return await self._url_keys.rotate(timedelta(seconds=grace))
        finally:
            await self._broadcaster.broadcast(term, [Change(kind=CHANGE_KIND_URL_KEYS)])

    async def _check_target(self, path: str) -> None:
        if not (rights := caller.get()).has_path("", Level.WRITE):
            folder, _, name = path.rpartition("/")
            target = child_path(await self._origin.link_target(folder), name)
            rights.need(
                rights.has_path(target, Level.WRITE), f"to write where the symbolic link in {path!r:.200} leads"
            )

    def _check_size(self, piece: int, before: int) -> None:
        if piece > limits.MAX_UPLOAD_PIECE_BYTES:
            raise InvalidArgument(f"a message of an upload has at most 4 MiB, but this has {piece:,} bytes")
        if before + piece > (maximum := self._origin.max_object_bytes):
            raise InvalidArgument(f"an object has at most {maximum >> 30} GiB on this origin")


async def _next(messages: Messages) -> pb.PutObjectRequest:
    try:
        async with asyncio.timeout(_IDLE_SECONDS):
            return await anext(messages)
    except TimeoutError:
        raise Unavailable(f"the upload was idle for {_IDLE_SECONDS} s; nothing was stored") from None
    except StopAsyncIteration:
        raise InvalidArgument("the upload ended without `last`; nothing was stored") from None


def _retention(header: pb.ObjectHeader) -> timedelta | None:
    if not header.HasField("keep_for"):
        return None
    limits.check_ttl(seconds_in(header.keep_for), "retention")
    return header.keep_for.ToTimedelta()


def _claimed_digests(message: pb.PutObjectRequest, earlier: set[tuple[str, str]]) -> set[tuple[str, str]]:
    given = {"SHA-256": message.sha256, "MD5": message.md5}
    claimed = {(algorithm, limits.check_digest(text, algorithm)) for algorithm, text in given.items() if text}
    if len(claimed | earlier) > len(dict(claimed | earlier)):
        raise InvalidArgument("the upload names two different digests")
    return claimed
