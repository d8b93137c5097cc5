"""The faults. Each is a generator: it breaks something, yields for as long as that lasts, and repairs it."""

import asyncio
import errno
import os
import shutil
import signal
import time
from contextlib import ExitStack, aclosing, contextmanager, suppress
from functools import partial

import psutil
import redis

from tests.faults.world import FAKETIME
from tests.support.crowd import Crowd
from tests.support.engines import Standby, Yard
from tests.support.fleet import freeze, kill_tree, slow_down_entries, thaw
from tests.support.waiting import background, until

_CLOCKS, _FULL_DISK = "Wall clocks up to 4 h apart", "SSD full"
UNUSUAL = {_CLOCKS: "libfaketime", _FULL_DISK: "a mount namespace"}
_OVERLOAD_SECONDS = 4
_PARTS = {
    "an app": lambda world: world.apps,
    "a sidecar": lambda world: world.sidecars,
    "a server": lambda world: world.servers,
    "Redis": lambda world: [world.fleet.valkey] if world.has_plain_redis else until(world.fleet.valkey.primaries),
    "Postgres": lambda world: [world.fleet.postgres],
}


def _part(world, random, name):
    return random.choice(_PARTS[name](world))


def _killed(name, world, random):
    part = _part(world, random, name)
    kill_tree(part.child)
    yield part
    part.start()


def _stopped(name, world, random):
    part = _part(world, random, name)
    freeze(part.child)
    family = psutil.Process(part.child.process.pid).children()
    _signal(family, signal.SIGSTOP)
    yield part
    _signal(family, signal.SIGCONT)
    thaw(part.child)


def _signal(processes, number):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(number)


def _busy_link(world, random, kind):
    return random.choice([link for link in world.links[kind] if link.is_in_use()] or world.links[kind])


def _cut(kind, world, random):
    link = _busy_link(world, random, kind)
    link.refusing = True
    link.cut()
    yield
    link.heal()


def _black_holed(kind, world, random):
    link = _busy_link(world, random, kind)
    link.flowing[random.choice(("up", "down"))].clear()
    yield
    link.heal()  # What was sent meanwhile arrives now, late.


def _delayed(kind, world, random):
    link = _busy_link(world, random, kind)
    link.delay = random.uniform(0.05, 0.3)
    yield
    link.heal()


def _flushed(world, random):
    with world.redis() as client, suppress(redis.ReadOnlyError):  # Sentinel may just have made it a replica.
        client.flushall()
    yield


def _from_an_old_snapshot(world, random):
    valkey = world.fleet.valkey
    with world.redis() as client:
        client.save()
    yield
    valkey.child.kill()
    valkey.start()


def _evicting(world, random):
    with world.redis() as client:
        client.config_set("maxmemory", client.info("memory")["used_memory"] - 50_000)
        for number in range(200):
            with suppress(redis.ResponseError):  # It is full, or the key is another node's.
                client.set(f"ballast {number}", bytes(20_000), ex=10)
        yield
        client.config_set("maxmemory", "2gb")


def _failing_over(world, random):
    """To a replica that has fallen behind, while for a time one server still reaches the old primary."""
    fleet, old = world.fleet, world.fleet.valkey
    new = fleet.new_valkey(password=old.password)
    with world.redis() as primary, redis.Redis.from_url(new.url) as replica:
        primary.config_set("repl-diskless-sync-delay", 0)
        replica.config_set("masterauth", old.password)
        replica.replicaof("127.0.0.1", old.port)
        until(lambda: replica.info("replication")["master_link_status"] == "up")
        replica.replicaof("NO", "ONE")
    time.sleep(0.3)
    fleet.valkey, (first, second) = new, random.sample(world.links["server to Redis"], 2)
    first.target = new.port
    first.cut()
    yield
    second.target = new.port
    old.child.kill()
    shutil.rmtree(old.folder)


def _failing_over_on_request(world, random):
    until(partial(world.fleet.valkey.fail_over, random), 60)
    yield


def _first_replica(world, random):
    """It gives the primary a new replication id, which must cost nothing."""
    replica = world.fleet.new_valkey(password=world.fleet.valkey.password)
    with world.redis() as primary, redis.Redis.from_url(replica.url) as client:
        primary.config_set("repl-diskless-sync-delay", 0)
        client.config_set("masterauth", replica.password)
        client.replicaof("127.0.0.1", world.fleet.valkey.port)
        until(lambda: client.info("replication")["master_link_status"] == "up")
    replica.child.kill()
    shutil.rmtree(replica.folder)
    yield


def _refusing_writes(world, random):
    with world.redis() as client:
        client.config_set("min-replicas-to-write", 9)
        yield
        client.config_set("min-replicas-to-write", 0)


@contextmanager
def _postgres_cut_off(world, random):
    links, is_silent = world.links["server to Postgres"], random.random() < 0.5
    for link in links:
        if is_silent:
            link.flowing["up"].clear()
        else:
            link.refusing = True
            link.cut()
    yield
    for link in random.sample(links, len(links)):
        link.heal()


