"""Tells whether a path may have changed since a cached answer was asked for. No I/O."""

from warmside.wire.paths import folded

_MAX_NAMES = 20_000


class RecentChanges:
    """A change counts for every spelling of a name, and for everything below it, because it may be a folder."""

    def __init__(self) -> None:
        self.count = 0
        self._latest: dict[str, int] = {}

    def note(self, identity: str = "") -> None:
        """With no identity, anything may have changed."""
        self.count += 1
        if not identity or len(self._latest) >= _MAX_NAMES:
            self._latest = {"": self.count}
        else:
            self._latest[folded(identity)] = self.count

    def affect(self, path: str, since: int) -> bool:
        """`since` is an earlier value of `count`."""
        if since == self.count:
            return False
        name = folded(path)
        while self._latest.get(name, 0) <= since:
            if not name:
                return False
            name = name.rpartition("/")[0]
        return True
