"""Passes each batch of changes only to the parts of a process that it concerns."""

from collections.abc import Callable, Sequence

from warmside.v1 import link_pb2 as pb

Listener = Callable[[Sequence[pb.Change]], None]

_ABOUT_MEDIA = frozenset(
    (pb.CHANGE_KIND_FILE_CHANGED, pb.CHANGE_KIND_FILE_USED, pb.CHANGE_KIND_SLOT_ENDED, pb.CHANGE_KIND_URL_KEYS)
)


class Listeners:
    def __init__(self) -> None:
        self.of_values: list[Listener] = []
        self.of_media: list[Listener] = []

    def notify(self, changes: Sequence[pb.Change]) -> None:
        kinds = {change.kind for change in changes}
        if not kinds <= _ABOUT_MEDIA:
            for listener in self.of_values:
                listener(changes)
        if pb.CHANGE_KIND_ANYTHING in kinds or not kinds.isdisjoint(_ABOUT_MEDIA):
            for listener in self.of_media:
                listener(changes)
