"""What the fleet shows of itself: the page, `warmside status`, metrics, health and logs."""

import json
import re
import signal
import subprocess
import sys
import time
from functools import partial

import grpc
import pytest
import yaml
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub
from playwright.sync_api import expect, sync_playwright
from prometheus_client.parser import text_string_to_metric_families

from tests.support.command import SCRIPTS, complaint, output, printed_json, run, warmside
from tests.support.deployments import DEPLOY
from tests.support.fleet import Fleet, freeze, thaw
from tests.support.origins import Folder
from tests.support.samba import program
from tests.support.tokens import secret, write_tokens
from tests.support.waiting import background, until
from tests.support.web import fetch
from warmside import LimitReached, Unavailable
from warmside.v1 import status_pb2 as pb
from warmside_server.status import history
from warmside_server.status.alerts import alerts_of

pytestmark = pytest.mark.long

MARKUP = "<img src=x onerror=alert(1)>"
FILM, HIDDEN = f"free/{MARKUP}.mp4", "paid/hidden.mp4"
TOKENS = {
    "admin": "admin = true",
    "app": 'namespaces = {"*" = "write"}',
    "guest": 'monitor = true\npaths = {free = "read"}',
}


@pytest.fixture(scope="module")
def busy(postgres):
    """A fleet after a known amount of work."""
    with Fleet(postgres) as fleet:
        tokens = write_tokens(fleet.folder / "tokens.toml", TOKENS)
        fleet.first, fleet.second = fleet.servers({}, {}, tokens_file=tokens, lease=10, hot_views=2, max_streams=1)
        fleet.a = fleet.sidecar(fleet.first, token=secret("admin"), host_name=f"a{MARKUP}")
        fleet.b = fleet.sidecar(fleet.second, token=secret("admin"), host_name="b")
        a, b = fleet.a.client(fallback_after=10), fleet.b.client(fallback_after=10)
        a.get_or_compute("private key", lambda: "answer", cost=0.25)
        assert [b.get_entry("private key").source for _ in range(301)] == ["redis", *["memory"] * 300]
        assert b.get("absent") is None
        for path in (FILM, HIDDEN):
            Folder(fleet.origin).write(path, b"film")
        for path in (FILM, FILM, HIDDEN):
            b.files.open(path).close()
        until(lambda: b.files.stat(FILM).source == "disk")
        with b.files.open(FILM) as file:
            file.read()
        assert (a.acquire_slot("kim").granted, b.acquire_slot(MARKUP).position) == (True, 1)
        with pytest.raises(LimitReached), b.files.stream(HIDDEN, "lee"):
            pass
        until(lambda: status_of(fleet.first)["total"]["computations_saved"] == "301")
        yield fleet


def status_of(server, name="admin"):
    return json.loads(server.http("/status.json", secret(name))[1])


def samples_of(node):
    families = text_string_to_metric_families(node.http("/metrics", secret("admin"))[1])
    return {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}


def delay_a_write(fleet):
    """By host a, which the server then names as slow for a minute."""
    freeze(fleet.a.child)
    write = background(fleet.b.client("other").invalidate, tags=["any"])
    time.sleep(0.5)
    thaw(fleet.a.child)
    write.result(30)


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=program("chromium")).new_page()
        expect.set_options(timeout=30_000)
        page.faults, page.requests = [], []
        page.on("pageerror", lambda error: page.faults.append(error))
        page.on("dialog", lambda dialog: page.faults.append(dialog))
        page.on("request", lambda request: page.requests.append((request.method, request.url)))
        yield page
        assert not page.faults


def test_the_page(busy, page):
    url = f"http://{busy.first.child.addresses['http']}/"
    page.goto(url)
    for token, answer in (("wrong", "That token was refused"), (secret("admin"), "Live")):
        page.fill("#token", token)
        page.click("button")
        expect(page.locator("#live")).to_have_text(answer)
    for place, text in {
        "summary": "2 hosts, 2 servers",
        "figures": re.compile("Hit ratio99.3%.*Computations saved301.*Cost saved75.25"),
        "hosts": re.compile(rf"a{re.escape(MARKUP)}.*\d s.*of 16 MiB"),
        "files": f"{FILM}3b",
        "slots": f"1 of 1 taken1 waiting {MARKUP}",
        "stores": re.compile("upRedis.*upPostgres.*upOrigin"),
        "events": f"hot content detectedb{FILM}",
        "alerts": "1 of 1 slots are taken",
        "ratio": re.compile(r"Memory 9\d\.\d%"),
        "latency": re.compile(r"Memory [\d.]+ .s"),
    }.items():
        expect(page.locator(f"#{place}")).to_contain_text(text)
    delay_a_write(busy)
    expect(page.locator("#slow")).to_be_visible()
    expect(page.locator("#slow")).to_contain_text(f"a{MARKUP}{busy.first.address}")
    assert page.locator("img").count() == 0
    assert all(method == "GET" and address.startswith(url) for method, address in page.requests)

    busy.a.client().events.publish("content_added", "free/news")
    expect(page.locator("#events")).to_contain_text("free/news")

    backgrounds = set()
    for scheme, width in (("light", 1280), ("dark", 400)):
        page.emulate_media(color_scheme=scheme)
        page.set_viewport_size({"width": width, "height": 800})
        backgrounds.add(page.evaluate("getComputedStyle(document.body).backgroundColor"))
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert len(backgrounds) == 2


