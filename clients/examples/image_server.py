"""An MCP server that pays for each picture once an hour, whichever host is asked. The model is a stand-in.

pip install mcp; python image_server.py FOLDER_FOR_PICTURES
"""

import hashlib
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import stand_in
from mcp.server import MCPServer

from warmside import Client, keys

server = MCPServer("images")
cache = Client(namespace="images")
pictures = Path(sys.argv[1]).absolute()


@dataclass
class Request:
    prompt: str
    style: str | None = None
    aspect_ratio: str = "16:9"


@cache.memoize(ttl=3600, key=keys.for_prompt, cost=0.04, store_if=lambda answer: answer["success"])
def draw(prompt: str, style: str | None, aspect_ratio: str) -> dict[str, Any]:
    return stand_in.draw(prompt, style or "", aspect_ratio)


@server.tool()
def generate_image(prompt: str, style: str | None = None, aspect_ratio: str = "16:9") -> dict[str, Any]:
    """Make a picture, and return the local path of its PNG."""
    result = draw.result(prompt, style, aspect_ratio)
    if not result.value["success"]:
        return result.value
    return {"success": True, "path": str(save(result.value["png"])), "cached": result.cached, "source": result.source}


@server.tool()
def generate_images_batch(requests: list[Request]) -> list[dict[str, Any]]:
    """Make several pictures. Only those that are not cached go to the model."""
    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(lambda request: generate_image(**asdict(request)), requests))


@server.tool()
def get_cache_stats() -> dict[str, Any]:
    """Hits, misses, and what the hits have saved on this host."""
    return asdict(cache.stats())


def save(png: bytes) -> Path:
    path = pictures / f"{hashlib.sha256(png).hexdigest()}.png"
    if not path.exists() or path.read_bytes() != png:  # The cache checks its own copies, but this one is ours.
        with tempfile.NamedTemporaryFile(dir=pictures, delete=False) as draft:
            draft.write(png)
        Path(draft.name).replace(path)
    return path


if __name__ == "__main__":
    pictures.mkdir(parents=True, exist_ok=True)
    server.run()
