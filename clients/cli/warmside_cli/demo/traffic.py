"""Traffic for the status page: reads, computations and streams at changing rates."""

import math
import random
import time
from collections import deque
from contextlib import ExitStack, suppress
from functools import partial
from itertools import count

from warmside import Client, Error
from warmside_cli.demo.two_hosts import SLOTS

_PRODUCTS, _PROFILES, _QUESTIONS, _FILES = 6000, 1000, 300, 24
_TICK_SECONDS = 0.05
_TICKS_FOR_A_VIEWER = 40


def _favourite(maximum: int) -> int:
    """A few are chosen far more often than the rest."""
    return int(maximum ** (random.random() ** 1.6)) - 1


def _answer(number: int) -> str:
    time.sleep(0.1)
    return f"answer {number}"


def run(hosts: list[Client], paths: list[str]) -> None:
    """Send traffic until it is interrupted."""
    with ExitStack() as stack:
        durable = [
            stack.enter_context(Client(host._connection.address.name, "durable", enabled=True)) for host in hosts
        ]
        viewers: deque[str] = deque()
        for tick in count():
            host, tide = random.choice(hosts), 1 + math.sin(tick / 200) / 2
            with suppress(Error):
                for _ in range(round(12 * tide)):
                    if host.get(key := f"product:{_favourite(_PRODUCTS)}") is None:
                        host.set(key, random.randbytes(8000), ttl=300)
                if (profiles := random.choice(durable)).get(key := f"profile:{_favourite(_PROFILES)}") is None:
                    profiles.set(key, {"key": key})
                if tick % 5 == 0:
                    question = _favourite(_QUESTIONS)
                    host.get_or_compute(f"answer:{question}", partial(_answer, question), ttl=300, cost=0.02)
                    with host.files.open(paths[_favourite(min(len(paths), _FILES))]) as file:
                        file.read(1 << 16)
                if tick % _TICKS_FOR_A_VIEWER == 0:
                    viewers.append(f"viewer {tick // _TICKS_FOR_A_VIEWER + 1}")
                    host.acquire_slot(viewers[-1])
                    while len(viewers) > (SLOTS + 1) * tide:
                        host.release_slot(viewers.popleft())
            time.sleep(_TICK_SECONDS)
