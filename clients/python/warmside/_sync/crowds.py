# Generated from _async/crowds.py by `make generate`. Do not edit.
"""The threads of one client, or its tasks in one event loop, that want the same key, and so need only one Claim stream.

* The first is the *leader*, and asks. The others are *followers*, and wait for it here.
* A follower takes the leader's verdict only if it had joined before the leader asked. Otherwise a write might have
  returned between the leader's read and the follower's call. The later ones stay, and one of them asks again.
* A leader leaves as soon as it has a verdict, before it computes or validates, and the oldest follower leads. So the
  followers wait for a computation in this process as for any other, and learn in the same way that it has failed, has
  hung or was invalidated.
* A follower replaces a leader that has fallen silent, because an interrupt can keep a leader from leaving.
"""

import threading
import weakref
from collections import OrderedDict
from collections.abc import Hashable

from warmside import _blocking_io as io
from warmside.v1.compute_pb2 import VERDICT_KIND_COMPUTE, ClaimResponse, Verdict
from warmside.wire.clock import now
from warmside.wire.transport import forks

_RECHECK_SECONDS = 0.1


class _Crowd:
    def __init__(self, lock: "threading.RLock", max_silence: float) -> None:
        self.lock = lock
        self.max_silence = max_silence
        self.heard_at = now()
        self.leader: Place | None = None
        self.followers: OrderedDict[Place, int] = OrderedDict()
        """Each with the number of the questions that had been asked when it joined."""
        self.questions = 0
        self.is_waiting = False
        """Whether some caller is known to be computing the key."""
        self.failures: int | None = None
        """The key's latest count of failed computations."""


class Place:
    """One caller's place in a crowd. It must `leave` in the end."""

    def __init__(self, crowd: _Crowd, earlier_failures: int | None) -> None:
        self._crowd = crowd
        self._is_answered = False
        self._question = 0
        self.verdict: Verdict | None = None
        """A follower's answer. Without one, it computes without the cache."""
        self.earlier_failures = crowd.failures if earlier_failures is None else earlier_failures
        if crowd.leader:
            self._signal = io.Signal()
            crowd.followers[self] = crowd.questions
        else:
            crowd.leader, crowd.heard_at = self, now()

    @property
    def leads(self) -> bool:
        return self._crowd.leader is self

    @property
    def has_followers(self) -> bool:
        return bool(self._crowd.followers)

    def follow(self, max_wait: float) -> bool:
        """Wait to lead, or for an answer. Returns False if a computation has taken longer than `max_wait`."""
        crowd, deadline = self._crowd, now() + max_wait
        while not (self.leads or self._is_answered):
            if (left := deadline - now()) <= 0 and crowd.is_waiting:
                return False
            self._signal.wait(min(left, crowd.max_silence) if left > 0 else _RECHECK_SECONDS)
            with crowd.lock:
                if self in crowd.followers and now() > crowd.heard_at + crowd.max_silence:
                    self._take_lead()
        return True

    def begin_question(self) -> int:
        """Returns how many followers may take the answer."""
        with self._crowd.lock:
            self._crowd.questions += 1
            self._question, self._crowd.heard_at = self._crowd.questions, now()
            return len(self._crowd.followers)

    def note_response(self, response: ClaimResponse, key: str) -> None:
        crowd, failures = self._crowd, response.failures.get(key)
        with crowd.lock:
            crowd.heard_at = now()
            crowd.is_waiting = all(verdict.kind == VERDICT_KIND_COMPUTE for verdict in response.verdicts)
            if failures is None:
                return
            if crowd.failures is None or failures < crowd.failures:
                for place in crowd.followers:
                    earlier = place.earlier_failures
                    place.earlier_failures = failures if earlier is None else min(earlier, failures)
            crowd.failures = failures

    def share(self, verdict: Verdict | None) -> None:
        crowd = self._crowd
        with crowd.lock:
            crowd.is_waiting = False
            for place in [place for place, questions in crowd.followers.items() if questions < self._question]:
                del crowd.followers[place]
                place.verdict, place._is_answered = verdict, True
                place._signal.send()

    def leave(self) -> None:
        crowd = self._crowd
        with crowd.lock:
            if not self.leads:
                crowd.followers.pop(self, None)
            elif crowd.followers:
                (heir := next(iter(crowd.followers)))._take_lead()
                heir._signal.send()
            else:
                crowd.leader, crowd.is_waiting, crowd.failures = None, False, None

    def _take_lead(self) -> None:
        self._crowd.leader, self._crowd.heard_at = self, now()
        del self._crowd.followers[self]


class Crowds:
    def __init__(self, max_silence: float) -> None:
        self._max_silence = max_silence
        self.after_fork()
        forks.watch(self)

    def after_fork(self) -> None:
        self._lock = threading.RLock()  # The garbage collector can make a dead loop's task leave at any moment.
        self._crowds: weakref.WeakValueDictionary[Hashable, _Crowd] = weakref.WeakValueDictionary()

    def join(self, question: Hashable, earlier_failures: int | None) -> Place:
        forks.notice_fork()
        name = io.current_loop(), question
        with self._lock:
            if (crowd := self._crowds.get(name)) is None:
                crowd = self._crowds[name] = _Crowd(self._lock, self._max_silence)
            return Place(crowd, earlier_failures)