def _outage(lengths, world, random):
    with _postgres_cut_off(world, random):
        yield from [None] * lengths


def _death_in_an_outage(world, random):
    with _postgres_cut_off(world, random):
        yield
        kill_tree((server := random.choice(world.servers)).child)
        yield
    server.start()


def _pause_in_an_outage(world, random):
    with _postgres_cut_off(world, random):
        yield
        yield from _stopped("a server", world, random)
        world.wait_for_volatile_values()
        yield


def _restart_in_an_outage(world, random):
    with _postgres_cut_off(world, random):
        yield
        (server := random.choice(world.servers)).child.stop()
        server.launch()
        world.wait_for_volatile_values()
        yield
    server.ready()


def _pause_and_newcomer_in_an_outage(world, random):
    """The newcomer removes the others while one of them is paused, so neither may resume."""
    with _postgres_cut_off(world, random):
        yield
        for _ in _stopped("a server", world, random):
            server, app = world.add_newcomer()
        yield
    app.child.kill()
    server.child.stop()


def _newcomer_in_an_outage(world, random):
    """Only the newcomer reaches Postgres."""
    with _postgres_cut_off(world, random):
        yield
        server, app = world.add_newcomer()
        yield
    app.child.kill()
    server.child.stop()


def _restarted(world, random):
    world.fleet.postgres.stop()
    world.fleet.postgres.start()
    yield


def _standby_away(world, random):
    """Commits wait, unseen, until it is back. That is for the 2 s in which the writes fail, and a fault's length."""
    with ExitStack() as stack, world.bystander.reading_new_keys():
        standby = Yard(stack).postgres(Standby, primary=world.fleet.postgres)
        with standby.away():
            world.bystander.write(random.choice(world.servers))
            yield
        world.wait_until_well()
        standby.retire()
        time.sleep(world.lease)
    world.bystander.note_settled()


def _overloaded(world, random):
    """A crowd on one host asks for more than a slow Postgres can do, and then for more than the processors can."""

    async def press(sidecar, namespace, keys, rate):
        async with aclosing(Crowd(sidecar, namespace, keys)) as crowd:
            await crowd.offer(crowd.write, rate, _OVERLOAD_SECONDS)

    slow_down_entries(world.fleet, 0.05)
    for load in (("durable", 1, 1000), ("default", 32, 1000)):
        pressing = background(asyncio.run, press(random.choice(world.sidecars), *load))
        yield
        pressing.result()
    slow_down_entries(world.fleet, 0)


def _clocks(world, random):
    """They stay as they are set, through the faults that follow."""
    for clock in world.clocks:
        clock.with_suffix(".new").write_text(f"{random.randint(-7200, 7200):+}")
        clock.with_suffix(".new").replace(clock)
    yield


def _full_disk(world, random):
    with random.choice(world.sidecars).client() as cache:
        cache.files.evict("", all_hosts=False)  # So that it has files to copy, and no room for them.
    with open(world.ssd / "ballast", "wb", buffering=0) as ballast:
        try:
            while True:
                ballast.write(bytes(1 << 16))
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
    yield
    (world.ssd / "ballast").unlink()


def faults_for(world):
    """By name. Those that this machine cannot make are left out."""
    faults = {f"kill -9 of {name}": partial(_killed, name) for name in _PARTS}
    faults |= {f"SIGSTOP of {name}": partial(_stopped, name) for name in _PARTS}
    for how, fault in (("cut", _cut), ("black-holed one way", _black_holed), ("delayed", _delayed)):
        faults |= {f"Link from {kind} {how}": partial(fault, kind) for kind in world.links}
    faults |= {
        "Redis flushed": _flushed,
        "Redis evicting": _evicting,
        "Redis failing over": _failing_over if world.has_plain_redis else _failing_over_on_request,
        "Redis refusing writes": _refusing_writes,
        "Overload": _overloaded,
        "Postgres restarted": _restarted,
        "Postgres's synchronous standby away": _standby_away,
        "Postgres cut off from all servers": partial(_outage, 1),
        "Postgres cut off from all servers for six leases": partial(_outage, 4),
        "Postgres cut off, and a server dies": _death_in_an_outage,
        "Postgres cut off, and a server pauses": _pause_in_an_outage,
        "Postgres cut off, and a server restarts": _restart_in_an_outage,
        "Postgres cut off, and a server pauses while another joins": _pause_and_newcomer_in_an_outage,
        "Postgres cut off, and a server joins": _newcomer_in_an_outage,
    }
    if world.has_plain_redis:
        faults |= {
            "Redis restarted from an old snapshot": _from_an_old_snapshot,
            "Redis gets a replica": _first_replica,
        }
    faults |= {_CLOCKS: _clocks} if FAKETIME else {}
    return faults | ({_FULL_DISK: _full_disk} if os.path.ismount(world.ssd) else {})
