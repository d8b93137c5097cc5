"""Sends changes to watchers, and reports when they have missed some."""

from collections.abc import AsyncGenerator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from warmside.errors import Unavailable
from warmside.v1 import link_pb2 as link
from warmside.v1 import values_pb2 as pb
from warmside_common.admission import Bound
from warmside_common.rpc.outbox import Outbox

BACKLOG = 10_000
_MAX_WATCHERS = 10_000
_MISSED = pb.WatchResponse(kind=pb.EVENT_KIND_MISSED)
_KEY_EVENTS = {
    link.CHANGE_KIND_SET: pb.EVENT_KIND_SET,
    link.CHANGE_KIND_DELETED: pb.EVENT_KIND_DELETED,
    link.CHANGE_KIND_TOUCHED: pb.EVENT_KIND_TOUCHED,
}


@dataclass(eq=False)
class _Watcher:
    prefix: str
    events: Outbox[pb.WatchResponse] = field(default_factory=Outbox)

    def notify(self, event: pb.WatchResponse) -> None:
        if event.key and not event.key.startswith(self.prefix):
            return
        if len(self.events) >= BACKLOG:
            self.events.clear()
            event = _MISSED
        self.events.put(event, size=4096)


def _event(change: link.Change) -> pb.WatchResponse | None:
    if change.uncertain or change.kind in (link.CHANGE_KIND_ANYTHING, link.CHANGE_KIND_MOVED):
        return _MISSED
    if change.kind == link.CHANGE_KIND_TAG and change.name:
        return pb.WatchResponse(kind=pb.EVENT_KIND_TAG_INVALIDATED, tag=change.name)
    if change.kind == link.CHANGE_KIND_CLEARED:
        return pb.WatchResponse(kind=pb.EVENT_KIND_CLEARED)
    if change.kind in _KEY_EVENTS:
        return pb.WatchResponse(kind=_KEY_EVENTS[change.kind], key=change.name, version=change.version)
    return None


class Watchers:
    def __init__(self) -> None:
        self._by_namespace: dict[str, set[_Watcher]] = {}
        self._bound = Bound(_MAX_WATCHERS, "watchers")

    async def watch(self, request: pb.WatchRequest) -> AsyncGenerator[pb.WatchResponse, None]:
        with self._bound, self._registered(request) as watcher:
            yield pb.WatchResponse(kind=pb.EVENT_KIND_STARTED)
            async for events in watcher.events.frames():
                for event in events:
                    yield event
            raise Unavailable("the server no longer receives changes")

    def publish(self, changes: Sequence[link.Change]) -> None:
        for change in changes if self._by_namespace else ():
            if event := _event(change):
                everyone = change.kind == link.CHANGE_KIND_ANYTHING
                for watcher in self._all() if everyone else self._by_namespace.get(change.namespace, ()):
                    watcher.notify(event)

    def end_all(self) -> None:
        for watcher in self._all():
            watcher.events.close()

    @contextmanager
    def _registered(self, request: pb.WatchRequest) -> Iterator[_Watcher]:
        watcher = _Watcher(request.prefix)
        fellows = self._by_namespace.setdefault(request.namespace, set())
        fellows.add(watcher)
        try:
            yield watcher
        finally:
            fellows.remove(watcher)
            if not fellows:
                del self._by_namespace[request.namespace]

    def _all(self) -> Iterable[_Watcher]:
        return (watcher for fellows in self._by_namespace.values() for watcher in fellows)
