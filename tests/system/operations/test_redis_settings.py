"""Redis as teams have it: with replicas, backups, limits and ACLs."""

import re
import shutil
import socketserver
import threading
from functools import partial

import pytest
import redis

from tests.support.command import ROOT, complaint, output, run, warmside
from tests.support.samba import program
from tests.support.waiting import together, until
from warmside import LimitReached, Unavailable
from warmside_server.stores.redis.access import COMMANDS

pytestmark = pytest.mark.breaks_stores
MIB = 1 << 20


def replication_id(fleet):
    return fleet.redis.info("replication")["master_replid"]


def keyspaces(fleet):
    return {key.split(b":")[2] for key in fleet.redis.keys("warmside:1:*")} - {b"grace"}


def test_only_a_time_as_a_replica_begins_an_epoch_and_the_old_keys_go(fleet):
    server = fleet.server()
    cache, ids = server.client(), {replication_id(fleet)}
    cache.set_many({f"{number}": number for number in range(1000)})
    fleet.redis.set("warmside:1:another-deployment:marker", 1)
    fleet.redis.config_set("repl-diskless-sync-delay", 0, "repl-backlog-ttl", 1)

    def back_up_and_let_the_backlog_expire():
        login = {"REDISCLI_AUTH": fleet.valkey.password}
        output(run(program("redis-cli"), "-p", fleet.valkey.port, "--rdb", fleet.folder / "backup", env=login))
        ids.add(replication_id(fleet))
        ids.add(until(lambda: (latest := replication_id(fleet)) not in ids and latest))
        fleet.redis.client_kill_filter(_type="normal", skipme=True)

    back_up_and_let_the_backlog_expire()
    assert (len(ids), cache.get("7"), fleet.server().client().get("7")) == (3, 7, 7)

    old, other = keyspaces(fleet), fleet.new_valkey(password=fleet.valkey.password)
    with redis.Redis.from_url(other.url) as primary:
        primary.config_set("repl-diskless-sync-delay", 0)
        primary.set("warmside:1:another-deployment:marker", 1)
        for key in fleet.redis.keys("warmside:1:*:{default}:*"):
            primary.restore(key, 0, fleet.redis.dump(key))
    fleet.redis.config_set("masterauth", other.password)
    fleet.redis.replicaof("127.0.0.1", other.port)
    until(lambda: fleet.redis.info("replication")["master_link_status"] == "up")
    fleet.redis.replicaof("NO", "ONE")
    until(lambda: "of epoch 2" in server.child.output() and cache.set("k", "new"))
    assert cache.get("7") is None
    until(lambda: keyspaces(fleet) & old == {b"another-deployment"})

    back_up_and_let_the_backlog_expire()
    assert cache.get("k") == "new"


@pytest.mark.parametrize("state", ["MISCONF", "NOREPLICAS"])
def test_reads_go_on_while_redis_refuses_writes(fleet, state):
    (fleet.origin / "f").write_text("")
    server = fleet.server()
    cache = fleet.sidecar(server).client(timeout=0.5)
    server.client().set_many({"k": "v", "void": "v"}, tags=["t"])
    server.client().set("k", "v")
    until(lambda: cache.files.record_view("f").views)
    fleet.redis.delete(*fleet.redis.keys("*:t:t"))
    if state == "MISCONF":
        fleet.redis.config_set("stop-writes-on-bgsave-error", "yes", "save", "3600 1")
        shutil.rmtree(fleet.valkey.folder)
        fleet.redis.bgsave()
    else:
        fleet.redis.config_set("min-replicas-to-write", 1)
    until(lambda: server.http("/health/redis")[0] == 503)

    assert (cache.get("k"), cache.get("void"), cache.get_or_compute("new", lambda: 1)) == ("v", None, 1)
    assert (cache.list_keys().keys, cache.files.record_view("f").views) == (["k"], 1)
    with pytest.raises(Unavailable, match=state) as raised:
        cache.set("k", "refused")
    assert raised.type is Unavailable
    result = warmside("doctor", "server", *fleet.server_flags())
    assert (result.returncode, state in result.stdout.decode()) == (1, True)
    fleet.redis.config_set("min-replicas-to-write", 0, "stop-writes-on-bgsave-error", "no")
    until(lambda: server.http("/health/redis")[0] == 200)


