"""`warmside demo`: two hosts on this machine, with every step measured and checked."""

import sysconfig
import time
from contextlib import suppress
from pathlib import Path

from warmside.wire.paths import local_path
from warmside_cli.console.output import printable
from warmside_cli.demo import traffic
from warmside_cli.demo.files import choose_files, show_files, show_promotion, show_slots
from warmside_cli.demo.steps import step
from warmside_cli.demo.two_hosts import SLOTS, two_hosts
from warmside_cli.demo.values import ANSWER_SECONDS, CALLERS, show_coherence, show_stampede
from warmside_cli.local.child import interrupted_by_signals
from warmside_cli.local.engines import check_installed


def run(folder: Path | None, keep: bool = False) -> None:
    check_installed()
    origin = local_path(folder or sysconfig.get_path("stdlib"))
    paths = choose_files(origin)
    print("Starting Valkey, Postgres, two servers, and a sidecar each for hosts A and B ...", flush=True)
    started = time.perf_counter()
    with interrupted_by_signals(), two_hosts(origin) as ((a, b), page):
        step("ready", "", time.perf_counter() - started)
        print(f"\nFiles from {printable(str(origin))}")
        show_files(a, origin, paths)
        print("\nA file that B's viewers make hot")
        show_promotion(b, paths[0])
        print(f"\nA queue for the fleet's {SLOTS} stream slots")
        show_slots(a, b, paths[0])
        print("\nA value, written on one host and read at once on the other")
        show_coherence(a, b)
        print(f"\nA stampede: {CALLERS} callers on both hosts want one answer that takes {ANSWER_SECONDS} s to make")
        show_stampede(a, b)
        if keep:
            print(f"\nThe status page is at {page}\nOr: warmside status -a {a._connection.address.name}")
            print("Ctrl-C stops it.", flush=True)
            with suppress(KeyboardInterrupt):
                traffic.run([a, b], paths)
    print(f"\nDone in {time.perf_counter() - started:.1f} s. Next: warmside up")
