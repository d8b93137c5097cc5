"""A small video site: it lists the origin's MP4 files, and lets as many people watch as there are slots.

warmside up --origin ~/Videos --max-streams 3
python video_site.py [PORT]
"""

import asyncio
import secrets
import socket
import sys
from html import escape
from urllib.parse import quote

from aiohttp import web

from warmside import AsyncClient, Error

cache = AsyncClient()
routes = web.RouteTableDef()

PLAYER = """<p id="note">Asking for a slot ...</p><video id="player" controls autoplay width="720"></video>
<script>
  const seat = new EventSource("/seat" + location.search);
  seat.addEventListener("queued", (event) => (note.textContent = `You are number ${event.data} in the queue.`));
  seat.addEventListener("play", (event) => ((note.textContent = ""), (player.src = event.data)));
  seat.addEventListener("ended", (event) => ((note.textContent = event.data), seat.close()));
</script>"""


def page(body: str) -> web.Response:
    return web.Response(text=f"<!doctype html><title>Videos</title><h1>Videos</h1>{body}", content_type="text/html")


@routes.get("/")
async def catalogue(request: web.Request) -> web.Response:
    items = []
    async for entry in cache.files.iter_folder(recursive=True):
        if entry.path.lower().endswith(".mp4") and not entry.is_folder:
            info = await cache.files.stat(entry.path)
            title = escape(str(info.attributes.get("title", entry.path)))
            items.append(
                f'<li><a href="/watch?path={quote(entry.path)}">{title}</a>: {info.views} views, {info.source}'
            )
    return page(f"<ul>{''.join(items)}</ul>")


@routes.get("/watch")
async def watch(request: web.Request) -> web.Response:
    response = page(PLAYER)
    response.set_cookie("viewer", request.cookies.get("viewer") or secrets.token_hex(8))  # Stands in for a login.
    return response


@routes.get("/seat")
async def seat(request: web.Request) -> web.StreamResponse:
    """The slot is held for as long as the page keeps this response open."""
    response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
    await response.prepare(request)
    updates: asyncio.Queue[tuple[str, object]] = asyncio.Queue()

    async def play() -> None:
        path, viewer = request.query.get("path", ""), request.cookies.get("viewer", "")
        try:
            async with cache.files.stream(
                path, viewer, wait=600, on_queued=lambda n: updates.put_nowait(("queued", n))
            ) as stream:
                updates.put_nowait(("play", stream.url))
                updates.put_nowait(("ended", await stream.wait_until_ended()))
        except Error as error:
            updates.put_nowait(("ended", error))

    player, kind = asyncio.create_task(play()), ""
    try:
        while kind != "ended":
            kind, data = await updates.get()
            await response.write(f"event: {kind}\ndata: {data}\n\n".encode())
    finally:
        player.cancel()
    return response


if __name__ == "__main__":
    app = web.Application()
    app.add_routes(routes)
    with socket.create_server(("127.0.0.1", int(sys.argv[1]) if sys.argv[1:] else 8000)) as listener:
        print(f"http://127.0.0.1:{listener.getsockname()[1]}", flush=True)
        web.run_app(app, sock=listener, handler_cancellation=True, print=None, shutdown_timeout=1)