def test_the_status_obeys_the_rights(busy):
    assert [busy.first.http("/status.json", token)[0] for token in (None, secret("app"))] == [401, 401]
    assert fetch(f"http://{busy.first.child.addresses['http']}/status.json", method="POST").status == 405
    whole, part = (status_of(busy.second, name) for name in ("admin", "guest"))
    assert ([file["path"] for file in part["hot_files"]], part["queue"], whole["queue"]) == ([FILM], [], [MARKUP])
    assert (HIDDEN in str(whole), HIDDEN in str(part)) == (True, False)
    assert complaint(warmside("status", "-a", busy.first.address, env={"WARMSIDE_TOKEN": secret("app")}), 4)


def test_the_status_in_a_terminal(busy):
    printed = output(warmside("status", "-a", busy.a.address))
    for line in (
        "INFO: 1 of 1 slots",
        "Saved: 301 computations",
        "redis +up",
        r"\nb +127.* s +99.7%",
        r"\n3 +free/.* b\n",
    ):
        assert re.search(line, printed), printed
    assert len(printed_json(warmside("status", "--json", "-a", busy.b.address))["hosts"]) == 2


def test_metrics_count_what_happened_and_hold_no_users_text(busy):
    expected = {
        busy.b: {
            ("hits_total", "memory"): 300,
            ("hits_total", "redis"): 1,
            ("misses_total",): 1,
            ("tier_misses_total", "memory"): 2,
            ("saved_cost_total",): 75.25,
            ("promotions_total",): 1,
            ("promotions_read_again_total",): 1,
            ("file_opens_total", "disk"): 1,
            ("file_read_bytes_total", "disk"): 4,
            ("tier_max_bytes", "memory"): 16 << 20,
        },
        busy.second: {
            ("streams", "active"): 1,
            ("streams", "queued"): 1,
            ("streams_refused_total",): 1,
            ("origin_state", "up"): 1,
            ("hot_files",): 1,
            ("tier_max_bytes", "redis"): 2 << 30,
        },
    }
    for node, figures in expected.items():

        def shown(node=node, figures=figures):
            samples = samples_of(node)
            return {(name, *labels): samples[(f"warmside_{name}", *labels)] for name, *labels in figures}

        until(lambda figures=figures, shown=shown: shown() == figures or print(shown()), 10)
    for node in busy.nodes:
        text = node.http("/metrics", secret("admin"))[1]
        assert not re.search("private|img|hidden|kim", re.sub("warmside_slow_host_seconds.*", "", text))
        output(run(program("promtool"), "check", "metrics", stdin=text.encode()))
    assert samples_of(busy.b)["warmside_read_seconds_count", "memory"] >= 1
    assert samples_of(busy.first)["warmside_invalidation_wait_seconds_count",] >= 1


def test_the_rules_and_the_dashboard_ask_for_real_metrics(busy, tmp_path):
    output(run(program("promtool"), "test", "rules", DEPLOY / "prometheus/alerts_test.yml"))
    groups = yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"]
    rules = [rule for group in groups for rule in group["rules"]]
    panels = json.loads((DEPLOY / "grafana/dashboard.json").read_text())["panels"]
    queries = [re.sub(r"\$__\w+", "5m", target["expr"]) for panel in panels for target in panel["targets"]]
    as_rules = {"groups": [{"name": "all", "rules": [{"record": f"q{n}", "expr": q} for n, q in enumerate(queries)]}]}
    (tmp_path / "rules.yml").write_text(json.dumps(as_rules))
    output(run(program("promtool"), "check", "rules", tmp_path / "rules.yml"))

    delay_a_write(busy)
    texts = (node.http("/metrics", secret("admin"))[1] for node in (busy.first, busy.a))
    real = [each for text in texts for family in text_string_to_metric_families(text) for each in family.samples]
    for query in (*queries, *(rule["expr"] for rule in rules)):
        grouped = {label for labels in re.findall(r"by \((.*?)\)", query) for label in labels.split(", ")} - {
            "instance"
        }
        for name, label, values in re.findall(r'(warmside_\w+)(?:\{(\w+)=~?"(.*?)"\})?', query) or pytest.fail(query):
            found = [each.labels for each in real if each.name == name and grouped <= each.labels.keys()]
            assert found, query
            assert not label or set(values.split("|")) <= {labels[label] for labels in found}, query
    documented = set(re.findall(r"`(\w+)[`{]", (DEPLOY.parent / "docs/monitoring.md").read_text()))
    names = {re.sub("^warmside_|_(bucket|count|sum)$", "", each.name) for each in real if "warmside" in each.name}
    assert names <= documented


