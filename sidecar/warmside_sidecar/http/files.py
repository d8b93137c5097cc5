"""Serves signed URLs."""

from collections.abc import AsyncGenerator, Collection
from contextlib import aclosing
from functools import lru_cache
from http import HTTPStatus

from aiohttp import web
from yarl import URL

from warmside import errors
from warmside.results import TIER_NAMES
from warmside.v1.entry_pb2 import TIER_DISK
from warmside.v1.files_pb2 import FileStatus
from warmside.wire import paths
from warmside_common.files.urls import Grant
from warmside_common.services.files import Piece
from warmside_sidecar.http import conditions
from warmside_sidecar.http.body import BodyResponse
from warmside_sidecar.http.headers import attachment, describing
from warmside_sidecar.media_app import Media
from warmside_sidecar.slots import SlotLease

_STATUSES = {
    errors.PermissionDenied: HTTPStatus.FORBIDDEN,
    errors.NotFound: HTTPStatus.NOT_FOUND,
    errors.Conflict: HTTPStatus.CONFLICT,
    errors.Damaged: HTTPStatus.BAD_GATEWAY,
    errors.Error: HTTPStatus.SERVICE_UNAVAILABLE,
}
_EXPOSED = (
    "Accept-Ranges, Content-Disposition, Content-Range, ETag, X-Signature-SHA256, X-Warmside-Source, X-Warmside-Stale"
)
_ALLOWED = "Range, If-Range, If-Match, If-None-Match, If-Modified-Since, If-Unmodified-Since"
_METHODS = ("GET", "HEAD", "OPTIONS")
_PREFLIGHT = {
    "Access-Control-Allow-Methods": "GET, HEAD",
    "Access-Control-Allow-Headers": _ALLOWED,
    "Access-Control-Max-Age": "3600",
}


class FileRoutes:
    def __init__(self, media: Media, origins: Collection[str]) -> None:
        self._catch_up = media.catch_up
        self._slot_leases = media.slot_leases
        self._catalogue = media.catalogue
        self._reader = media.reader
        self._titles = media.titles
        self._origins = origins

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        if request.method == "OPTIONS":
            return web.Response(status=204, headers=self._cors(request) | _PREFLIGHT)
        if request.method not in _METHODS:
            raise web.HTTPMethodNotAllowed(request.method, _METHODS)
        try:
            return await self._answer(request)
        except errors.Error as error:
            status = next(status for kind, status in _STATUSES.items() if isinstance(error, kind))
            if status != HTTPStatus.SERVICE_UNAVAILABLE:
                return web.Response(status=status, text=f"{error}\n", headers=self._cors(request))
            # The cause names internal hosts, which a viewer must not see.
            text = "the origin cannot give this file\n" if isinstance(error, errors.PathUnavailable) else "try again\n"
            return web.Response(status=status, text=text, headers=self._cors(request) | {"Retry-After": "1"})

    async def _answer(self, request: web.BaseRequest) -> web.StreamResponse:
        path, grant = (await self._catch_up.signer()).admit(*_parts_of(request.rel_url))
        slot = await self._slot_leases.admit(grant.slot) if grant.slot else None
        status = await self._status(path, grant)
        file = status.file
        if grant.folder and request.method == "GET":
            self._titles.on_request(grant.path, status)
        headers = describing(file) | self._cors(request)
        if grant.download_as:
            headers["Content-Disposition"] = attachment(grant.download_as)
        if status.stale:
            headers["X-Warmside-Stale"] = "true"
        answer = conditions.answer(
            request.method, request.headers, headers["ETag"], file.modify_time.seconds, file.size
        )
        if answer.status == HTTPStatus.PARTIAL_CONTENT:
            headers["Content-Range"] = f"bytes {answer.start}-{answer.end - 1}/{file.size}"
        elif answer.status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            headers["Content-Range"] = f"bytes */{file.size}"
        if answer.status != HTTPStatus.NOT_MODIFIED:
            headers["Content-Length"] = str(answer.end - answer.start)
        if request.method == "HEAD" or answer.start == answer.end:
            return web.Response(status=answer.status, headers=headers)
        # A title may be one file, whose segments are ranges.
        ahead = 2 * (answer.end - answer.start) if grant.folder else 0
        async with aclosing(self._reader.read(file, answer.start, answer.end, ahead)) as pieces:
            return await self._send(request, pieces, answer, headers, slot)

    async def _status(self, path: str, grant: Grant) -> FileStatus:
        """A stream finishes from a whole copy, whatever happens at the origin. Only content_deleted ends it."""
        version = grant.version
        if grant.folder and self._catch_up.was_deleted(grant.path, grant.generation):
            raise errors.NotFound("the title has been deleted")
        if grant.folder and grant.slot:
            version = (await self._titles.edition_of(grant)).versions.get(paths.folded(path), "")
        if version and (cached := await self._catalogue.local_copies.for_stream(path, version)):
            status = FileStatus(file=cached.file, tier=TIER_DISK)
            status.file.path = path
            return status
        status = await self._catalogue.current(path)
        if grant.version and grant.version != status.file.version:
            raise errors.Conflict("the file has changed since the stream began")
        if grant.folder and status.real_path and path != grant.path:
            await self._check_inside(status.real_path, grant)
        return status

    async def _check_inside(self, real_path: str, grant: Grant) -> None:
        """A symbolic link, or a twin of the folder, may lead out of it. A link to the root opens nothing."""
        title = await self._catalogue.current(grant.path)
        folder = title.real_folder if title.real_path else grant.scope
        if not real_path.startswith(f"{folder}/"):
            raise errors.PermissionDenied("the file is outside the link's folder")

    async def _send(
        self,
        request: web.BaseRequest,
        pieces: AsyncGenerator[Piece, None],
        answer: conditions.Answer,
        headers: dict[str, str],
        slot: SlotLease | None,
    ) -> web.StreamResponse:
        # Reads before the headers are sent, so that a failure can still set the status.
        data, source = await anext(pieces)
        headers["X-Warmside-Source"] = TIER_NAMES[source]
        response, unsent = BodyResponse(request, answer.status, headers), answer.end - answer.start
        try:
            await response.write(data)
            unsent -= len(data)
            async for data, _ in pieces:
                if slot:
                    slot = await self._slot_leases.admit(slot.id)
                await response.write(data)
                unsent -= len(data)
        except (errors.Error, ConnectionError):
            pass
        finally:
            if unsent:
                response.abort()
        return response

    def _cors(self, request: web.BaseRequest) -> dict[str, str]:
        if not self._origins:
            return {}
        origin = "*" if "*" in self._origins else request.headers.get("Origin", "")
        if origin not in self._origins:
            return {"Vary": "Origin"}
        return {"Access-Control-Allow-Origin": origin, "Access-Control-Expose-Headers": _EXPOSED, "Vary": "Origin"}


@lru_cache(1000)
def _parts_of(url: URL) -> tuple[str, str, str]:
    """Cached, because a player sends one URL with each of its many ranges."""
    return url.raw_path, url.query.get("token", ""), url.query.get("download", "")
