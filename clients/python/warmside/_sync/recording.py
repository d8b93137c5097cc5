# Generated from _async/recording.py by `make generate`. Do not edit.
"""A memoized generator's first run, which passes each chunk on and stores the whole at the end."""

import copy
import logging
import sys
import weakref
from collections.abc import Generator, Iterator, Callable
from contextlib import closing
from functools import partial
from typing import Any

from warmside import _blocking_io as io
from warmside._sync.claim import Claim
from warmside._compute.plan import warn_not_stored
from warmside._compute.reentry import Computation
from warmside.errors import InvalidArgument
from warmside.results import Result
from warmside.wire.clock import now
from warmside.wire.limits import MAX_VALUE_BYTES

log = logging.getLogger("warmside")

MAX_PAUSE_SECONDS = 5.0
"""A reader that has not asked for a chunk in this time counts as gone, if another caller is waiting."""
_CHECK_SECONDS = 1.0
_MAX_CHUNKS = 250_000
_MAX_BYTES_IN_MEMORY = 3 * MAX_VALUE_BYTES

Chunks = Generator[Any, None, None]


def replay(chunks: list[Any]) -> Chunks:
    for chunk in chunks:
        yield chunk


def collect(function: Callable[[], Chunks]) -> list[Any]:
    with closing(function()) as chunks:
        return [copy.deepcopy(chunk) for chunk in chunks]


class Recording:
    """An iterator, and not a generator, because it must end its claim even if it is closed before its first chunk."""

    def __init__(
        self, claim: Claim, computation: Computation, key: str, source: Chunks, fallback: Result[Any] | None
    ) -> None:
        claim.share()
        self._claim = claim
        self._computation = computation
        self._key = key
        self._source = source
        self._fallback = fallback
        self._chunks: list[Any] = []
        self._bytes = 0
        self._seconds = 0.0
        self._paused_at: float | None = now()
        self._end_claim = weakref.finalize(self, claim.close)
        self._end_claim.atexit = False
        self._watch()

    def __iter__(self) -> Iterator[Any]:
        return self

    def __next__(self) -> Any:
        if not self._end_claim.alive:
            return next(self._source)
        self._paused_at, began = None, now()
        try:
            with self._computation:
                chunk = next(self._source)
        except StopIteration as end:
            self._store(self._seconds + now() - began, getattr(end, "value", None))
            raise
        except Exception as error:
            if not self._fall_back(error):
                raise
            return next(self._source)
        except io.CANCELLATIONS:
            try:
                self._claim.give_up([self._key])
            finally:
                self._end()
            raise
        except BaseException:
            self._end()
            raise
        self._paused_at = now()
        self._seconds += self._paused_at - began
        self._keep(chunk)
        return chunk

    def close(self) -> None:
        self._end()
        self._source.close()

    def _keep(self, chunk: Any) -> None:
        try:
            self._chunks.append(copy.deepcopy(chunk))  # The reader or the generator may change it.
            self._bytes += sys.getsizeof(chunk)
            if self._bytes > _MAX_BYTES_IN_MEMORY or len(self._chunks) > _MAX_CHUNKS:
                raise InvalidArgument(f"a stream has at most 16 MiB, in at most {_MAX_CHUNKS:,} chunks")
        except Exception as error:
            warn_not_stored([self._key], error)
            try:
                self._claim.release_unstorable([self._key])
            finally:
                self._end()

    def _store(self, seconds: float, returned: Any) -> None:
        try:
            if returned is not None:
                warn_not_stored([self._key], InvalidArgument("a generator's return value cannot be replayed; yield it"))
                self._claim.release_unstorable([self._key])
                return
            _, refused = self._claim.store({self._key: self._chunks}, seconds)
            if refused:
                self._claim.release(refused, "store_if refused its result")
        finally:
            self._end()

    def _fall_back(self, error: Exception) -> bool:
        """Go on with the old chunks, if there are any, and if the reader has had no new one."""
        try:
            unchanged = self._claim.release([self._key], f"it raised {type(error).__name__}")
            if not (unchanged and self._fallback) or self._chunks:
                return False
        finally:
            self._end()
        log.warning("computing %r failed, so its old value is used", self._key, exc_info=error)
        self._source = replay(self._fallback.value)
        return True

    def _end(self) -> None:
        self._timer.cancel()
        self._end_claim()
        self._chunks = []

    def _watch(self) -> None:
        # A weak reference, so that a recording that its reader has dropped ends at once.
        self._timer = io.Timer(_CHECK_SECONDS, partial(Recording._check_reader, weakref.ref(self)))

    @staticmethod
    def _check_reader(reference: "weakref.ref[Recording]") -> None:
        if (self := reference()) is None or not self._end_claim.alive:
            return
        paused_at = self._paused_at
        if paused_at is None or now() - paused_at < MAX_PAUSE_SECONDS or self._claim.offer([self._key]):
            self._watch()
