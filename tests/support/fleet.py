"""Real servers and sidecars over real Valkey and Postgres, all stopped at the end."""

import asyncio
import itertools
import os
import secrets
import signal
import sys
import tempfile
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import asyncpg
import grpc
import psutil
import redis

from tests.support import prefork
from tests.support.proxy import Proxy
from tests.support.waiting import until
from warmside import Client
from warmside.wire.address import FAST_SOCKET_NAME
from warmside_cli.local.child import inherited_environment
from warmside_cli.local.engines import Valkey
from warmside_cli.local.service import ANY_PORT, Service, variables_for
from warmside_common.rpc.block_channel import CHANNEL_OPTIONS

LEASE = 1.5
_NO_PROXY = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def sql(url, query, *arguments):
    async def run():
        connection = await asyncpg.connect(url, statement_cache_size=0)
        try:
            return [tuple(row) for row in await connection.fetch(query, *arguments)]
        finally:
            await connection.close()

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(asyncio.run, run()).result()


def new_database(postgres):
    name = f"test_{secrets.token_hex(6)}"
    sql(postgres.url(), f"CREATE DATABASE {name}")
    return postgres.url(name)


def slow_down_entries(fleet, seconds):
    """Postgres then takes that long for each durable key that is written. With 0, it is quick again."""
    body = f"BEGIN PERFORM pg_sleep({seconds}); RETURN NULL; END"
    is_first = not fleet.sql("SELECT to_regproc('public.slow')")[0][0]
    fleet.sql(f"CREATE OR REPLACE FUNCTION public.slow() RETURNS trigger LANGUAGE plpgsql AS '{body}'")
    if is_first:
        events = "INSERT OR UPDATE OF version, expires_at OR DELETE"
        fleet.sql(f"CREATE TRIGGER slow AFTER {events} ON warmside.entries FOR EACH ROW EXECUTE FUNCTION public.slow()")


def freeze(child):
    child.process.send_signal(signal.SIGSTOP)
    threads = list(Path(f"/proc/{child.process.pid}/task").iterdir())
    until(lambda: all(_state(thread) in "TX" for thread in threads))


def _state(thread):
    try:
        return (thread / "stat").read_text().rpartition(")")[2].split()[0]
    except OSError:
        return "X"


def thaw(child):
    child.process.send_signal(signal.SIGCONT)


def kill_tree(child):
    family = psutil.Process(child.process.pid).children(recursive=True)
    child.kill()
    for process in family:
        with suppress(psutil.NoSuchProcess):  # It may end by itself, without its parent.
            process.kill()
    until(lambda: not any(map(is_running, family)))


def room_used(folder):
    return sum(path.stat().st_blocks * 512 for path in folder.rglob("*"))


