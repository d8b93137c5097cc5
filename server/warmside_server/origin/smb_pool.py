"""Runs blocking SMB calls on threads, each call with a connection of its own."""

import asyncio
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import asynccontextmanager
from typing import Any, TypeVar

from warmside.errors import PathUnavailable, Unavailable
from warmside.wire.clock import now
from warmside_server.origin.adapter import ANSWERS, MAX_CALLS
from warmside_server.origin.smb_session import Share, SmbSession

T = TypeVar("T")

_MAX_IDLE = 8
_TRUSTED_SECONDS = 1.0
_ECHO_SECONDS = 0.25


class SmbPool:
    def __init__(self, share: Share) -> None:
        self._share = share
        self._threads = ThreadPoolExecutor(MAX_CALLS, "smb")
        self._idle: list[tuple[SmbSession, float]] = []
        """Each with the time of its last answer. The most recent is last."""

    def close(self) -> None:
        self._drop_idle()
        self._threads.shutdown(wait=False, cancel_futures=True)

    async def run(self, work: Callable[[SmbSession], T]) -> T:
        if session := await self._live_session():
            try:
                return await self._attempt(session, work)
            except PathUnavailable:
                raise
            except Unavailable:
                pass  # The connection may have died just now, so try a new one.
        return await self._attempt(SmbSession(self._share), work)

    @asynccontextmanager
    async def dedicated(self) -> AsyncIterator[Callable[[Callable[[SmbSession], Any]], "asyncio.Future[Any]"]]:
        """Yield a function that runs calls on one new connection, which ends with the block."""
        session, running = SmbSession(self._share), set[Future[Any]]()

        def run(work: Callable[[SmbSession], Any]) -> "asyncio.Future[Any]":
            running.add(job := self._threads.submit(work, session))
            job.add_done_callback(running.discard)
            return asyncio.wrap_future(job)

        try:
            yield run
        finally:
            session.close()
            for job in list(running):  # It may still have been connecting.
                job.add_done_callback(lambda _: session.close())

    async def _live_session(self) -> SmbSession | None:
        """A firewall may drop an idle connection without a word, so one that has rested must answer an echo first."""
        if not self._idle:
            return None
        session, last_answer = self._idle.pop()
        if now() < last_answer + _TRUSTED_SECONDS:
            return session
        try:
            async with asyncio.timeout(_ECHO_SECONDS):
                await self._on_thread(session, SmbSession.echo)
        except Exception:
            self._drop_idle()
            return None
        return session

    async def _attempt(self, session: SmbSession, work: Callable[[SmbSession], T]) -> T:
        try:
            result = await self._on_thread(session, work)
        except ANSWERS:
            self._give_back(session)
            raise
        self._give_back(session)
        return result

    async def _on_thread(self, session: SmbSession, work: Callable[[SmbSession], T]) -> T:
        running = self._threads.submit(work, session)
        try:
            return await asyncio.wrap_future(running)
        except ANSWERS:
            raise
        except BaseException:
            session.abort()
            running.add_done_callback(lambda _: session.close())
            raise

    def _give_back(self, session: SmbSession) -> None:
        self._idle.append((session, now()))
        if len(self._idle) > _MAX_IDLE:
            self._idle.pop(0)[0].close()

    def _drop_idle(self) -> None:
        while self._idle:
            self._idle.pop()[0].close()
