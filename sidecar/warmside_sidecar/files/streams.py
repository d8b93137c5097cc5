"""Streams: each holds a slot while its caller is connected, and may play one file.

A sidecar that stops leaves the holds of its streams in Postgres. They last for the grace time, like those of a host
that is disconnected, so their URLs go on working and their slots go on counting. Callers resume them at the next one.
"""

import asyncio
import secrets
from collections.abc import AsyncGenerator
from contextlib import ExitStack, aclosing
from dataclasses import dataclass

from warmside.errors import Conflict, LimitReached, Unavailable
from warmside.v1 import files_pb2 as pb
from warmside.v1.entry_pb2 import TIER_DISK, TIER_ORIGIN
from warmside.v1.media_link_pb2 import TakeSlotRequest
from warmside.v1.slots_pb2 import SlotState
from warmside.wire import paths
from warmside.wire.clock import now
from warmside.wire.durations import from_seconds, seconds_in
from warmside_common.files.urls import Grant
from warmside_common.tasks import Tasks, wait_for_event
from warmside_sidecar.disk.files import DiskFiles
from warmside_sidecar.disk.retired import Edition
from warmside_sidecar.files.catalogue import Catalogue
from warmside_sidecar.files.catch_up import CatchUp
from warmside_sidecar.files.copier import Copier
from warmside_sidecar.files.titles import Titles
from warmside_sidecar.slots import SlotLease, SlotLeases, Slots

_KEEPALIVE_SECONDS = 0.5
_RELEASE_ATTEMPTS = 5
_STOP_SECONDS = 1.0
_SHARE_LEFT_AT_A_CRASH = 7 / 8
"""Of the grace time, because a hold is renewed at least eight times in it."""


class _Stream:
    def __init__(self, request: pb.StreamRequest) -> None:
        self.request = request
        self.hold = request.resume.hold or 1 + secrets.randbits(53)
        self.held: SlotLease | None = None
        """Set once the caller has the grant."""
        self.must_release = False
        self.slot = SlotState()
        self.moved = asyncio.Event()
        self.keeping = ExitStack()
        self.edition: Edition | None = None
        self.taking: asyncio.Task[object] | None = None


