"""The fleet under test: two servers, three hosts and a caller with no sidecar, with a proxy on every link."""

import glob
import itertools
import random
import socket
from contextlib import suppress
from pathlib import Path

import redis

from tests.faults import history
from tests.faults.bystander import Bystander
from tests.faults.languages import BUILDERS
from tests.faults.worker import FILMS, OBJECTS
from tests.support.command import ROOT
from tests.support.waiting import until
from warmside import NotFound
from warmside_cli.local.child import Child
from warmside_cli.local.engines import Valkey

STREAM_LIMIT = 3
MUTANTS = {
    "no-lease-check": "worker",
    "no-wait-for-acknowledgements": "server",
    "no-wait-for-commits": "server",
    "no-fence": "server",
}
"""The Python processes that each is in."""
MUTANTS_IN_LANGUAGES = {f"no-lease-check-in-{language}": language for language in BUILDERS}
FAKETIME = next(iter(glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")), None)


def _lasting_port():
    """Below the ports that the kernel hands out, so that no proxy or connection takes it while its server is down."""
    while True:
        with suppress(OSError), socket.create_server(("127.0.0.1", port := random.randrange(20_000, 32_000))):
            return port


class App:
    """A worker process, which can be started again. `program` is the command of one in another language."""

    def __init__(self, world, address, host, environment, program=None):
        self._program = program
        self._world, self._address, self.host, self._environment = world, address, host, environment
        self._runs, self.python = itertools.count(), world.fleet.python
        self.start()

    def start(self):
        world, run = self._world, next(self._runs)
        journal, seed = world.fleet.folder / f"{self.host}-{run}.journal", f"{world.seed} {self.host} {run}"
        command = [
            *(self._program or [self.python, "-m", "tests.faults.worker"]),
            self._address,
            self.host,
            journal,
            seed,
        ]
        command += [] if self._program else [world.fleet.origin]
        self.child = Child("a worker", command, world.fleet.folder / f"{self.host}.log", environment=self._environment)
        world.fleet.stack.callback(self.child.kill)
        self.child.wait_until(lambda: journal.exists() and journal.stat().st_size)


class World:
    def __init__(self, fleet, seed, lease, ssd, mutant, languages=()):
        self.fleet, self.seed, self.lease, self.ssd, self._mutant = fleet, seed, lease, ssd, mutant
        self.links = {"sidecar to server": [], "server to server": [], "server to Redis": [], "server to Postgres": []}
        self.clocks, self._newcomers = [], itertools.count()
        self.has_plain_redis = isinstance(fleet.valkey, Valkey)
        if not self.has_plain_redis:  # Sentinel and Cluster tell a server where the nodes really are.
            del self.links["server to Redis"]
        for path, content in FILMS.items():
            (fleet.origin / path).write_bytes(content)
        self.servers = [node.ready() for node in [self._launch_server() for _ in range(2)]]
        self.sidecars = [self._sidecar(number) for number in range(3)]
        places = [(node.address, f"host-{number}") for number, node in enumerate(self.sidecars)]
        places.append((self.servers[0].address, "direct"))
        self.apps = [App(self, *place, self._environment("worker")) for place in places]
        for number, language in enumerate(languages):
            self._add_apps_in(language, number)
        self.bystander = Bystander(self)

    def redis(self):
        """A client of one primary."""
        valkey = self.fleet.valkey
        return redis.Redis.from_url(valkey.url) if self.has_plain_redis else until(valkey.primaries)[0].new_client()

    def add_newcomer(self):
        """A server with no proxies, and an app that calls it."""
        self.fleet.environment = self._environment("server")
        server = self.fleet.server(**self._server_settings())
        return server, App(self, server.address, f"newcomer-{next(self._newcomers)}", self._environment("worker"))

    def wait_for_volatile_values(self):
        for sidecar in self.sidecars:
            with sidecar.client("probes", timeout=3 * self.lease) as cache:
                until(lambda cache=cache: cache.set("well", 1), 60)

    def wait_until_well(self):
        for sidecar in self.sidecars:
            with sidecar.client("probes", timeout=3 * self.lease) as cache:
                until(lambda cache=cache: cache.set("well", 1) and cache.increment("well"), 60)
        for server in self.servers:
            until(server.is_ready, 60)
        for part in (*self.servers, *self.sidecars, *self.apps):
            assert part.child.process.poll() is None, part.child.output()

    def finish(self):
        """Stop the apps, read all that is durable once more, and return the history."""
        for app in self.apps:
            app.child.kill()
        operations, cache = history.load(self.fleet.folder.glob("*.journal")), self.servers[0].client("durable")
        keys = {each.key for each in operations if each.kind == "set" and each.key.startswith("durable/")}
        start, found = history.now(), cache.get_many(keys)
        for path in (key for key in keys if key.startswith(OBJECTS)):
            with suppress(NotFound), cache.files.open(path) as file:
                found[path] = file.read()
        names = {key: history.name_in(found[key]) if key in found else None for key in keys}
        return operations + [
            history.Operation("get", key, start, history.now(), history.OK, name) for key, name in names.items()
        ]

    def _add_apps_in(self, language, host):
        """On one host, or on all if it is the mutant, because any of them may get the fault."""
        (folder := self.fleet.folder / language).mkdir()
        is_mutant = self._mutant == f"no-lease-check-in-{language}"
        program = BUILDERS[language](folder, checks_lease=not is_mutant)
        for number in range(len(self.sidecars)) if is_mutant else [host]:
            self.apps.append(App(self, self.sidecars[number].address, f"{language}-{number}", {}, program))

    def _link(self, kind, port):
        self.links[kind].append(proxy := self.fleet.proxy(port, recording=False))
        return proxy

    def _environment(self, role):
        environment = {"PYTHONPATH": str(ROOT)}
        if MUTANTS.get(self._mutant) == role:
            environment = {"PYTHONPATH": f"{Path(__file__).parent / 'mutants'}:{ROOT}", "MUTANT": self._mutant}
        if FAKETIME and role != "worker":
            self.clocks.append(clock := self.fleet.folder / f"clock-{len(self.clocks)}")
            clock.write_text("+0")
            environment |= {
                "LD_PRELOAD": FAKETIME,
                "FAKETIME_TIMESTAMP_FILE": str(clock),
                "FAKETIME_CACHE_DURATION": "1",
            }
            environment |= {
                "FAKETIME_DONT_FAKE_MONOTONIC": "1",
                "FAKETIME_FORCE_MONOTONIC_FIX": "0",
                "NO_FAKE_STAT": "1",
            }
        return environment

    def _launch_server(self):
        fleet, port = self.fleet, _lasting_port()
        redis_url = fleet.valkey.url
        if self.has_plain_redis:
            to_redis = self._link("server to Redis", fleet.valkey.port)
            redis_url = redis_url.replace(f":{fleet.valkey.port}", f":{to_redis.port}")
        fleet.environment = self._environment("server")
        return fleet.launch_server(
            redis=redis_url,
            postgres=fleet.postgres_url_through(self._link("server to Postgres", fleet.postgres.port)),
            listen=f"127.0.0.1:{port}",
            advertise=self._link("server to server", port).address,
            **self._server_settings(),
        )

    def _server_settings(self):
        limits = {"max_streams": STREAM_LIMIT, "slot_grace": 2 * self.lease}
        return {"lease": self.lease, "version_check": 1, "hot_views": 2, **limits}

    def _sidecar(self, number):
        links = [self._link("sidecar to server", server.port) for server in self.servers[:: -1 if number % 2 else 1]]
        self.fleet.environment = self._environment("sidecar")
        # So few entries that copies are evicted to the SSD, and read from there.
        return self.fleet.sidecar(
            links, memory_entries=(1000, 1000, 10)[number], disk_dir=self.ssd / str(number), disk="12MiB"
        )
