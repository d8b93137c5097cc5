"""What the parts about files share."""

import os
import random
import statistics
from contextlib import suppress

from tests.support.web import fetch
from warmside_cli.local.child import Child

MIB = 1 << 20
SERVER = {"lease": 3, "version_check": "10s"}


def make_film(fleet, size):
    """Its period is odd, so that no two aligned ranges are alike."""
    period = random.Random(1).randbytes(16 * MIB + 1)
    content = (period * (size // len(period) + 1))[:size]
    with open(fleet.origin / "film", "wb") as film:
        film.write(content)
        film.flush()
        os.fsync(film.fileno())  # Or it would be written back while something is timed.
    return content


def start_web_server(fleet, name, command, url):
    def answers():
        with suppress(OSError):
            return fetch(url, method="HEAD")

    peer = Child(name, command, fleet.folder / f"{name}.txt")
    fleet.stack.callback(peer.kill)
    peer.wait_until(answers)


def p50_and_p99(seconds):
    """In milliseconds."""
    cuts = statistics.quantiles(seconds, n=100, method="inclusive")
    return f"{1000 * cuts[49]:,.2f}, {1000 * cuts[98]:,.2f}"


def leases_lost(sidecar):
    return int(sidecar.metric("warmside_lease_lapses_total"))