def is_running(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class ForkedService(Service):
    def __init__(self, role, settings, log):
        self.name, self.log, self.addresses, self._stop_signal = f"the {role}", log, {}, signal.SIGTERM
        (ours, its), errors = prefork.pipe(), log.open("ab")
        self._log_start = errors.tell()
        environment = inherited_environment() | variables_for(settings)
        with open(os.devnull, "rb") as nothing:
            self.process = prefork.Forked([role], environment, "/", nothing, its, errors)
        self.process.stdout = ours


class Node:
    """A server or a sidecar, which can be started again with the same settings."""

    def __init__(self, fleet, role, settings, log):
        self._fleet, self.role, self.settings, self._log = fleet, role, settings, log
        self.environment, self.python = dict(fleet.environment), fleet.python

    def launch(self, **changes):
        self.settings |= changes
        if prefork.enabled and not self.environment and self.python == sys.executable:
            self.child = ForkedService(self.role, self.settings, self._log)
        else:
            self.child = Service(self.role, self.settings, self._log, environment=self.environment, python=self.python)
        self._fleet.stack.callback(self.child.kill)
        return self

    def ready(self):
        self.child.wait_until_ready()
        self.address = self.settings.get("run_dir") or self.child.addresses["grpc"]
        if self.role == "server":
            self.settings["listen"] = self.address
            self.port = int(self.address.rpartition(":")[2])
        return self

    def start(self, **changes):
        return self.launch(**changes).ready()

    def client(self, namespace="default", **options):
        return self._fleet.stack.enter_context(Client(self.address, namespace, **options))

    def target(self, socket=FAST_SOCKET_NAME):
        return self.address if self.role == "server" else f"unix:{self.address / socket}"

    def channel(self, socket=FAST_SOCKET_NAME, options=()):
        """Of grpcio."""
        return self._fleet.stack.enter_context(grpc.insecure_channel(self.target(socket), (*CHANNEL_OPTIONS, *options)))

    def http(self, path, token=None):
        address, headers = (
            self.child.addresses.get("http") or self.settings["http"],
            {"Authorization": f"Bearer {token}"},
        )
        request = urllib.request.Request(f"http://{address}{path}", headers=headers if token else {})
        try:
            with _NO_PROXY.open(request, timeout=10) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            with error:
                return error.code, error.read().decode()

    def metric(self, name):
        return sum(float(line.split()[-1]) for line in self.http("/metrics")[1].splitlines() if line.startswith(name))

    def is_ready(self):
        return self.http("/readyz")[0] == 200


class Fleet:
    def __init__(self, postgres, redis=None):
        """With `redis`, one of tests.support.engines, it uses that, and starts none of its own."""
        self._shared_redis = redis
        self.stack = ExitStack()
        self.postgres = postgres
        self.nodes = []
        self.environment, self.python = {}, sys.executable
        self._numbers = itertools.count()

    def __enter__(self):
        # Not pytest's own folder: its paths are too long for a socket.
        self.folder = Path(self.stack.enter_context(tempfile.TemporaryDirectory(prefix="warmside-")))
        self.origin = self.folder / "origin"
        self.origin.mkdir()
        self.postgres_url = new_database(self.postgres)
        self.valkey = self._shared_redis or self.new_valkey()
        client = self._shared_redis.client() if self._shared_redis else redis.Redis.from_url(self.valkey.url)
        self.redis = self.stack.enter_context(client)
        return self

    def __exit__(self, *exception):
        logs = {path.name: path.read_text(errors="replace") for path in sorted(self.folder.glob("*.log"))}
        self.stack.close()
        for name, text in logs.items():
            print(f"--- {name}\n{text[-4000:]}")
        for name, text in logs.items():
            start = text.find("Traceback")
            assert start < 0, f"{name} has a traceback:\n{text[max(0, start - 300) : start + 4000]}"

    def new_valkey(self, password=None):
        valkey = Valkey(self.folder / f"valkey-{next(self._numbers)}")
        valkey.password = password or valkey.password
        valkey.start()
        self.stack.callback(lambda: valkey.child.kill())
        return valkey

    def proxy(self, port, **options):
        proxy = Proxy(port, **options)
        self.stack.callback(proxy.close)
        return proxy

    def redis_proxy(self):
        """A proxy to Redis, and the URL that leads through it."""
        proxy = self.proxy(self.valkey.port)
        return proxy, self.valkey.url.replace(f":{self.valkey.port}", f":{proxy.port}")

    def postgres_url_through(self, proxy):
        return self.postgres_url.replace(f":{self.postgres.port}", f":{proxy.port}")

    def sql(self, query, *arguments):
        return sql(self.postgres_url, query, *arguments)

    def server_flags(self, **changes):
        """For the command itself."""
        settings = {"redis": self.valkey.url, "postgres": self.postgres_url, "listen": ANY_PORT, "http": ANY_PORT}
        return ["--insecure", *(f"--{name}={value}" for name, value in (settings | changes).items())]

    def servers(self, *each, **shared):
        """One server for each dict of settings, started side by side."""
        return [node.ready() for node in [self.launch_server(**shared | own) for own in each]]

    def launch_server(self, **settings):
        """It asks for no token, unless the settings give it one."""
        defaults = {"redis": self.valkey.url, "postgres": self.postgres_url, "origin": self.origin, "insecure": True}
        return self._launch("server", defaults | {"listen": ANY_PORT, "lease": LEASE, "version_check": 0} | settings)

    def server(self, **settings):
        return self.servers(settings)[0]

    def sidecars(self, *each, **shared):
        """One sidecar for each server, or list of servers, started side by side."""
        nodes = []
        for servers in each:
            number = next(self._numbers)
            listed = ",".join(server.address for server in (servers if isinstance(servers, list) else [servers]))
            folders = {"run_dir": self.folder / f"run-{number}", "disk_dir": self.folder / f"disk-{number}"}
            nodes.append(
                self._launch(
                    "sidecar",
                    {"server": listed, "memory": "16MiB", "disk_floor": 0, "host_name": f"host-{number}", **folders}
                    | shared,
                )
            )
        return [node.ready() for node in nodes]

    def sidecar(self, servers, **settings):
        return self.sidecars(servers, **settings)[0]

    def _launch(self, role, settings):
        node = Node(self, role, {"http": ANY_PORT} | settings, self.folder / f"{role}-{next(self._numbers)}.log")
        self.nodes.append(node)
        return node.launch()
