"""A small video site: it lists the origin's MP4 files and HLS titles, and lets as many people watch as there are slots.

warmside up --origin ~/Videos --max-streams 3 --cors-origins http://127.0.0.1:8000
python video_site.py [PORT]

For browsers that cannot play HLS themselves, put hls.min.js from the hls.js package into the current folder.
"""

import asyncio
import secrets
import socket
import sys
from html import escape
from pathlib import Path, PurePosixPath
from urllib.parse import quote

from aiohttp import web

from warmside import AsyncClient, Error

cache = AsyncClient()
routes = web.RouteTableDef()

PLAYER = """<p id="note">Asking for a slot ...</p><video id="player" controls autoplay width="720"></video>
<script src="/hls.min.js"></script>
<script>
  function play(url) {
    note.textContent = "";
    if (!(url.toLowerCase().endsWith(".m3u8") && window.Hls?.isSupported())) return (player.src = url);
    const hls = new Hls();
    hls.on(Hls.Events.ERROR, (_, { fatal, details }) => fatal && (note.textContent = `${details}; see --cors-origins`));
    hls.loadSource(url);
    hls.attachMedia(player);
  }
  const seat = new EventSource("/seat" + location.search);
  seat.addEventListener("queued", (event) => (note.textContent = `You are number ${event.data} in the queue.`));
  seat.addEventListener("play", (event) => play(event.data));
  seat.addEventListener("ended", (event) => ((note.textContent = event.data), seat.close()));
</script>"""


def page(body: str) -> web.Response:
    return web.Response(text=f"<!doctype html><title>Videos</title><h1>Videos</h1>{body}", content_type="text/html")


def is_hls(path: str) -> bool:
    return path.lower().endswith(".m3u8")


async def is_master(playlist: str) -> bool:
    async with cache.files.open(playlist, count_view=False) as file:
        return b"#EXT-X-STREAM-INF" in await file.read(65536)


async def titles() -> list[str]:
    """An HLS title owns its folder, so its variants and segments are not titles themselves."""
    paths = [entry.path async for entry in cache.files.iter_folder(recursive=True) if not entry.is_folder]
    found: list[str] = []
    playlists = [path for path in paths if is_hls(path) and "/" in path]  # In the root, its link would open everything.
    masters = [path for path in playlists if await is_master(path)]
    for path in (*masters, *playlists, *(path for path in paths if path.lower().endswith(".mp4"))):
        if not any(is_hls(title) and PurePosixPath(title).parent in PurePosixPath(path).parents for title in found):
            found.append(path)
    return sorted(found)


@routes.get("/hls.min.js")
async def hls_player(request: web.Request) -> web.FileResponse:
    return web.FileResponse(Path("hls.min.js"))


@routes.get("/")
async def catalogue(request: web.Request) -> web.Response:
    items = []
    for path in await titles():
        info = await cache.files.stat(path)
        title = escape(str(info.attributes.get("title", path)))
        items.append(f'<li><a href="/watch?path={quote(path)}">{title}</a>: {info.views} views, {info.source}')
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
                path, viewer, wait=600, folder=is_hls(path), on_queued=lambda n: updates.put_nowait(("queued", n))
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
