"""The examples, run as their users would."""

import hashlib
import json
import re
import sys
from contextlib import ExitStack
from datetime import datetime, timedelta, timezone
from functools import partial
from pathlib import Path

import mcp
import pytest

from tests.support.command import ROOT, output, run
from tests.support.waiting import together
from tests.support.web import fetch, opened
from warmside import envelopes
from warmside_cli.local.child import Child

pytestmark = pytest.mark.long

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
            if record := site.redis.hget(name, "record"):  # A failed computation leaves only its count.
                site.redis.hset(name, "record", record.replace(b"iVBOR", b"iVBOX"))
        sidecar.start()
        assert await call(client, "generate_image", sunset) == first
        assert picture.read_bytes() == png  # noqa: ASYNC240
    sidecar.child.stop()


def test_this_projects_test_names_are_paid_for_once(site, tmp_path):
    def explain(host, folder, *options):
        command = [sys.executable, EXAMPLES / "explain_tests.py", folder, *options]
        *lines, summary = output(run(*command, env={"WARMSIDE_ADDRESS": host.address})).splitlines()
        return [line.split(maxsplit=3) for line in lines], list(map(int, re.findall(r"\d+", summary)))

    first, (names, cached, charged) = explain(site.a, ROOT / "tests/unit")
    assert names - cached == charged > 50
    assert "Checks that tidying frees what has expired or was cleared." in [line[3] for line in first]
    assert all(0 <= float(line[0]) <= 1 for line in first)

    second, summary = explain(site.b, ROOT / "tests/unit", "--plan=enterprise")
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


@pytest.fixture(scope="module")
def shops(site):
    """The report service on two hosts. Only the second has a changeover within two days."""
    with ExitStack() as stack:

        def start(sidecar, days):
            changeover = datetime.now(timezone.utc).date() + timedelta(days=days)
            command = [sys.executable, EXAMPLES / "report_service.py", "--port=0", f"--changeover={changeover}"]
            address = {"WARMSIDE_ADDRESS": str(sidecar.address)}
            child = Child("the service", command, site.folder / "shop.log", environment=address, announces=True)
            stack.callback(child.kill)
            return partial(ask, child.announcement())

        def ask(base, path, **body):
            response = fetch(base + path, method="GET" if "balance" in path else "POST", body=json.dumps(body))
            return envelopes.payload_of(json.loads(response.body)) | {"status": response.status}

        yield start(site.a, -3), start(site.b, 2)


def test_the_report_service_makes_each_report_once(site, shops):
    here, there = shops
    kim, lee = {"id": "kim", "born": "1990-05-17"}, {"id": "lee"}
    first, second = here("/reports", profile=kim), there("/reports", profile=dict(reversed(kim.items())))
    assert (first["cached"], second["cached"], second["pdf"]["path"]) == (False, True, first["pdf"]["path"])
    for kind, start in (("json", b'{"inputs"'), ("pdf", b"%PDF")):
        assert re.fullmatch(
            rf"snapshots/report/kim/\d{{4}}/\d\d/r_\d{{8}}T\d{{6}}Z_[0-9a-f]{{8}}\.{kind}", first[kind]["path"]
        )
        response = fetch(second[kind]["url"])
        assert response.body.startswith(start)
        assert (
            response.headers["x-signature-sha256"] == hashlib.sha256(response.body).hexdigest() == first[kind]["sha256"]
        )
    assert [entry.ttl for entry in site.first.client("reports").iter_entries("report:")] == [30 * 86400]

    here("/reports", profile=lee)
    for tag, cached in (("profile/kim", [False, True]), ("rules/2027.1", [False, False])):
        there(f"/invalidate/{tag}")
        assert [here("/reports", profile=profile)["cached"] for profile in (kim, lee)] == cached
    monthly = [shop("/reports", profile=kim, month="2027-01") for shop in (here, here, there, here)]
    assert [report["cached"] for report in monthly] == [False, True, False, True]
    assert monthly[1]["json"]["sha256"] != monthly[2]["json"]["sha256"] == monthly[3]["json"]["sha256"]
    assert [here("/reports", **bad)["status"] for bad in ({}, {"profile": {"id": "../.."}})] == [400, 400]


def test_the_report_service_caches_chat(site, shops):
    contexts = ["맥락" * 20_000 + ending for ending in "aab"]
    answers = [
        shop("/chat", prompt="why?", context=context) for shop, context in zip(shops * 2, contexts, strict=False)
    ]
    assert [answer["cached"] for answer in answers] == [False, True, False]
    assert {entry.ttl for entry in site.first.client("report-cache").iter_entries("chat:")} == {86400}


def test_the_report_service_keeps_its_credits_straight(site, shops):
    here, there = shops

    def reward(shop, key, ad, proof="watched"):
        return shop("/rewards", user="kim", key=key.ljust(16, "."), ad=ad, proof=proof)

    def credits():
        fresh = there("/balance/kim")
        assert fresh | {"cached": True} == here("/balance/kim")
        return fresh["credits"]

    assert (credits(), site.first.client("reports").get_entry("balance:kim").ttl) == (0, 60)
    assert here("/rewards", user="kim", key="x" * 15, ad=1, proof="watched")["status"] == 400
    assert reward(here, "failed", 1, proof="skipped")["status"] == 403
    racing = together([partial(reward, shop, "first", 1) for shop in shops * 10])
    assert {answer["status"] for answer in racing} <= {200, 409}
    assert [answer.get("replayed") for answer in racing].count(False) == 1
    assert (reward(there, "first", 1)["replayed"], reward(there, "first", 2)["status"], credits()) == (True, 422, 10)
    assert 3500 < reward(here, "too soon", 1)["retry_after"] <= 3600
    assert [reward(there, f"ad {ad}", ad)["status"] for ad in (2, 3, 4)] == [200, 200, 429]

    order = {"user": "kim", "key": "an order of 16 +"}
    assert here("/spend/reserve", **order, credits=31)["status"] == 402
    held = {"reservation": here("/spend/reserve", **order, credits=25)["reservation"]}
    assert there("/spend/reserve", **order, credits=25)["reservation"] == held["reservation"]
    assert (credits(), there("/spend/release", **order, **held)["released"], credits()) == (5, True, 30)
    assert (here("/spend/reserve", **order, credits=25)["state"], credits()) == ("released", 30)
    order["key"] = "the next order, at last"
    held = {"reservation": there("/spend/reserve", **order, credits=25)["reservation"]}
    assert here("/spend/finalize", **order, **held, receipt="paid")["receipt"] == "paid"
    assert not here("/spend/release", **order, **held)["released"]
    assert (here("/spend/reserve", **order, credits=25)["receipt"], credits()) == ("paid", 5)
