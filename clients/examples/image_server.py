"""An MCP server that pays for each picture once an hour, whichever host is asked. The model is a stand-in.

pip install mcp; python image_server.py FOLDER_FOR_PICTURES
"""

import hashlib
import sys
import tempfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import stand_in
from mcp.server import MCPServer

from warmside import Client, Result, keys

server = MCPServer("images")
cache = Client(namespace="images")
pictures = Path(sys.argv[1]).absolute()
CACHING = {"ttl": 3600, "cost": 0.04, "store_if": lambda answer: answer["success"]}


@dataclass
class Request:
    prompt: str
    style: str = ""
    aspect_ratio: str = "16:9"


@server.tool()
def generate_image(prompt: str, style: str = "", aspect_ratio: str = "16:9") -> dict[str, Any]:
    """Make a picture, and return the local path of its PNG."""
    key = keys.for_prompt(prompt, style, aspect_ratio)
    return reply(cache.get_or_compute_result(key, lambda: stand_in.draw(prompt, style, aspect_ratio), **CACHING))


@server.tool()
def generate_images_batch(requests: list[Request]) -> list[dict[str, Any]]:
    """Make several pictures. Only those that are not cached go to the model."""
    wanted = [keys.for_prompt(**asdict(request)) for request in requests]
    by_key = dict(zip(wanted, requests, strict=True))
    results = cache.get_or_compute_results(
        wanted, lambda missing: [stand_in.draw(**asdict(by_key[key])) for key in missing], **CACHING
    )
    return [reply(results[key]) for key in wanted]


@server.tool()
def get_cache_stats() -> dict[str, Any]:
    """Hits, misses, and what the hits have saved on this host."""
    return asdict(cache.stats())


def reply(result: Result) -> dict[str, Any]:
    if not result.value["success"]:
        return result.value
    png = result.value["png"]
    path = pictures / f"{hashlib.sha256(png).hexdigest()}.png"
    if not path.exists() or path.read_bytes() != png:  # The cache checks its own copies, but this one is ours.
        with tempfile.NamedTemporaryFile(dir=pictures, delete=False) as draft:
            draft.write(png)
        Path(draft.name).replace(path)
    return {"success": True, "path": str(path), "cached": result.cached, "source": result.source}


if __name__ == "__main__":
    pictures.mkdir(parents=True, exist_ok=True)
    server.run()
