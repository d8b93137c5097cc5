"""Serves signed URLs."""

import functools
from collections.abc import AsyncGenerator, Collection
from contextlib import aclosing, suppress
from email.utils import formatdate
from http import HTTPStatus
from urllib.parse import unquote

from aiohttp import web

from warmside import errors
from warmside.results import TIER_NAMES
from warmside.v1.files_pb2 import FileInfo
from warmside_common.media import content_types
from warmside_common.media.urls import ROUTE
from warmside_common.services.files import Piece
from warmside_sidecar.http import conditions
from warmside_sidecar.media.catalogue import Catalogue
from warmside_sidecar.media.catch_up import CatchUp
from warmside_sidecar.media.reader import Reader
from warmside_sidecar.media.slot_leases import SlotLease, SlotLeases

_STATUSES = {
    errors.PermissionDenied: HTTPStatus.FORBIDDEN,
    errors.NotFound: HTTPStatus.NOT_FOUND,
    errors.Conflict: HTTPStatus.CONFLICT,
    errors.Damaged: HTTPStatus.BAD_GATEWAY,
    errors.Error: HTTPStatus.SERVICE_UNAVAILABLE,
}
_EXPOSED = "Accept-Ranges, Content-Range, ETag, X-Signature-SHA256, X-Warmside-Source, X-Warmside-Stale"
_ALLOWED = "Range, If-Range, If-Match, If-None-Match, If-Modified-Since, If-Unmodified-Since"


@functools.lru_cache(maxsize=1024)
def _describe(path: str, version: str, modified: int, content_type: str, sha256: str) -> dict[str, str]:
    headers = {
        "Accept-Ranges": "bytes",
        "Cache-Control": "private, no-cache",
        "Content-Type": content_type or content_types.guess(path),
        "ETag": f'"{version}"',
        "Last-Modified": formatdate(modified, usegmt=True),
        "X-Content-Type-Options": "nosniff",
    }
    if sha256:
        headers["X-Signature-SHA256"] = sha256
    # A user who can store a file must not be able to run a script.
    if not content_types.is_inert(headers["Content-Type"]):
        headers["Content-Security-Policy"] = "sandbox"
    return headers


class FileRoutes:
    def __init__(
        self, catch_up: CatchUp, slot_leases: SlotLeases, catalogue: Catalogue, reader: Reader, origins: Collection[str]
    ) -> None:
        self._catch_up = catch_up
        self._slot_leases = slot_leases
        self._catalogue = catalogue
        self._reader = reader
        self._origins = origins

    def add_to(self, app: web.Application) -> None:
        pattern = ROUTE + r"{path:[\s\S]+}"
        app.add_routes([web.get(pattern, self._serve), web.options(pattern, self._preflight)])

    async def _preflight(self, request: web.Request) -> web.Response:
        allowed = {"Access-Control-Allow-Methods": "GET, HEAD", "Access-Control-Allow-Headers": _ALLOWED}
        return web.Response(status=204, headers=self._cors(request) | allowed | {"Access-Control-Max-Age": "3600"})

    async def _serve(self, request: web.Request) -> web.StreamResponse:
        try:
            return await self._answer(request)
        except errors.Error as error:
            status = next(status for kind, status in _STATUSES.items() if isinstance(error, kind))
            if status != HTTPStatus.SERVICE_UNAVAILABLE:
                return web.Response(status=status, text=f"{error}\n", headers=self._cors(request))
            # The cause names internal hosts, which a viewer must not see.
            return web.Response(status=status, text="try again\n", headers=self._cors(request) | {"Retry-After": "1"})

    async def _answer(self, request: web.Request) -> web.StreamResponse:
        path = unquote(request.rel_url.raw_path.removeprefix(ROUTE))
        grant = (await self._catch_up.signer()).verify(path, request.query.get("token", ""))
        slot = await self._slot_leases.admit(grant.slot) if grant.slot else None
        status = await self._catalogue.current(path)
        file = status.file
        if grant.version and grant.version != file.version:
            raise errors.Conflict("the file has changed since the stream began")
        headers = _describe(path, file.version, file.modify_time.seconds, file.content_type, file.sha256)
        headers = headers | self._cors(request)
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
        return await self._send(request, file, answer, headers, slot)

    async def _send(
        self,
        request: web.Request,
        file: FileInfo,
        answer: conditions.Answer,
        headers: dict[str, str],
        slot: SlotLease | None,
    ) -> web.StreamResponse:
        async with aclosing(self._reader.read(file, answer.start, answer.end)) as pieces:
            # Reads before the headers are sent, so that a failure can still set the status.
            data, source = await anext(pieces)
            headers["X-Warmside-Source"] = TIER_NAMES[source]
            if len(data) == answer.end - answer.start:
                return web.Response(status=answer.status, headers=headers, body=bytes(data))
            response = web.StreamResponse(status=answer.status, headers=headers)
            with suppress(errors.Error, ConnectionError):
                await response.prepare(request)
                await response.write(data)
                await self._send_rest(response, pieces, slot)
                return response
        if request.transport:  # Only a broken connection tells a player that the body is incomplete.
            request.transport.abort()
        return response

    async def _send_rest(
        self, response: web.StreamResponse, pieces: AsyncGenerator[Piece, None], slot: SlotLease | None
    ) -> None:
        async for data, _ in pieces:
            if slot:
                slot = await self._slot_leases.admit(slot.id)
            await response.write(data)

    def _cors(self, request: web.Request) -> dict[str, str]:
        if not self._origins:
            return {}
        origin = "*" if "*" in self._origins else request.headers.get("Origin", "")
        if origin not in self._origins:
            return {"Vary": "Origin"}
        return {"Access-Control-Allow-Origin": origin, "Access-Control-Expose-Headers": _EXPOSED, "Vary": "Origin"}
