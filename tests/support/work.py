"""Computations that a test can hold and let go."""

import threading
import time
from contextlib import contextmanager
from unittest import mock

from tests.support.waiting import until
from warmside._sync.claim import Claim
from warmside._sync.crowds import Place


class Work:
    """Counts its runs, waits until it is told to finish, and then returns or raises its outcome."""

    def __init__(self, outcome):
        self._outcome = outcome
        self._started = []
        self._may_finish = threading.Event()

    @property
    def runs(self):
        return len(self._started)

    def __call__(self):
        self._started.append(1)
        assert self._may_finish.wait(100)
        if isinstance(self._outcome, BaseException):
            raise self._outcome
        return self._outcome

    def wait_until_running(self):
        until(lambda: self.runs)

    def finish(self):
        self._may_finish.set()
        return self


def never():
    raise AssertionError("this must not be computed")


def wait_for_expiry(cache, key):
    until(lambda: cache.get(key) is None)
    # A copy expires a little sooner than the store's entry.
    until(lambda: key not in cache.iter_keys())
    expired = time.monotonic()
    until(lambda: time.monotonic() > expired + 0.005)


@contextmanager
def waiters():
    """The calls in this process that have been told to wait for somebody else. It only looks on."""
    waiting, followers, receive, follow = set(), set(), Claim.receive, Place.follow

    def receiving(claim):
        if not (response := receive(claim)).verdicts:
            waiting.add(threading.get_ident())
        return response

    def following(place, max_wait):
        followers.add(follower := (threading.get_ident(), place._crowd))
        try:
            return follow(place, max_wait)
        finally:
            followers.discard(follower)

    class Waiting:
        def __len__(self):
            return len(waiting | {thread for thread, crowd in list(followers) if crowd.is_waiting})

    with mock.patch.object(Claim, "receive", receiving), mock.patch.object(Place, "follow", following):
        yield Waiting()