@dataclass(eq=False, repr=False)
class Streams:
    _host: str
    _slots: Slots
    _slot_leases: SlotLeases
    _catalogue: Catalogue
    _catch_up: CatchUp
    _files: DiskFiles | None
    _copier: Copier
    _titles: Titles
    _tasks: Tasks

    def __post_init__(self) -> None:
        self._releases = Tasks()
        self._open_streams: set[_Stream] = set()
        self._is_stopping = False

    async def stop(self) -> None:
        """End the calls. Those with no grant give up their places while there is still a Link."""
        self._is_stopping = True
        for stream in list(self._open_streams):
            if stream.held:
                stream.must_release = False
                stream.held.ended.set()
            stream.moved.set()
            self._close(stream)
        await self._releases.drain(_STOP_SECONDS)
        await self._releases.cancel()

    async def serve(self, request: pb.StreamRequest) -> AsyncGenerator[pb.StreamResponse, None]:
        self._check_not_stopping()
        stream = _Stream(request)
        self._open_streams.add(stream)
        opening = self._tasks.start(self._resume(stream) if request.HasField("resume") else self._open(stream))
        opening.add_done_callback(lambda _: stream.moved.set())
        try:
            while not opening.done():
                await wait_for_event(stream.moved, _KEEPALIVE_SECONDS)
                stream.moved.clear()
                self._check_not_stopping()
                if stream.slot.id and not opening.done():
                    yield pb.StreamResponse(slot=stream.slot)
            self._check_not_stopping()
            grant, held = opening.result()
            grant.resume_within.CopyFrom(from_seconds(_SHARE_LEFT_AT_A_CRASH * max(0, held.held_until - now())))
            stream.held, stream.must_release = held, True
            yield grant
            while not await wait_for_event(held.ended, held.held_until - now()):
                if now() >= held.held_until:
                    yield pb.StreamResponse(resume_within=from_seconds(0))
                    raise Unavailable("this host has been disconnected for too long, and has stopped its streams")
            if self._is_stopping:
                yield pb.StreamResponse(resume_within=from_seconds(max(0, held.held_until - now())))
            self._check_not_stopping()
            raise Conflict("the stream's slot has been freed")
        finally:
            opening.cancel()
            stream.keeping.close()
            stream.edition = None
            self._close(stream)

    def _check_not_stopping(self) -> None:
        if self._is_stopping:
            raise Unavailable("the sidecar is stopping")

    def _close(self, stream: _Stream) -> None:
        if stream in self._open_streams:
            self._open_streams.remove(stream)
            if stream.must_release:
                self._releases.start(self._release(stream))

    async def _open(self, stream: _Stream) -> tuple[pb.StreamResponse, SlotLease]:
        request = stream.request
        # Checks the file first, so that nobody queues for a missing one.
        file = (await self._catalogue.stat(pb.StatRequest(path=request.path))).file
        take = TakeSlotRequest(user=request.user, holder=request.holder, host=self._host, hold=stream.hold)
        take.path, take.identity, take.may_queue = file.path, file.identity, seconds_in(request.wait) > 0
        sent = now()
        self._check_not_stopping()
        stream.must_release = True
        stream.taking = taking = self._tasks.start(self._slots.take(take))
        taken = await asyncio.shield(taking)
        stream.slot = taken.slot
        held = stream.keeping.enter_context(
            self._slot_leases.holding(taken.slot.id, stream.hold, sent, taken.grace_seconds)
        )
        if not taken.slot.granted:
            await self._wait_for_grant(stream)

        started = now()
        status = await self._catalogue.stat(pb.StatRequest(path=request.path, view=pb.VIEW_RECORD, viewer=request.user))
        grant = await self._keep_edition(stream, status.file, held.id)
        local_path = "" if request.folder else await self._local_path(stream, status)
        self._catalogue.note_opening(status, started, request.user)
        url = (await self._catch_up.signer()).sign(grant)
        return pb.StreamResponse(
            slot=stream.slot, status=status, url=url, local_path=local_path, hold=stream.hold
        ), held

    async def _resume(self, stream: _Stream) -> tuple[pb.StreamResponse, SlotLease]:
        """After an outage the hold is not released, because the caller tries again."""
        grant = stream.request.resume
        try:
            held = stream.keeping.enter_context(await self._slot_leases.resume(grant.slot.id, stream.hold))
        except Conflict:
            stream.must_release = True  # An ended slot counts until its streams are known to have stopped.
            raise
        if grant.local_path and self._files and (cached := await self._files.copy_of(grant.status.file)):
            stream.keeping.enter_context(self._files.protecting(cached))
        await self._keep_edition(stream, grant.status.file, held.id)
        return grant, held

    async def _keep_edition(self, stream: _Stream, file: pb.FileInfo, slot_id: int) -> Grant:
        """Keep the copies that the stream plays, and return the terms of its URL."""
        path = stream.request.path
        if stream.request.folder:
            grant = Grant(path, stream.hold % 10**9, slot_id, folder=True, generation=file.generation)
            stream.edition = await self._titles.edition_of(grant)
        else:
            grant = Grant(path, slot=slot_id, version=file.version)
            stream.edition = Edition({paths.folded(path): file.version})
        if self._files:
            self._files.retired.keep_for(stream.edition)
        return grant

    async def _wait_for_grant(self, stream: _Stream) -> None:
        place, seconds = stream.slot.id, seconds_in(stream.request.wait)
        stream.moved.set()
        try:
            async with asyncio.timeout(seconds), aclosing(self._slots.follow(stream.request.holder)) as states:
                async for state in states:
                    stream.slot = state
                    stream.moved.set()
        except TimeoutError:
            # The caller must not stay queued after the error.
            await self._slots.release(stream.request.holder, stream.hold)
            raise LimitReached(
                f"no slot came free within {seconds:g} s; the position was {stream.slot.position}"
            ) from None
        if not (stream.slot.granted and stream.slot.id == place):
            raise Conflict("the stream's place in the queue was released")

    async def _local_path(self, stream: _Stream, status: pb.FileStatus) -> str:
        if not (self._files and status.tier == TIER_DISK and (cached := await self._files.copy_of(status.file))):
            return ""
        with ExitStack() as protection:
            protection.enter_context(self._files.protecting(cached))
            if await self._files.verify(cached):
                stream.keeping.push(protection.pop_all())
                return str(cached.path)
        status.tier = TIER_ORIGIN
        self._copier.start(status.file)
        return ""

    async def _release(self, stream: _Stream) -> None:
        """If this fails, the hold is no longer renewed, and expires."""
        if taking := stream.taking:
            await asyncio.wait([taking])
            if not taking.cancelled() and isinstance(taking.exception(), LimitReached):
                return
        for _ in range(_RELEASE_ATTEMPTS):
            try:
                await self._slots.release(stream.request.holder, stream.hold)
                return
            except Unavailable:
                await asyncio.sleep(1)
