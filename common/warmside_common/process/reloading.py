"""Reloads a value when the files that it was made from change."""

import logging
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

from warmside.errors import Error
from warmside.wire.credentials import File, state_of

log = logging.getLogger(__name__)

T = TypeVar("T")


class Reloading(Generic[T]):
    """Bad files stop the start. Later, as during a replacement, the last good value stays in use."""

    def __init__(self, files: Sequence[File | None], load: Callable[[], T]) -> None:
        self._files = files
        self._load = load
        self._state = state_of(files)
        self._value = load()

    def current(self) -> T:
        if (state := state_of(self._files)) != self._state:
            self._state = state
            try:
                self._value = self._load()
            except Error as error:
                log.warning("%s; the previous contents stay in use", error)
            else:
                log.info("read %s again", ", ".join(str(file) for file in self._files if file))
        return self._value
