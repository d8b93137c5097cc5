"""The examples, run as their users would."""

import re
import sys
from contextlib import ExitStack
from pathlib import Path

import mcp

from tests.support.command import ROOT, output, run
from tests.support.web import fetch, opened
from warmside_cli.local.child import Child

EXAMPLES = ROOT / "clients/examples"


async def test_the_image_server(site, tmp_path):
    sidecar = site.sidecar(site.first)
    arguments = [str(EXAMPLES / "image_server.py"), str(tmp_path / "pictures")]
    server = mcp.StdioServerParameters(
        command=sys.executable, args=arguments, env={"WARMSIDE_ADDRESS": str(sidecar.address)}
    )
    sunset = {"prompt": "A Beautiful Sunset ", "style": "cyberpunk"}

    async def call(client, tool, arguments):
        return (await client.call_tool(tool, arguments)).structured_content

    async with mcp.Client(server) as client:
        first = await call(client, "generate_image", sunset)
        picture = Path(first["path"])
        png = picture.read_bytes()  # noqa: ASYNC240
        assert (first["success"], first["cached"], png[:4]) == (True, False, b"\x89PNG")
        requests = [
            sunset | {"prompt": "a beautiful sunset"},
            {"prompt": "a cat"},
            {"prompt": "x", "aspect_ratio": "?"},
        ]
        batch = (await call(client, "generate_images_batch", {"requests": requests}))["result"]
        assert [(reply["success"], reply.get("cached")) for reply in batch] == [
            (True, True),
            (True, False),
            (False, None),
        ]
        stats = await call(client, "get_cache_stats", {})
        assert (stats["hits"], stats["misses"], stats["cache_size"], stats["cost_saved"]) == (1, 3, 2, 0.04)
    assert {entry.ttl for entry in site.first.client("images").iter_entries()} == {3600}

    sidecar.child.stop()
    sidecar.start()
    async with mcp.Client(server) as client:
        assert await call(client, "generate_image", sunset) == first | {"cached": True, "source": "disk"}

        sidecar.child.stop()
        for path in (picture, sidecar.settings["disk_dir"] / "warmside-index.sqlite"):
            path.write_bytes(path.read_bytes().replace(b"iVBOR", b"iVBOX").replace(b"IDAT", b"XXXX"))
        for name in site.redis.keys("*{images}:e:*"):
            site.redis.hset(name, "record", site.redis.hget(name, "record").replace(b"iVBOR", b"iVBOX"))
        sidecar.start()
        assert await call(client, "generate_image", sunset) == first
        assert picture.read_bytes() == png  # noqa: ASYNC240
    sidecar.child.stop()


def test_this_projects_test_names_are_paid_for_once(site, tmp_path):
    def explain(host, folder, *options):
        command = [sys.executable, EXAMPLES / "explain_tests.py", folder, *options]
        *lines, summary = output(run(*command, env={"WARMSIDE_ADDRESS": host.address})).splitlines()
        return [line.split(maxsplit=3) for line in lines], list(map(int, re.findall(r"\d+", summary)))

    first, (names, cached, charged) = explain(site.a, ROOT / "tests")
    assert names - cached == charged > 150
    assert "Checks that this projects test names are paid for once." in [line[3] for line in first]
    assert all(0 <= float(line[0]) <= 1 for line in first)

    second, summary = explain(site.b, ROOT / "tests", "--plan=enterprise")
    assert summary == [names, names, charged]
    assert [(line[0], line[3]) for line in second] == [(line[0], line[3]) for line in first]
    assert all(int(line[1]) >= 1 for line in second)

    (tmp_path / "test_one.py").write_text("def test_prompts(): pass")
    for number, (plan, user) in enumerate((("pro", "kim"), ("free", "lee"))):
        [line], summary = explain(site.a, tmp_path, "--language=ko", f"--plan={plan}", f"--user={user}")
        assert ("확인합니다" in line[3], summary) == (True, [1, number, 1 - number])
    entries = list(site.first.client("test-names").iter_entries())
    assert {(entry.key.split(":")[1], entry.ttl / 86400, entry.source) for entry in entries} == {
        ("en", 7, "postgres"),
        ("ko", 90, "postgres"),
    }


def test_the_video_site(fleet):
    (fleet.origin / "<봄> & #1.mp4").write_bytes(b"a video")
    sidecar = fleet.sidecar(fleet.server(max_streams=1))
    command, address = [sys.executable, EXAMPLES / "video_site.py", 0], {"WARMSIDE_ADDRESS": str(sidecar.address)}
    site = Child("the site", command, fleet.folder / "site.log", environment=address, announces=True)
    fleet.stack.callback(site.kill)
    base = site.announcement()
    [(link, title)] = re.findall(r'href="(.*?)">(.*?)</a>: 0 views', fetch(f"{base}/").body.decode())
    assert (title, b"<video" in fetch(base + link).body) == ("&lt;봄&gt; &amp; #1.mp4", True)

    def seat(viewer):
        return opened(base + link.replace("watch", "seat"), {"Cookie": f"viewer={viewer}"})

    def news(response):
        return [response.readline().decode().partition(": ")[2].strip() for _ in range(3)][:2]

    with ExitStack() as first_tab:
        kind, url = news(first_tab.enter_context(seat("kim")))
        assert (kind, fetch(url).body) == ("play", b"a video")
        with seat("lee") as second:
            assert news(second) == ["queued", "1"]
            first_tab.close()
            assert fetch(news(second)[1]).body == b"a video"
            assert fetch(url).status == 403