def test_the_acl_of_the_docs_is_enough_and_less_shows(fleet):
    rules = re.search(r"ACL SETUSER warmside (.*)", (ROOT / "docs/operations.md").read_text())[1].split()
    set_user = partial(fleet.redis.execute_command, "ACL", "SETUSER", "warmside")
    url = re.sub(r"//.*@", "//warmside:PASSWORD@", fleet.valkey.url)
    set_user(*rules)
    (fleet.origin / "f").write_text("")
    server = fleet.server(redis=url)
    cache = server.client()
    with cache.events.subscribe("stream_started") as events:
        cache.get_or_compute("k", lambda: 1, tags=["t"])
        cache.invalidate("t")
        cache.events.publish("stream_started", "f")
        assert (next(events).path, cache.files.stat("f").views, fleet.redis.acl_log()) == ("f", 1, [])
    for less in (["resetkeys", "~app:*"], ["-@scripting"], ["-rename"]):
        set_user(*less)
        until(lambda: server.http("/health/redis")[0] == 503)
        assert "ACL" in complaint(warmside("server", *fleet.server_flags(redis=url)), 2)
        assert b"ACL that forbids" in warmside("doctor", "server", *fleet.server_flags(redis=url)).stdout
        set_user("reset", *rules)
    until(lambda: server.http("/health/redis")[0] == 200)


def test_the_check_of_access_knows_every_command():
    sources = "".join(
        path.read_text()
        for path in (ROOT / "server/warmside_server/stores/redis").rglob("*.[lp][uy]*")
        if path.suffix != ".pyc"
    )
    used = set(re.findall(r"""(?:call|command)\(\s*['"]([A-Z]+)['"]""", sources)) - {"EVAL"}
    assert used | {"SCAN"} == {command.split()[0] for command in COMMANDS}


@pytest.mark.deployments
@pytest.mark.parametrize("policy", ["allkeys-lru", "noeviction"])
def test_bookkeeping_takes_a_bounded_share(fleet, policy):
    fleet.redis.config_set("maxmemory", 16 * MIB, "maxmemory-policy", policy)
    server, values = fleet.server(lease=10), {f"{number}": bytes(10_000) for number in range(500)}
    cache, text = server.client(), "x" * 16_000
    cache.set_many(values)

    def publish(part):
        for number in range(300):
            cache.events.publish("content_added", f"{part}/{number}", text=text)
            for viewer in range(3):
                cache.events.publish("stream_started", f"{part}/{number}/{viewer}", user="kim")

    together([partial(publish, part) for part in range(4)])
    bookkeeping = [key for key in fleet.redis.keys("warmside:*") if b"{default}" not in key]
    assert sum(fleet.redis.memory_usage(key, samples=0) or 0 for key in bookkeeping) < 3 * MIB
    assert (cache.get_many(values), fleet.redis.info("stats")["evicted_keys"]) == (values, 0)

    if policy == "noeviction":
        fleet.redis.config_set("maxmemory", MIB)
        with pytest.raises(LimitReached):
            cache.set("k", 1)
        before = fleet.redis.info("memory")["used_memory"]
        with cache.events.subscribe("stream_ended") as events:
            for number in range(200):
                cache.events.publish("stream_ended", "f", user=f"{number}", text=text)
                assert next(events).user == f"{number}"
        assert fleet.redis.info("memory")["used_memory"] < before


def test_what_waiting_cannot_mend_stops_the_start(fleet):
    class Redis6(socketserver.StreamRequestHandler):
        """Gives its answer to an INFO with several sections."""

        def handle(self):
            while self.request.recv(1000):
                self.request.sendall(b"-ERR syntax error\r\n")

    old = fleet.stack.enter_context(socketserver.ThreadingTCPServer(("127.0.0.1", 0), Redis6))
    threading.Thread(target=old.serve_forever, daemon=True).start()
    fleet.stack.callback(old.shutdown)
    base = f"redis://:{fleet.valkey.password}@127.0.0.1:{fleet.valkey.port}"
    for url, cause in (
        (f"{base}/99", "no database 99"),
        (f"{base}?decode_responses=True", "decode_responses"),
        (f"{base.replace('redis', 'rediss', 1)}?ssl_ca_certs=/absent.pem", "TLS file"),
        (f"{base}?sokcet_timeout=1", "sokcet_timeout"),
        (f"redis://127.0.0.1:{old.server_address[1]}", "Redis 7.0 or later"),
    ):
        assert cause in complaint(warmside("server", *fleet.server_flags(redis=url)), 2)
