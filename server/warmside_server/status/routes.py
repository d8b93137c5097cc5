"""Serves the status page. Its data needs a token, but its static files do not."""

from collections.abc import Callable
from pathlib import Path

import aiofiles
from aiohttp import web
from google.protobuf.json_format import MessageToDict

from warmside_common.process.http import NEEDS_A_TOKEN, bearer_token
from warmside_server.access.rights import Rights
from warmside_server.status.service import StatusService

_PAGE_FOLDER = Path(__file__).with_name("page")
_FILES = {
    "": ("index.html", "text/html"),
    "status.css": ("status.css", "text/css"),
    "status.js": ("status.js", "text/javascript"),
    "charts.js": ("charts.js", "text/javascript"),
    "text.js": ("text.js", "text/javascript"),
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
}


def add_status_page(app: web.Application, service: StatusService, monitor: Callable[[str], Rights | None]) -> None:
    async def serve_file(request: web.Request) -> web.Response:
        name, kind = _FILES[request.path.lstrip("/")]
        async with aiofiles.open(_PAGE_FOLDER / name, "rb") as file:
            content = await file.read()
        return web.Response(body=content, content_type=kind, charset="utf-8", headers=_HEADERS)

    async def serve_status(request: web.Request) -> web.Response:
        if not (rights := monitor(bearer_token(request.headers.get("Authorization", "")))):
            return web.Response(**NEEDS_A_TOKEN)
        status = MessageToDict(await service.of_fleet(rights), True, preserving_proto_field_name=True)
        return web.json_response(status, headers=_HEADERS)

    app.add_routes([*(web.get(f"/{path}", serve_file) for path in _FILES), web.get("/status.json", serve_status)])