def test_the_page_has_the_alerts_of_prometheus():
    def alerts(beyond):
        state = "down" if beyond else "degraded"
        stores = [pb.Dependency(name=name, state=state) for name in ("origin", "redis", "postgres")]
        status = pb.GetStatusResponse(
            servers=[pb.ServerStatus(dependencies=stores)],
            hosts=[pb.HostStatus(disk_fill=0.95 + beyond / 100)],
            slow_hosts=[pb.SlowHost(delay_seconds=1 + beyond / 100)],
            history=[pb.Activity(file_hits=70 - beyond, file_misses=30 + beyond)],
            slots={"limit": 100, "active": 90 + beyond, "queued": 20 + beyond},
        )
        return {alert.name: alert.severity for alert in alerts_of(status)}

    rules = yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"][0]["rules"]
    assert (alerts(0), alerts(1)) == ({}, {rule["alert"]: rule["labels"]["severity"] for rule in rules})


def test_a_senseless_report_spoils_no_sum():
    sound = pb.Activity(tiers=[{"tier": "TIER_MEMORY", "hits": 1}], cost_saved=5)
    senseless = pb.Activity(tiers=[{"tier": 99, "hits": 7}], cost_saved=float("nan"), seconds_saved=float("inf"))
    assert history.summed([sound, senseless]) == sound


def health_of(node, name):
    """Over HTTP and over gRPC."""
    status = HealthStub(node.channel()).Check(HealthCheckRequest(service=name), timeout=10).status
    return node.http(f"/health/{name}")[0], status == HealthCheckResponse.SERVING


@pytest.mark.breaks_stores
def test_health_tells_the_dependencies_apart_and_a_sidecar_with_files_stays_ready(fleet):
    (to_redis, redis_url), to_postgres = fleet.redis_proxy(), fleet.proxy(fleet.postgres.port)
    server = fleet.server(redis=redis_url, postgres=fleet.postgres_url_through(to_postgres), log_format="json")
    stocked, empty = fleet.sidecars(server, server, log_format="json")
    Folder(fleet.origin).write("film", b"film")
    stocked.client().files.warm("film")
    up, down = (200, True), (503, False)
    assert [health_of(server, name) for name in ("redis", "postgres", "origin")] == [up] * 3
    assert server.http("/health/other")[0] == 404
    with pytest.raises(grpc.RpcError):
        health_of(server, "other")

    to_redis.refusing = True
    to_redis.cut()
    fleet.origin.rename(fleet.folder / "away")
    with pytest.raises(Unavailable):
        empty.client().files.stat("film")
    until(lambda: (health_of(server, "redis"), health_of(server, "origin")) == (down, down))
    assert (health_of(server, "postgres"), server.is_ready(), empty.is_ready()) == (up, True, True)
    critical = {alert["name"] for alert in status_of(server)["alerts"] if alert["severity"] == "critical"}
    assert critical == {"WarmsideRedisDown", "WarmsideNasUnreachable"}
    assert server.metric("warmside_origin_errors_total") >= 1

    to_postgres.refusing = True
    to_postgres.cut()
    until(lambda: health_of(server, "postgres") == health_of(stocked, "server") == down and not empty.is_ready())
    # Its sidecars' leases can end before its own, and it counts a lapse only at its next step.
    until(lambda: not server.is_ready() and server.metric("warmside_lease_lapses_total") >= 1)
    assert (stocked.is_ready(), health_of(stocked, "disk")) == (True, up)
    assert "WarmsidePostgresDown" in str(status_of(server)["alerts"])
    with stocked.client().files.open("film") as file:
        assert file.read() == b"film"
    for node in (server, stocked):
        records = [json.loads(line) for line in node.child.output().splitlines()]
        assert {(record["role"], "warning") for record in records} <= {
            (each["role"], each["level"]) for each in records
        }
        assert records[0].keys() == {"time", "level", "role", "logger", "message"}


def test_an_answer_that_comes_too_late_is_no_error_but_a_bug_is():
    program = """if True:
        import logging
        from grpc._cython.cygrpc import ExecuteBatchError
        from warmside_common.process import logs
        logs.configure("server", "info", "json")
        for error in (ExecuteBatchError("too late"), KeyError("a bug")):
            logging.getLogger("grpc._cython.cygrpc").error("failed", exc_info=error)
    """
    [line] = run(sys.executable, "-c", program).stderr.splitlines()
    assert json.loads(line)["exception"] == "KeyError: 'a bug'"


def test_the_demo_can_stay_up_with_traffic(tmp_path):
    (tmp_path / "film").write_text("film")
    with subprocess.Popen(
        [SCRIPTS / "warmside", "demo", "--keep", tmp_path], stdout=subprocess.PIPE, text=True
    ) as demo:
        try:
            url, _, token = next(line.split()[-1] for line in demo.stdout if "status page" in line).partition("#token=")
            status = partial(fetch, f"{url}status.json", {"Authorization": f"Bearer {token}"})
            until(lambda: int(json.loads(status().body)["total"]["computations"]) > 3)
        finally:
            demo.send_signal(signal.SIGTERM)
        assert "Done in" in demo.stdout.read()
    assert demo.returncode == 0
