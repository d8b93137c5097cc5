"""Subscriptions to the fleet's events, and the effects of published events."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from warmside.errors import Unavailable
from warmside.v1 import events_pb2 as pb
from warmside.v1.link_pb2 import CHANGE_KIND_FILE_CHANGED, CHANGE_KIND_FILE_USED, Change
from warmside.wire import paths
from warmside_common.events import MISSED, EventOutbox, missed_event, new_event
from warmside_common.tasks import Tasks
from warmside_server.access.rights import caller
from warmside_server.coherence.broadcaster import Broadcaster
from warmside_server.coherence.membership import Membership
from warmside_server.coherence.term import Term
from warmside_server.files.catalogue import Catalogue
from warmside_server.origin.guarded import Origin
from warmside_server.slots import Slots
from warmside_server.stores.postgres.purges import Purges
from warmside_server.stores.redis.event_log import EventLog, Position
from warmside_server.stores.redis.views import View, Views


class Subscriptions:
    """Each subscriber reads the log at its own pace, and has no queue here."""

    def __init__(self, membership: Membership, tasks: Tasks, *, ignores_case: bool) -> None:
        self._membership = membership
        self._identity = partial(paths.identity, ignore_case=ignores_case)
        self._tasks = tasks
        self._waits: dict[Position, asyncio.Task[None]] = {}

    async def record(self, events: Sequence[pb.Event]) -> None:
        await (await self._log()).append(events)

    async def latest(self) -> list[pb.Event]:
        """The latest events, newest first."""
        return await (await self._log()).latest()

    async def subscribe(self, request: pb.SubscribeRequest) -> AsyncGenerator[pb.SubscribeResponse, None]:
        given = Position.parse(request.after) if request.after else None
        end = await (await self._log()).end()
        position = given or end
        yield pb.SubscribeResponse(cursor=str(position))
        while True:
            log, response = await self._log(), pb.SubscribeResponse()
            if position.birth and position.birth != end.birth:
                position = Position(end.birth, 0)
                response.events.append(_missed(position))
            for following, event in await log.after(position):
                if position.birth and following != Position(position.birth, position.number + 1):
                    response.events.append(_missed(Position(following.birth, max(0, following.number - 1))))
                position = end = following
                if event and self._is_wanted(event, request):
                    event.id = str(position)
                    response.events.append(event)
                response.cursor = str(position)
            if response.events or response.cursor:
                response.cursor = str(position)
                yield response
            else:
                await self._wait_beyond(log, min(position, end))
                end = await log.end()

    async def _wait_beyond(self, log: EventLog, position: Position) -> None:
        """Subscribers that have caught up share one Redis connection, even if their positions are made up."""
        if position not in self._waits:
            self._waits[position] = self._tasks.start(log.wait_beyond(position))
            self._waits[position].add_done_callback(lambda _: self._waits.pop(position))
        await asyncio.shield(self._waits[position])

    def _is_wanted(self, event: pb.Event, request: pb.SubscribeRequest) -> bool:
        is_inside = self._identity(event.path).startswith(self._identity(request.path_prefix))
        matches = (not request.types or event.type in request.types) and is_inside
        # An event with no path can still name files in its details, so it needs the right to the whole origin.
        return (matches and caller.get().has_path(event.path)) or event.type == MISSED

    async def _log(self) -> EventLog:
        return EventLog((await self._membership.term()).redis)


def _missed(position: Position) -> pb.Event:
    event = missed_event()
    event.id = str(position)
    return event


@dataclass(eq=False, repr=False)
class Publisher:
    _membership: Membership
    _broadcaster: Broadcaster
    _origin: Origin
    _catalogue: Catalogue
    _purges: Purges
    _slots: Slots
    _events: EventOutbox

    async def publish(self, request: pb.PublishRequest) -> None:
        term = await self._membership.term()
        await term.writes.finish(self._apply(term, request))

    async def _apply(self, term: Term, request: pb.PublishRequest) -> None:
        identity, views = await self._catalogue.identity_of(request.path), await self._catalogue.views()
        changes = [Change(kind=CHANGE_KIND_FILE_CHANGED, name=identity)]
        match request.type:
            case "content_added":
                await views.set_attributes(identity, request.details)
            case "content_deleted":
                changes = [await self._purge(name, views) for name in self._deleted_identities(identity, request.path)]
            case "stream_ended":
                await self._slots.release(request.user, 0, identity)
                changes = [Change(kind=CHANGE_KIND_FILE_USED, name=identity)]
            case "stream_started":
                became_hot = await self._catalogue.count_view(identity, request.path, View("event", request.user))
                promotion = Change(kind=CHANGE_KIND_FILE_USED, name=identity, hot_path=request.path)
                changes = [promotion] if became_hot and not request.sender_copies else []
        if changes:
            await self._broadcaster.broadcast(term, changes)
        self._events.put(new_event(request.type, "", request.path, request.user, request.details or "{}"))

    def _deleted_identities(self, identity: str, path: str) -> list[str]:
        """A twin that is already gone cannot be recognised, so the identity that it would have had is purged too."""
        shared = self._origin.identity(path)
        may_be_twin = identity == shared and path != shared.removeprefix("/")
        return [identity, paths.twin_identity(shared, path)] if may_be_twin else [identity]

    async def _purge(self, identity: str, views: Views) -> Change:
        generation = await self._purges.record(identity)
        with suppress(Unavailable):  # If Redis was lost, so were the views.
            await views.forget(identity)
        return Change(kind=CHANGE_KIND_FILE_CHANGED, name=identity, version=generation)
