"""`make faults`: random operations under random faults, checked against the promises. See docs/promises.md."""

import argparse
import io
import os
import random
import shutil
import statistics
import subprocess
import sys
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, redirect_stdout
from itertools import islice, pairwise

from tests.benchmarks.report import table
from tests.faults import checker, history
from tests.faults.history import now
from tests.faults.languages import BUILDERS
from tests.faults.nemesis import UNUSUAL, faults_for
from tests.faults.worker import PROBES
from tests.faults.world import MUTANTS, MUTANTS_IN_LANGUAGES, STREAM_LIMIT, World
from tests.support.engines import Cluster, Sentinel, Yard
from tests.support.fleet import Fleet

_OWN_MOUNTS = "FAULTS_HAVE_OWN_MOUNTS"
_LEASES_IN_A_FAULT = 1.5
_CALM_SECONDS = 1.0
_SHOWN = 5
_REDIS = {"plain": lambda yard: None, "sentinel": Sentinel, "cluster": lambda yard: Cluster(yard).with_replicas()}


def main():
    parser = argparse.ArgumentParser(prog="make faults ARGS=", description=__doc__)
    parser.add_argument(
        "--seed", type=int, default=random.randrange(10**6), help="fixes the faults, but not the timing"
    )
    parser.add_argument("--faults", type=int, default=30, help="how many, each kind in turn")
    parser.add_argument("--only", action="append", default=[], metavar="TEXT", help="faults with this in their name")
    parser.add_argument("--lease", type=float, default=3)
    parser.add_argument("--redis", choices=_REDIS, default="plain")
    parser.add_argument("--app", action="append", default=[], choices=BUILDERS, help="add an app in this language")
    parser.add_argument(
        "--mutant", choices=MUTANTS | MUTANTS_IN_LANGUAGES, help="remove a safeguard, to see the checker fail"
    )
    parser.add_argument("--keep", metavar="FOLDER", help="copy the logs and the history there")
    options = parser.parse_args()
    if (language := MUTANTS_IN_LANGUAGES.get(options.mutant)) and language not in options.app:
        parser.error(f"that mutant needs --app {language}")
    enter_own_mounts()
    print(f"Seed {options.seed}", flush=True)
    with ExitStack() as stack:
        yard = Yard(stack)
        ssd = small_disk(yard)
        stack.enter_context(redirect_stdout(io.StringIO()))  # A fleet prints its logs at its end.
        fleet = stack.enter_context(Fleet(yard.postgres(), _REDIS[options.redis](yard)))
        world = World(fleet, options.seed, options.lease, ssd, options.mutant, sorted(set(options.app)))
        if options.keep:
            stack.callback(keep, world.fleet.folder, options.keep)
        episodes = list(torment(world, options))
        operations = world.finish()
    violations = list(checker.check(operations, STREAM_LIMIT))
    violations += [(f"no {kind} ever worked", []) for kind in checker.unexercised(operations)]
    readers = {each.host.partition("-")[0] for each in operations if each.kind == "get" and each.value}
    violations += [(f"no read in {language} ever hit", []) for language in set(options.app) - readers]
    report(operations, episodes, violations)
    sys.exit(bool(violations))


def enter_own_mounts():
    """A disk that can be filled is a small tmpfs, which nobody else should get to see."""
    unshare = ["unshare", "--mount", *["--map-root-user"] * bool(os.geteuid())]
    if _OWN_MOUNTS in os.environ or not shutil.which("unshare"):
        return
    if not subprocess.run([*unshare, "true"], capture_output=True).returncode:
        os.execvpe("unshare", [*unshare, *sys.orig_argv], os.environ | {_OWN_MOUNTS: "1"})


def small_disk(yard):
    folder = yard.folder()
    if _OWN_MOUNTS in os.environ:
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=48m", "ssd", folder], check=True)
        yard.stack.callback(subprocess.run, ["umount", "--lazy", folder])
    return folder


def keep(folder, destination):
    os.makedirs(destination, exist_ok=True)
    for path in (*folder.glob("*.log"), *folder.glob("*.journal")):
        shutil.copy(path, destination)


def torment(world, options):
    """For each fault: its name, the host that it took out, when it began, and when all had been well for a while."""
    chance, faults = random.Random(options.seed), faults_for(world)
    names = [name for name in faults if any(text in name for text in options.only or [""])]
    if not names:
        sys.exit(f"No such fault here. There are: {', '.join(faults)}")
    for name in UNUSUAL.keys() - faults.keys():
        print(f"Left out: {name}, which needs {UNUSUAL[name]}", file=sys.stderr)
    rounds = (name for _ in range(options.faults) for name in chance.sample(names, len(names)))
    world.wait_until_well()
    time.sleep(_CALM_SECONDS)
    for number, name in enumerate(islice(rounds, options.faults), start=1):
        print(f"{number:4} {now():.1f} {name}", file=sys.stderr)
        began, victim = now(), None
        for victim in faults[name](world, chance):  # noqa: B007
            time.sleep(_LEASES_IN_A_FAULT * world.lease)
        world.wait_until_well()
        time.sleep(_CALM_SECONDS)
        hosts = {
            node: app.host for app, sidecar in zip(world.apps, world.sidecars, strict=False) for node in (app, sidecar)
        }
        yield name, hosts.get(victim), began, now()


def report(operations, episodes, violations):
    kinds = Counter(each.kind for each in operations if each.kind != "probe")
    unknown = sum(each.outcome == history.UNKNOWN for each in operations)
    print(f"{kinds.total():,} operations, {unknown:,} of unknown outcome, under {len(episodes)} faults")
    print(", ".join(f"{count:,} {kind}" for kind, count in kinds.most_common()), end="\n\n")
    print(table(("Fault", "Times", "Hits", "Reads", "Writes"), outages(operations, episodes)), end="\n\n")
    for promise, evidence in violations[:_SHOWN]:
        print(promise, *evidence, sep="\n    ")
    counts = Counter(promise for promise, _ in violations)
    print("Violations:", ", ".join(f"{count:,} {promise}" for promise, count in counts.items()) or "none")


def outages(operations, episodes):
    """The longest time without a success on the worst host: its median and its maximum, for each kind of fault."""
    successes, longest = defaultdict(list), defaultdict(lambda: defaultdict(list))
    for each in sorted((each for each in operations if each.kind == "probe"), key=lambda each: each.end):
        successes[each.key, each.host].append(each.end)
    for name, spared, began, ended in episodes:
        for probe in PROBES:
            hosts = (times for (kind, host), times in successes.items() if kind == probe and host != spared)
            spans = ([began, *(time for time in times if began < time < ended), ended] for times in hosts)
            longest[name][probe].append(max(later - earlier for span in spans for earlier, later in pairwise(span)))
    return [
        (name, str(len(gaps["hit"])), *(f"{statistics.median(each):.1f}, {max(each):.1f}" for each in gaps.values()))
        for name, gaps in sorted(longest.items(), key=lambda item: item[0].lower())
    ]


main()
